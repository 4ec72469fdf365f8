"""Many episodes at once, for a training loop of your own."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import parse_device
from torchcfr.core.tree import CHANCE
from torchcfr.deep.environments import TERMINAL, open_environment
from torchcfr.errors import InputError, check_count

MOST_RESTARTS = 10_000  # in a row, of an episode that chance ends before anyone acts


class TimeStep(NamedTuple):
    """Of n episodes, with F features and A distinct actions.

    players: [n] who acts now.
    features, legal: [n, F] that player's information-state tensor, and [n, A] the legal actions.
    done: [n] whether the last action ended the episode. The first three are then of the next one.
    payoffs: [n, players] of the episodes that ended, and 0 for the others.
    """

    players: Tensor
    features: Tensor
    legal: Tensor
    done: Tensor
    payoffs: Tensor


class BatchedEnvironment:
    """`size` episodes of a game, each of which starts again when it ends. Chance moves by itself.

    A game without information-state tensors has no features. The rules run on the CPU, and the
    results are moved to `device`.
    """

    def __init__(
        self,
        game: Any,
        size: int,
        *,
        seed: int = 0,
        device: torch.device | str = "cpu",
        max_histories: int | None = None,
    ) -> None:
        self.size, self._device = check_count("size", size, 1), parse_device(device)
        self._generator = np.random.default_rng(check_count("seed", seed))
        self._env = env = open_environment(game, None, max_histories, any_sum=True)
        self.num_features: int = env.num_features
        self.num_actions: int = env.num_actions
        if self.size > env.most_nodes:
            raise InputError(f"size must be at most {env.most_nodes:,} in {env.name}. Lower it.")
        self.reset()

    def reset(self) -> TimeStep:
        """Start all episodes again."""
        return self._show(*self._start(self.size), np.zeros(0, np.int64), np.zeros(0))

    def step(self, actions: Any) -> TimeStep:
        """Take one legal action [n] in each episode."""
        nodes, players = self._settle(self._env.children(self._nodes, self._checked(actions)))
        last = nodes[ended := np.flatnonzero(players == TERMINAL)]
        nodes[ended], players[ended] = self._start(len(ended))
        return self._show(nodes, players, ended, last)

    def names(self) -> list[str]:
        """[n] the name of each acting player's infoset. It is far slower than a step."""
        return self._env.names(self._nodes)

    def _start(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, players = self._settle(self._env.root.repeat(count))
        for _ in range(MOST_RESTARTS):
            if not len(over := np.flatnonzero(players == TERMINAL)):
                return nodes, players
            nodes[over], players[over] = self._settle(self._env.root.repeat(len(over)))
        raise InputError(f"Chance all but always ends {self._env.name} before anyone acts.")

    def _settle(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes once chance has moved, and their players."""
        env, players = self._env, self._env.players(nodes)
        while len(rows := np.flatnonzero(players == CHANCE)):
            outcomes, shares = env.lotteries(drawing := nodes[rows])
            totals = shares.cumsum(1)
            drawn = (totals > self._generator.random((len(rows), 1)) * totals[:, -1:]).argmax(1)
            nodes[rows] = children = env.children(drawing, outcomes[np.arange(len(rows)), drawn])
            players[rows] = env.players(children)
        return nodes, players

    def _show(
        self, nodes: np.ndarray, players: np.ndarray, ended: np.ndarray, last: np.ndarray
    ) -> TimeStep:
        env, done = self._env, np.zeros(self.size, bool)
        payoffs = np.zeros((self.size, env.num_players), np.float32)
        if len(ended):
            done[ended] = True
            payoffs[ended] = np.stack([env.payoffs(last, p) for p in range(env.num_players)], 1)
        self._nodes, (features, self._legal) = nodes, env.observe(nodes)
        columns = players.astype(np.int64), features, self._legal.copy(), done, payoffs
        return TimeStep(*(torch.from_numpy(column).to(self._device) for column in columns))

    def _checked(self, actions: Any) -> np.ndarray:
        actions = actions.numpy(force=True) if isinstance(actions, Tensor) else np.asarray(actions)
        if actions.shape != (self.size,) or actions.dtype.kind not in "iu":
            raise InputError(
                f"actions has shape {list(actions.shape)} and type {actions.dtype}. Give "
                f"[{self.size}] integers, one for each episode."
            )
        known = actions.astype(np.int64).clip(0, self.num_actions - 1)
        if not (valid := self._legal[np.arange(self.size), known] & (known == actions)).all():
            row = int(valid.argmin())
            raise InputError(
                f"Action {actions[row]} is not legal in episode {row}, and no episode has moved. "
                f"Choose one of {np.flatnonzero(self._legal[row]).tolist()}."
            )
        return known

    def __repr__(self) -> str:
        return f"BatchedEnvironment({self._env.name!r}, {self.size})"
