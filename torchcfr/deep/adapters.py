"""Our games in the interfaces of PettingZoo and Gymnasium, which are optional."""

from functools import partial
from typing import Any

import numpy as np
import torch

from torchcfr.deep.environments import Environment, open_environment
from torchcfr.deep.players import seat_against
from torchcfr.games.simulator import TERMINAL

try:
    import gymnasium
    from gymnasium import spaces
    from pettingzoo import AECEnv
except ImportError as error:
    raise ImportError(
        f"The adapters need {error.name}. Install it: pip install 'torchcfr[rl]'."
    ) from error

__all__ = ["GymnasiumEnv", "PettingZooEnv"]


class _Episode:
    """One at a time. Those libraries try illegal actions, so one ends it instead of raising."""

    def __init__(self, env: Environment, generator: np.random.Generator) -> None:
        self._env, self._generator = env, generator
        self._state = env.deal(1, generator)  # the last at which a player acted
        self.over, self.payoffs = False, np.zeros(env.num_players)

    @property
    def player(self) -> int:
        return int(self._state.player)

    def features(self, player: int) -> np.ndarray:
        players = self._state.player if player == self.player else torch.tensor([player])
        return self._env.observe(self._state, players).numpy(force=True)[0]

    def mask(self, player: int) -> np.ndarray:
        return self._state.legal.numpy()[0] & (player == self.player and not self.over)

    def step(self, action: Any) -> bool:
        """Whether the action was legal."""
        env, action = self._env, int(action)
        if self.over:
            raise gymnasium.error.ResetNeeded("The episode is over. Call reset().")
        if not (0 <= action < env.num_actions and self.mask(self.player)[action]):
            self.over, self.payoffs[self.player] = True, -env.scale
            return False
        state = env.settle(env.step(self._state, torch.tensor([action])), self._generator)
        if int(state.player) == TERMINAL:
            self.over, self.payoffs = True, state.payoffs.numpy()[0]
        else:
            self._state = state
        return True


class GymnasiumEnv(gymnasium.Env[np.ndarray, Any]):
    """The player in `seat`, with `opponent` in all the others, as in `BatchedEnvironment`.

    The legal actions are in `info["action_mask"]` and in `action_masks()`.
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
        env = open_environment(game, None, max_histories, judging=True, listing=False)
        self._env, self._seat = seat_against(env, opponent, seat, output), seat
        self.observation_space = _box(self._env)
        self.action_space = spaces.Discrete(env.num_actions)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._episode = _Episode(self._env, self.np_random)
        return self._episode.features(self._seat), self._info(True)

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        episode, seat = self._episode, self._seat
        info = self._info(episode.step(action))
        return episode.features(seat), float(episode.payoffs[seat]), episode.over, False, info

    def action_masks(self) -> np.ndarray:
        return self._episode.mask(self._seat)

    def _info(self, legal: bool) -> dict[str, Any]:
        return {"action_mask": self.action_masks().astype(np.int8), "illegal": not legal}


class PettingZooEnv(AECEnv):
    """The agents "player_0", "player_1" and so on take turns, as in PettingZoo's classic games."""

    def __init__(self, game: Any, *, max_histories: int | None = None) -> None:
        super().__init__()
        self._env = env = open_environment(game, None, max_histories, judging=True, listing=False)
        env.require_features()
        self.metadata = {"name": env.name, "is_parallelizable": False, "render_modes": []}
        self.possible_agents = agents = [f"player_{p}" for p in range(env.num_players)]
        self.action_spaces = {agent: spaces.Discrete(env.num_actions) for agent in agents}
        mask = partial(spaces.Box, 0, 1, (env.num_actions,), np.int8)
        self.observation_spaces = {
            agent: spaces.Dict(observation=_box(env), action_mask=mask()) for agent in agents
        }
        self._generator = np.random.default_rng()

    def observation_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> None:
        if seed is not None:
            self._generator = np.random.default_rng(seed)
        self._episode, self.agents = _Episode(self._env, self._generator), self.possible_agents[:]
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
        return {"observation": episode.features(player), "action_mask": mask}

    def _show(self, legal: bool) -> None:
        episode = self._episode
        self.agent_selection = self.agents[episode.player]
        self.rewards = dict(zip(self.agents, episode.payoffs.tolist(), strict=True))
        self.terminations = dict.fromkeys(self.agents, episode.over)
        self.infos = {agent: {"illegal": not legal} for agent in self.agents}


def _box(env: Environment) -> spaces.Box:
    most = np.finfo(np.float32).max
    return spaces.Box(-most, most, (env.num_features,), np.float32)
