"""What a solve keeps of a game that is not zero-sum, in its state's memory.

"joint/p" [..., S] is player p's weighted sum of utilities over the iterations, with what the player
earned taken from the empty sequence. A best response to it gains the player's regret.
"best/p" [..., S] and "best" [...] are the least exploitable answer so far, and its exploitability.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.core.game import Game
from torchcfr.core.scoring import reaches_of
from torchcfr.core.state import Judge, Pair, Scores, State, choose
from torchcfr.minimizers import Minimizer


def has_joint(game: Game, algo: Minimizer) -> bool:
    """Whether the joint average is kept. Under alternating updates it approaches nothing."""
    return not (game.zero_sum or algo.alternating)


def has_best(game: Game, algo: Minimizer) -> bool:
    return algo.keeps_best and not game.zero_sum


def add_to_joint(game: Game, state: State, averaging: Tensor, active: Tensor | None) -> State:
    """Take in the strategies that the next iteration plays, whose `averaging` factor is [...]."""
    reaches, memory = reaches_of(game, state.strategy), dict(state.memory)
    for player, reach in enumerate(reaches):
        utility = game.payoff.utility(player, reaches)
        earned = pad((reach * utility).sum(-1, keepdim=True), (0, reach.shape[-1] - 1))
        before = memory.get(key := f"joint/{player}", torch.zeros_like(reach))
        after = before * averaging[..., None] + (utility - earned)
        memory[key] = after if active is None else choose(active, after, before)
    return replace(state, memory=memory)


def cce_gap(game: Game, state: State) -> Tensor | None:
    """[...] the sum of the players' positive regrets, over the sum of the weights."""
    if "joint/0" not in state.memory:
        return None
    regrets = [
        treeplex.best_action_values(state.memory[f"joint/{player}"])[..., 0].clamp(min=0)
        for player, treeplex in enumerate(game.treeplexes)
    ]
    return torch.stack(regrets).sum(0) / state.average[0][..., 0]


def keep_best(
    state: State, answer: tuple[Pair, Scores], judge: Judge, active: Tensor | None
) -> tuple[State, tuple[Pair, Scores]]:
    """The better of `answer` and the best before it, and a state that remembers it."""
    (weights, scores), memory = answer, dict(state.memory)
    figure = scores.exploitability.detach()
    better = figure <= memory.get("best", figure)
    better = better if active is None else better & active
    memory["best"] = torch.where(better, figure, memory.get("best", figure + torch.inf))
    for player, new in enumerate(weights):
        key, new = f"best/{player}", new.clone()  # the engine may write over its own
        memory[key] = choose(better, new, memory.get(key, new))
    if not better.all():
        best = tuple(memory[f"best/{player}"] for player in range(len(weights)))
        answer = best, judge.score(best)
    return replace(state, memory=memory), answer
