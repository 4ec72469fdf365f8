"""The fused engine for payoffs that list their entries."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.team import as_team, new_team
from torchcfr.core.payoffs import ListedPayoff, SparsePayoff
from torchcfr.engines.base import Task
from torchcfr.engines.fused.base import (
    THREAD_WORK,
    FusedEngine,
    aligned,
    is_large_matrix,
    payoff_obstacle,
)
from torchcfr.engines.fused.rules import Rule
from torchcfr.engines.fused.sparse import kernels
from torchcfr.engines.fused.sparse.tiles import tile_game

LEVEL_WORK = 1500  # a thread's positions at one level that are worth waiting for the others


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
        self._rooms = [self._tiled.room()]  # one for each thread
        self._compile(task, constants)
        arguments = *self._example(2), (rows, rows), np.zeros((1, 3))
        self._score = compile_kernel(kernels.score, arguments, **constants)

    def _compile(self, task: Task, constants: dict[str, Any]) -> None:
        self._spaces, rows = [self._new_space()], self._tiled.payoffs  # a space for each team
        arguments = *self._example(), ((rows,) * 3,) * 2, rows[None], rows[0], True
        self._advance = compile_kernel(
            kernels.advance, arguments, rule=Rule(task.program), **constants
        )

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        return super().obstacle(task) or payoff_obstacle(task.game.payoff, ListedPayoff, "sparse")

    @classmethod
    def suits(cls, task: Task) -> bool:
        return not is_large_matrix(task)

    def _iterate(self, states: Any, schedule: np.ndarray) -> None:
        def run(*common: Any) -> None:
            row = aligned(schedule.shape[1] * self._lanes, schedule.dtype)
            self._advance(*common, states, schedule, row, self.minimizer.alternating)

        self._share(run, len(schedule))

    def _evaluate(self, weights: Any, scores: np.ndarray) -> None:
        def run(thread: int, team: Any, room: Any, space: Any, *rest: Any) -> None:
            self._score(thread, team, room, space[:2], *rest, weights, scores)

        self._share(run, 2)

    def _share(self, run: Callable[..., None], iterations: int) -> None:
        """Threads take groups of the active members, or if that keeps more busy, their pieces."""
        members, layouts, payoffs = self._members(), self._tiled.layouts, self._tiled.payoffs
        groups = -(-len(members) // self._lanes)
        work = iterations * len(members) * sum(self.game.payoff.shape)
        most = max(1, min(torch.get_num_threads(), work // THREAD_WORK))
        by_group = by_piece = 1
        if most > 1:
            level = sum(side.tiles[-1] for side in layouts) // sum(len(s.levels) for s in layouts)
            by_group, by_piece = min(most, groups), min(most, level // LEVEL_WORK)
        self._rooms += [self._tiled.room() for _ in range(len(self._rooms), most)]

        def share_pieces(thread: int, team: np.ndarray) -> None:
            run(thread, team, self._rooms[thread], self._spaces[0], payoffs, members)

        if by_piece > by_group or by_group == 1:
            return as_team(share_pieces, max(1, by_piece))
        self._spaces += [self._new_space() for _ in range(len(self._spaces), by_group)]
        # Several turns for each thread, so that a slow core does not hold the others up.
        size = self._lanes * max(1, groups // (4 * by_group))
        starts = iter(range(0, len(members), size))

        def share_groups(thread: int, _: object) -> None:
            own = 0, new_team(1), self._rooms[thread], self._spaces[thread], payoffs
            for start in starts:
                run(*own, members[start : start + size])

        as_team(share_groups, by_group)

    def _new_space(self) -> tuple[Any, ...]:
        """The layouts and the works, as the kernels take them."""
        return tuple(map(tuple, self._tiled.layouts)), tuple(map(tuple, self._tiled.works()))

    def _example(self, parts: int | None = None) -> tuple[Any, ...]:
        """Of the arguments that all kernels begin with, with so many `parts` of a space."""
        space = self._spaces[0][:parts]
        return 0, new_team(1), self._rooms[0], space, self._tiled.payoffs, np.arange(0)
