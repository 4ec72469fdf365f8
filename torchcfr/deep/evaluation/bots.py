"""Episodes with OpenSpiel's bots. A bot has a memory, so they are played one at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torchcfr.core.tree import CHANCE
from torchcfr.deep.environments import Environment
from torchcfr.deep.evaluation.aivat import Baseline
from torchcfr.deep.evaluation.players import is_bot, spiel_state
from torchcfr.errors import InputError
from torchcfr.games.simulator import TERMINAL

# An action, and the probabilities with which it was drawn. A bot's are unknown, and left empty.
Move = tuple[int, Mapping[int, float]]
PRIOR = 4  # a history starts with so many episodes at its parent's mean, to damp a rare one


def payoff_with_bots(
    env: Environment,
    player: int,
    movers: Sequence[Any],
    episodes: int,
    generator: np.random.Generator,
    baseline: Baseline | None,
) -> tuple[float, float]:
    """The mean payoff of `player` and its variance. Each of the `movers` is a bot or an `Act`."""
    earned, running = [], RunningBaseline()
    for _ in range(episodes):
        moves, result = _episode(env, player, movers, generator, baseline)
        earned.append(running.without_luck(moves, result) if baseline else result)
    return float(np.mean(earned)), float(np.var(earned) / episodes)


def _episode(
    env: Environment,
    player: int,
    movers: Sequence[Any],
    generator: np.random.Generator,
    baseline: Baseline | None,
) -> tuple[list[Move], float]:
    """The moves of one episode, and the payoff of `player` or its estimate by the `baseline`."""

    def draw(weights: np.ndarray) -> Move:
        actions, shares = np.flatnonzero(weights > 0), weights[weights > 0] / weights.sum()
        odds = dict(zip(actions.tolist(), shares.tolist(), strict=True))
        return int(generator.choice(actions, p=shares)), odds

    nodes, gained, moves = env.start(1), 0.0, list[Move]()
    bots = list(dict.fromkeys(filter(is_bot, movers)))  # a bot may have several seats
    for bot in bots:
        _restart(bot, spiel_state(nodes.data[0]).clone())
    while (acting := int(nodes.player)) != TERMINAL:
        state, mover = spiel_state(nodes.data[0]), None if acting == CHANCE else movers[acting]
        if mover is None:
            action, odds = draw(env.chances(nodes).numpy()[0])
        elif not is_bot(mover):
            action, odds = draw(mover(nodes)[0])
        else:
            (strategy, action), odds = _step(mover, state), {}
            if baseline and acting == player:  # the other seats are the solution's
                advantages = baseline.advantages(nodes)[0]
                gained += sum(share * advantages[own] for own, share in strategy)
        told = state.chance_outcomes()[action][0] if mover is None else action
        for bot in bots:
            if bot is not mover:
                bot.inform_action(state.clone(), acting, told)
        moves.append((action, odds))
        nodes = env.step(nodes, torch.tensor([action]))
    return moves, baseline.values[player] + gained if baseline else float(nodes.payoffs[0, player])


def _step(bot: Any, state: Any) -> tuple[list[tuple[int, float]], int]:
    """The bot's strategy and its action. If it tells no strategy, the action stands for one."""
    if bot.provides_policy():
        strategy, action = bot.step_with_policy(state.clone())
    else:
        strategy = [(action := bot.step(state.clone()), 1.0)]
    if action not in state.legal_actions():
        raise InputError(
            f"The bot in seat {state.current_player()} chose the illegal action {action} after "
            f"{state.history()}. Make it for that seat, and for game.to_openspiel()."
        )
    return strategy, int(action)


def _restart(bot: Any, state: Any) -> None:
    """OpenSpiel's C++ evaluator calls `restart`, and its Python one `restart_at`: do both."""
    import pyspiel

    bot.restart()
    if type(bot).restart_at != pyspiel.Bot.restart_at:
        bot.restart_at(state)


@dataclass(slots=True)
class RunningBaseline:
    """A tree of the histories played so far, with the mean result of the episodes through each.

    The means show how lucky a draw was, even against a bot whose strategy is unknown. They are
    fixed before the draw, so the luck has an expectation of 0 (Davis et al. 2020).
    """

    count: int = 0
    total: float = 0.0
    children: dict[int, "RunningBaseline"] = field(default_factory=dict)

    def without_luck(self, moves: Sequence[Move], result: float) -> float:
        """An episode's `result` less the luck of its `moves`. The episode is added to the tree."""
        path, luck = [self], 0.0
        for action, shares in moves:
            if not (seen := path[-1]).count:  # an episode adds only one history
                break
            if shares:
                mean = sum(shares.get(other, 0) * seen._gain(other) for other in seen.children)
                luck += seen._gain(action) - mean
            path.append(seen.children.setdefault(action, RunningBaseline()))
        for seen in path:
            seen.count, seen.total = seen.count + 1, seen.total + result
        return result - luck

    def _gain(self, action: int) -> float:
        """How far the results after `action` lie above the mean here."""
        if (child := self.children.get(action)) is None:
            return 0.0
        return (child.total - child.count * self.total / self.count) / (child.count + PRIOR)
