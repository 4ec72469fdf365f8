"""What the layouts of the fused engine share. Shapes: B members, T iterations, K numbers in a row.

Kernels take plain tuples, indexed by player, which numba reads fastest.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.payoffs import DensePayoff, Payoff
from torchcfr.core.state import Pair, Scores, State
from torchcfr.engines.base import Engine, Task
from torchcfr.engines.symbols import UntraceableError
from torchcfr.errors import InputError

VECTOR_BYTES = 64
MOST_ACTIONS = 512  # at an infoset of a local minimizer, which has room for them on the stack
LARGE_MATRIX = 100_000  # entries
THREAD_WORK = 300_000  # starting a thread pays for about this many visits to a sequence


class FusedEngine(Engine):
    name = "fused"
    in_place = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._size, self._width = math.prod(self.batch), VECTOR_BYTES // self.game.dtype.itemsize
        self._kept = list(task.local.kept.values()) if task.local else []

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        if task.game.device.type != "cpu":
            return f"runs on the CPU, not on {task.game.device}"
        if task.unroll:
            return 'cannot record iterations for grad="unroll"'
        if task.compile:
            return "is not what compile=true compiles"
        try:
            _ = task.programs if task.local else task.program
        except UntraceableError as error:
            return f"cannot compile the rule of {task.minimizer.name}: {error}"
        counts = (treeplex.action_counts.max(initial=0) for treeplex in task.game.treeplexes)
        if task.local and (most := max(counts)) > MOST_ACTIONS:
            return (
                f"runs this solve with at most {MOST_ACTIONS} actions at an infoset, not {most:,}"
            )
        return None

    def advance(self, state: State, schedule: Tensor) -> State:
        parts: Any = {
            name: tuple(map(Tensor.contiguous, getattr(state, name)))
            for name in ("regret", "strategy", "average")
        }
        sides = list(zip(*parts.values(), strict=True))
        if self._kept:
            parts["extras"] = tuple(map(self._checked, state.extras, state.regret))
            sides = [(*side, *e.values()) for side, e in zip(sides, parts["extras"], strict=True)]
        states = tuple(tuple(map(self._rows, side)) for side in sides)
        if math.prod(schedule.shape[2:]) > 1:
            schedule = schedule.expand(-1, -1, *self.batch)
        table = np.ascontiguousarray(schedule.numpy()).reshape(*schedule.shape[:2], -1)
        self._iterate(states, table)
        return replace(state, t=state.t + len(table), **parts)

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

    def _checked(self, extras: Mapping[str, Tensor], regret: Tensor) -> dict[str, Tensor]:
        """A local minimizer's own state, in its order. Kernels trust its shape."""
        for key in self._kept:
            if key not in extras or (extras[key].shape, extras[key].dtype) != (
                regret.shape,
                regret.dtype,
            ):
                raise InputError(
                    f"The state {key!r} of {self.minimizer.name} is missing, or not shaped as the "
                    "regrets are. If you override start, call super().start."
                )
        return {key: extras[key].contiguous() for key in self._kept}

    def _members(self) -> np.ndarray:
        return np.arange(self._size) if self.active is None else np.flatnonzero(self.active)

    def _rows(self, tensor: Tensor) -> np.ndarray:
        return tensor.numpy(force=True).reshape(self._size, -1)


def scores_by(
    fill: Callable[[np.ndarray], None], game: Game, batch: tuple[int, ...], dtype: torch.dtype
) -> Scores:
    """Of a function that fills [B, n] as `FusedEngine._evaluate` does."""
    players = len(game.treeplexes)
    fill(scores := np.zeros((math.prod(batch), players + (1 if game.zero_sum else players))))
    scores = scores.astype(f"f{dtype.itemsize}").reshape(*batch, -1)
    values, best = map(torch.from_numpy, (scores[..., :-players], scores[..., -players:]))
    return Scores(values[..., 0], best, **({} if game.zero_sum else {"values": values}))


def payoff_obstacle(payoff: Payoff, kind: type, method: str) -> str | None:
    """Kernels read a `kind` of payoff through its `method`, and would miss overridden products."""
    if isinstance(payoff, kind):
        owner = next(base for base in type(payoff).__mro__ if method in vars(base))
        products = "utility", "matvec", "rmatvec"
        if all(getattr(type(payoff), name) is getattr(owner, name, None) for name in products):
            return None
    return f"has no kernels for the products of a {type(payoff).__name__}"


def is_large_matrix(task: Task) -> bool:
    """Kernels vectorise across infosets or members. One large matrix has neither, and BLAS wins."""
    single = isinstance(task.game.payoff, DensePayoff) and not task.batch
    return single and math.prod(task.game.payoff.shape) > LARGE_MATRIX


def aligned(size: int, dtype: Any) -> np.ndarray:
    """Zeros on cache lines of their own, which no other thread's writes disturb."""
    buffer = np.zeros(size + 32, dtype)
    start = -buffer.__array_interface__["data"][0] % 64 // buffer.itemsize
    return buffer[start : start + size]
