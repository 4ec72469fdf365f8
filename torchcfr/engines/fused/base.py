"""What the traversals of the fused engine share.

Kernels take plain tuples, indexed by player, which numba reads fastest. Shapes: B members,
T iterations, K numbers in a row.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.state import Pair, Scores, State
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.base import KernelEngine, Loop, Task

VECTOR_BYTES = 64


class FusedEngine(KernelEngine):
    name = "fused"
    _advance: Any  # the two `kernels` of an engine that has a `loop`
    _score: Any
    schedules_members: ClassVar[bool] = True  # whether `iteration` takes [T, K, 1], not [T, K]

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._width = VECTOR_BYTES // self.game.dtype.itemsize

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        if task.game.device.type != "cpu":
            return f"runs on the CPU, not on {task.game.device}"
        return task.untraceable()

    def advance(self, state: State, schedule: Tensor) -> State:
        state = self.writable(state)
        if math.prod(schedule.shape[2:]) > 1:
            schedule = schedule.expand(-1, -1, *self.batch)
        table = np.ascontiguousarray(schedule.numpy()).reshape(*schedule.shape[:2], -1)
        self._iterate(self.arrays_of(state), table)
        return replace(state, t=state.t + len(table))

    def arrays_of(self, state: State) -> Any:
        """Each player's (regret, strategy, average, *extras) [B, S] of a `writable` state."""
        kept = [[own[key] for key in self._kept] for own in state.extras]
        sides = zip(state.regret, state.strategy, state.average, kept, strict=True)
        return tuple(tuple(map(self._rows, (*side, *extras))) for *side, extras in sides)

    def loop(self, state: State) -> Loop | None:
        if self.batch or self.minimizer.is_local or not (self.game.zero_sum and self._is_small()):
            return None
        from torchcfr.engines.fused.loop import CompiledLoop

        pace = self.minimizer.pace(state, self)
        return None if pace is None else CompiledLoop(self, pace, self._width)

    def _is_small(self) -> bool:
        """Whether one thread is best, and has the three methods below."""
        return False

    @property
    def kernels(self) -> tuple[Any, Any]:
        return self._advance, self._score

    def fixed(self) -> tuple[Any, ...]:
        """The arguments that both `kernels` begin with, for one game on one thread."""
        raise NotImplementedError

    def iteration(self, states: Any) -> tuple[Any, ...]:
        """The first one's others, as in `_iterate`, but for the last, which is the schedule."""
        raise NotImplementedError

    def evaluation(self, weights: Any, scores: np.ndarray) -> tuple[Any, ...]:
        """The second one's others, as in `_evaluate`. It need not fill in the value."""
        raise NotImplementedError

    def score(self, weights: Pair) -> Scores:
        return self._scores(self._evaluate, weights, self.game.dtype)

    def _scores(self, evaluate: Callable[..., None], weights: Pair, dtype: torch.dtype) -> Scores:
        rows = tuple(self._rows(own.contiguous()) for own in weights)
        return scores_by(partial(evaluate, rows), self.game, self.batch, dtype)

    @abstractmethod
    def _iterate(self, states: Any, schedule: np.ndarray) -> None:
        """Update each player's (regret, strategy, average, *extras) [B, S] by [T, K, B or 1]."""

    @abstractmethod
    def _evaluate(self, weights: Any, scores: np.ndarray) -> None:
        """Fill [B, n] with the values of `weights` [B, S], and then what each best response earns.

        In a zero-sum game there is one value, the first player's.
        """

    def _members(self) -> np.ndarray:
        return np.arange(self._size) if self.active is None else np.flatnonzero(self.active)

    def _rows(self, tensor: Tensor) -> np.ndarray:
        return tensor.numpy(force=True).reshape(self._size, -1)


def locks_of(treeplex: Treeplex) -> np.ndarray:
    """[S] as routines read them, or empty."""
    return np.ascontiguousarray(() if treeplex.locks is None else treeplex.locks, np.float64)


def scores_by(
    fill: Callable[[np.ndarray], None], game: Game, batch: tuple[int, ...], dtype: torch.dtype
) -> Scores:
    """Of a function that fills [B, n] as `FusedEngine._evaluate` does."""
    players = len(game.treeplexes)
    fill(scores := np.zeros((math.prod(batch), players + (1 if game.zero_sum else players))))
    scores = scores.astype(f"f{dtype.itemsize}", copy=False).reshape(*batch, -1)
    best = torch.from_numpy(scores[..., -players:])
    if game.zero_sum:
        gap = np.maximum((scores[..., 1] + scores[..., 2]) / 2, 0)
        return Scores(torch.from_numpy(scores[..., 0]), best).with_gap(gap)
    values = torch.from_numpy(scores[..., :-players])
    return Scores(values[..., 0], best, values=values)
