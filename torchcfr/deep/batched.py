"""Many episodes at once, for a training loop of your own."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import parse_device
from torchcfr.deep.environments import open_environment
from torchcfr.deep.environments.base import TimeStep
from torchcfr.deep.evaluation.players import as_player, seat_against
from torchcfr.errors import InputError, check_count
from torchcfr.games.simulator import State


class BatchedEnvironment:
    """`size` episodes of a game, each of which starts again when it ends. Chance moves by itself.

    A game without information-state tensors has no features. A `Simulator` runs on its own
    device and any other game on the CPU, and the results are moved to `device`.

    game: anything that `train` takes.
    opponent: the policy of all players but one: anything that `match` takes, except a bot.
    seat: the one player who then acts, by default the first. Without an `opponent`, the others
        play uniformly. Without both, you act for all players.
    output: how to read an opponent that is a network, as in `Bridge`.
    seed: of chance and the opponents.
    max_histories: as in `load_game`.

    >>> env = BatchedEnvironment("kuhn", 4)
    >>> env.reset().players.tolist(), env.step([1, 1, 1, 1]).players.tolist()
    ([0, 0, 0, 0], [1, 1, 1, 1])
    """

    def __init__(
        self,
        game: Any,
        size: int,
        *,
        opponent: Any = None,
        seat: int | None = None,
        output: str = "logits",
        seed: int = 0,
        device: torch.device | str = "cpu",
        max_histories: int | None = None,
    ) -> None:
        self.size, self._device = check_count("size", size, 1), parse_device(device)
        self._on_cpu = self._device.type == "cpu"
        self._generator = np.random.default_rng(check_count("seed", seed))
        env = open_environment(game, None, max_histories, "play")
        if opponent is not None or seat is not None:
            env = seat_against(env, as_player(opponent, output), 0 if seat is None else seat)
        self._env = env
        self.num_features: int = env.num_features
        self.num_actions: int = env.num_actions
        if self.size > env.most_nodes:
            raise InputError(f"size must be at most {env.most_nodes:,} in {env.name}. Lower it.")
        self._row_starts = np.arange(self.size) * self.num_actions
        self.reset()

    def reset(self) -> TimeStep:
        """Start all episodes again."""
        env, done = self._env, np.zeros(self.size, bool)
        state = env.new_episodes(self.size, self._generator)
        payoffs = np.zeros((self.size, env.num_players), np.float32)
        return self._show(state, env.time_step(state, done, payoffs))

    def step(self, actions: Any) -> TimeStep:
        """Take one legal action [n] in each episode."""
        return self._show(*self._env.advance(self._state, self._checked(actions), self._generator))

    def names(self) -> list[str]:
        """[n] the name of each acting player's infoset. This is far slower than a step."""
        return self._env.names(self._state)

    def _show(self, state: State, step: TimeStep) -> TimeStep:
        # Kernels trust the actions, so `_checked` needs a `legal` that the caller cannot change.
        self._state, self._legal = state, step.legal.numpy().copy()
        if self._on_cpu and step.features.is_cpu:
            return step
        return TimeStep(*(tensor.to(self._device) for tensor in step))

    def _checked(self, actions: Any) -> np.ndarray:
        actions = actions.numpy(force=True) if isinstance(actions, Tensor) else np.asarray(actions)
        if actions.shape != (self.size,) or actions.dtype.kind not in "iu":
            raise InputError(
                f"actions has shape {list(actions.shape)} and type {actions.dtype}. Give "
                f"[{self.size}] integers, one for each episode."
            )
        known = np.minimum(np.maximum(actions.astype(np.int64), 0), self.num_actions - 1)
        if not (valid := self._legal.take(self._row_starts + known) & (known == actions)).all():
            row = int(valid.argmin())
            raise InputError(
                f"Action {actions[row]} is not legal in episode {row}, and no episode has moved. "
                f"Choose one of {np.flatnonzero(self._legal[row]).tolist()}."
            )
        return known

    def __repr__(self) -> str:
        return f"BatchedEnvironment({self._env.name!r}, {self.size})"
