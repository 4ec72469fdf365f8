"""The fused engine for payoffs that list their entries."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr._util.kernels.threads import together
from torchcfr.core.payoffs import DensePayoff, ListedPayoff, SparsePayoff
from torchcfr.engines.base import Task
from torchcfr.engines.fused.base import THREAD_WORK, FusedEngine, aligned, payoff_obstacle
from torchcfr.engines.fused.rules import Rule
from torchcfr.engines.fused.sparse import kernels
from torchcfr.engines.fused.sparse.tiles import tile_game

LARGE_MATRIX = 100_000  # entries


class SparseEngine(FusedEngine):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        width, self._lanes = self._width, self._width if self._size > 1 else 1
        listed = cast(ListedPayoff, self.game.payoff).sparse()
        shared = math.prod(listed.batch_shape) == 1  # by all members, who then need one row
        values = listed.values if shared else listed.values.expand(*self.batch, -1)
        values = values.reshape(1 if shared else self._size, len(listed.rows))
        payoff = SparsePayoff(listed.rows, listed.columns, values, listed.shape)
        self._tiled = tile_game(self.treeplexes, payoff, width, self._lanes)
        rows = self._tiled.payoffs  # stands for any array [B, n] in the signatures
        constants: dict[str, Any] = {"WIDTH": width, "LANES": self._lanes, "DTYPE": str(rows.dtype)}
        self._compile(task, constants)
        arguments = self._spaces[0][0][:2], rows, np.arange(0), (rows, rows), np.zeros((1, 3))
        self._score = compile_kernel(kernels.score, arguments, **constants)

    def _compile(self, task: Task, constants: dict[str, Any]) -> None:
        self._spaces, rows = [self._new_space()], self._tiled.payoffs  # a space for each thread
        arguments = *self._spaces[0], np.arange(0), ((rows,) * 3,) * 2, rows[None], rows[0], True
        self._advance = compile_kernel(
            kernels.advance, arguments, rule=Rule(task.program), **constants
        )

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        return super().obstacle(task) or payoff_obstacle(task.game.payoff, ListedPayoff, "sparse")

    @classmethod
    def suits(cls, task: Task) -> bool:
        # Kernels vectorise across infosets or members. One large matrix has neither, and BLAS wins.
        single = isinstance(task.game.payoff, DensePayoff) and not task.batch
        return not (single and math.prod(task.game.payoff.shape) > LARGE_MATRIX)

    def _iterate(self, states: Any, schedule: np.ndarray) -> None:
        def run(*common: Any) -> None:
            row = aligned(schedule.shape[1] * self._lanes, schedule.dtype)
            self._advance(*common, states, schedule, row, self.minimizer.alternating)

        self._share(run, len(schedule))

    def _evaluate(self, weights: Any, scores: np.ndarray) -> None:
        self._share(lambda space, *common: self._score(space[:2], *common, weights, scores), 2)

    def _share(self, run: Callable[..., None], iterations: int) -> None:
        """Split the active members over threads, each with a work space of its own."""
        members = self._members()
        groups = -(-len(members) // self._lanes)
        work = iterations * len(members) * sum(self.game.payoff.shape)
        threads = max(1, min(torch.get_num_threads(), groups, work // THREAD_WORK))
        self._spaces += [self._new_space() for _ in range(len(self._spaces), threads)]

        # Several pieces for each thread, so that a slow core does not hold the others up.
        size = self._lanes * max(1, groups if threads == 1 else groups // (4 * threads))
        starts = iter(range(0, len(members), size))

        def share(thread: int, _: object) -> None:
            with flushing_subnormals():
                for start in starts:
                    run(*self._spaces[thread], members[start : start + size])

        together(share, threads)

    def _new_space(self) -> tuple[Any, ...]:
        """The kernels' first two arguments: the layouts and the works, and the payoffs."""
        tiled, works = self._tiled, self._tiled.works(in_turn=self.minimizer.alternating)
        return (tuple(map(tuple, tiled.layouts)), tuple(map(tuple, works))), tiled.payoffs
