"""Our games in the interfaces of PettingZoo and Gymnasium, which are optional."""

from bisect import bisect
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from torchcfr.deep.environments import Environment, open_environment
from torchcfr.deep.environments.base import MOST_RESTARTS, Position
from torchcfr.deep.environments.seat import Act
from torchcfr.deep.evaluation.players import as_player, seat_against
from torchcfr.games.simulator import CHANCE, TERMINAL

try:
    import gymnasium
    from gymnasium import spaces
    from pettingzoo import AECEnv
except ImportError as error:
    raise ImportError(
        f"The adapters need {error.name}. Install it: pip install 'torchcfr[rl]'."
    ) from error

__all__ = ["GymnasiumEnv", "PettingZooEnv"]

MOST_CACHED = 2**20  # probabilities, in about 50 MB


class _Episodes:
    """One episode at a time. An illegal action loses and does not raise: both libraries try some.

    acts: as in a `Seat`. The moves of these players are drawn, like chance's.
    constant: whether the `acts` never change, so that their probabilities can be cached.
    """

    def __init__(self, env: Environment, acts: Sequence[Act | None], constant: bool) -> None:
        self._env, self._constant = env, constant
        self._acts = {player: act for player, act in enumerate(acts) if act}
        self._known: dict[int | None, list[float]] = {}  # the cached `_totals`, by `Position.move`
        self._room = MOST_CACHED

    def reset(self, generator: np.random.Generator) -> None:
        self._generator, self.over, self.payoffs = generator, False, [0.0] * self._env.num_players
        for _ in range(MOST_RESTARTS):
            # After a terminal, `position` stays the last one at which an agent acted.
            self.position = self._settle(self._env.first_position())
            if self.position.player != TERMINAL:
                return
        raise self._env.nobody_acts()

    def mask(self, player: int) -> np.ndarray:
        legal = self.position.legal()
        acts = player == self.position.player and not self.over
        return legal.copy() if acts else np.zeros(len(legal), bool)

    def step(self, action: Any) -> bool:
        """Take the action, and return whether it was legal."""
        env, action = self._env, int(action)
        if self.over:
            raise gymnasium.error.ResetNeeded("The episode is over. Call reset().")
        if not (0 <= action < env.num_actions and self.position.legal()[action]):
            self.over, self.payoffs[self.position.player] = True, -float(env.scale)
            return False
        position = self._settle(self.position.child(action))
        if position.player == TERMINAL:
            self.over, self.payoffs = True, position.payoffs()
        else:
            self.position = position
        return True

    def _settle(self, position: Position) -> Position:
        """Draw moves until an agent acts or the episode ends."""
        while position.player == CHANCE or position.player in self._acts:
            totals = self._known.get(position.move) or self._totals(position)
            position = position.child(bisect(totals, self._generator.random() * totals[-1]))
        return position

    def _totals(self, position: Position) -> list[float]:
        """The cumulative probabilities of the position's children."""
        act = self._acts.get(position.player)
        totals = [*accumulate((act or self._env.chances)(position.state())[0].tolist())]
        if position.move is not None and (self._constant or not act) and self._room > 0:
            self._known[position.move], self._room = totals, self._room - len(totals)
        return totals


class GymnasiumEnv(gymnasium.Env[np.ndarray, Any]):
    """One player's episodes against fixed opponents.

    The legal actions are in `info["action_mask"]` and in `action_masks()`.

    game, opponent, seat, output, max_histories: as in `BatchedEnvironment`.
    """

    def __init__(
        self,
        game: Any,
        opponent: Any = None,
        seat: int = 0,
        *,
        output: str = "logits",
        max_histories: int | None = None,
    ) -> None:
        env = open_environment(game, None, max_histories, "play")
        seated = seat_against(env, others := as_player(opponent, output), seat)
        self._episode = _Episodes(seated.env, seated.acts, others.is_constant)
        self._seat, self.observation_space = seated.player, _box(seated)
        self.action_space = spaces.Discrete(env.num_actions)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._episode.reset(self.np_random)
        return self._episode.position.features(self._seat), self._info(True)

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        episode, seat = self._episode, self._seat
        info = self._info(episode.step(action))
        return episode.position.features(seat), episode.payoffs[seat], episode.over, False, info

    def action_masks(self) -> np.ndarray:
        return self._episode.mask(self._seat)

    def _info(self, legal: bool) -> dict[str, Any]:
        return {"action_mask": self.action_masks().astype(np.int8), "illegal": not legal}


class PettingZooEnv(AECEnv):
    """The agents "player_0", "player_1" and so on take turns, as in PettingZoo's classic games.

    game, max_histories: as in `BatchedEnvironment`.
    """

    def __init__(self, game: Any, *, max_histories: int | None = None) -> None:
        super().__init__()
        env = open_environment(game, None, max_histories, "play")
        env.require_features()
        self.metadata = {"name": env.name, "is_parallelizable": False, "render_modes": []}
        self.possible_agents = agents = [f"player_{p}" for p in range(env.num_players)]
        self.action_spaces = {agent: spaces.Discrete(env.num_actions) for agent in agents}
        mask = partial(spaces.Box, 0, 1, (env.num_actions,), np.int8)
        self.observation_spaces = {
            agent: spaces.Dict(observation=_box(env), action_mask=mask()) for agent in agents
        }
        self._episode, self._generator = _Episodes(env, (), True), np.random.default_rng()

    def observation_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> None:
        if seed is not None:
            self._generator = np.random.default_rng(seed)
        self._episode.reset(self._generator)
        self.agents = self.possible_agents[:]
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self.truncations = dict.fromkeys(self.agents, False)
        self._show(True)

    def step(self, action: Any) -> None:
        if self._episode.over:
            self._was_dead_step(action)
        else:
            self._show(self._episode.step(action))
            self._accumulate_rewards()

    def observe(self, agent: str) -> dict[str, np.ndarray]:
        episode, player = self._episode, self.possible_agents.index(agent)
        mask = episode.mask(player).astype(np.int8)
        return {"observation": episode.position.features(player), "action_mask": mask}

    def _show(self, legal: bool) -> None:
        episode = self._episode
        self.agent_selection = self.agents[episode.position.player]
        self.rewards = dict(zip(self.agents, episode.payoffs, strict=True))
        self.terminations = dict.fromkeys(self.agents, episode.over)
        self.infos = {agent: {"illegal": not legal} for agent in self.agents}


def _box(env: Environment) -> spaces.Box:
    most = np.finfo(np.float32).max
    return spaces.Box(-most, most, (env.num_features,), np.float32)
