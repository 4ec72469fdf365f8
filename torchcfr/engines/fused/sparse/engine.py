"""The fused engine for payoffs that list their entries."""

import math
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.kernels.routines import aligned
from torchcfr._util.kernels.team import as_team, new_team
from torchcfr.compiler import programs
from torchcfr.compiler.tracing import Program, setting_of
from torchcfr.core.payoffs import ListedPayoff, SparsePayoff
from torchcfr.core.state import Pair
from torchcfr.engines.base import Task, payoff_obstacle
from torchcfr.engines.fused.base import THREAD_WORK, FusedEngine
from torchcfr.engines.fused.sparse import kernels
from torchcfr.engines.fused.sparse.kernels import Space
from torchcfr.engines.fused.sparse.tiles import tile_game
from torchcfr.engines.fused.sparse.workspace import Seat, Workspace
from torchcfr.minimizers.infoset import Setting

LEVEL_WORK = 1500  # a thread's positions at one level that are worth waiting for the others


class SparseEngine(FusedEngine):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        width, self._lanes = self._width, self._width if self._size > 1 else 1
        listed = (source := cast(ListedPayoff, self.game.payoff)).sparse()
        shared = math.prod(listed.batch_shape) == 1  # by all members, who then need one row
        values = listed.values if shared else listed.values.expand(*self.batch, -1)
        values = values.reshape(1 if shared else self._size, len(listed.rows))
        payoff = SparsePayoff(listed.rows, listed.columns, values, listed.shape)
        self._tiled = tile_game(self.treeplexes, payoff, width, self._lanes, source)
        self._local, workspace = task.local is not None, self._workspace(task)
        self._advance, self._score, self._seat = workspace.advance, workspace.score, workspace.seat

    def _workspace(self, task: Task) -> Workspace:
        """An earlier engine's if that is gone and had the same rule. No two ever share one."""
        if (spare := self._tiled.spare) is None or task.local:
            return Workspace(task, self._tiled)
        found = None
        with suppress(IndexError):
            found = spare.pop()
        if found and found.programs == task.programs:
            found.renew(self._tiled)
        else:
            found = Workspace(task, self._tiled)
        weakref.finalize(self, spare.append, found).atexit = False
        return found

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        found = super().obstacle(task) or payoff_obstacle(task.game.payoff, ListedPayoff, "sparse")
        if not found and any("counterfactual_reach" in program.reads for program in task.programs):
            rows = [m.values.reshape(-1, len(m.rows) or 1) for m in task.reach.matrices or ()]
            if not rows or any((values != values[:1]).any() for values in rows):
                return "lists counterfactual reach only where all members share it"
        return found

    def _iterate(self, states: Any, schedule: np.ndarray) -> None:
        def run(thread: int, team: np.ndarray, seat: Seat, *rest: Any) -> None:
            row = aligned(schedule.shape[1] * self._lanes, schedule.dtype)
            given = states, row, self.minimizer.alternating, schedule
            self._advance(thread, team, seat.room, seat.space, *rest, seat.updates, *given)

        self._share(run, len(schedule))

    def sweep_up(
        self, weights: Pair, program: Callable[[Setting], Program], players: Sequence[int]
    ) -> list[dict[str, Tensor]]:
        """Run a program up the infosets of one game, under the strategies of `weights` [S].

        Each of the `players` gets its output [S], and any other its "strategy".
        """
        self._evaluate(tuple(map(self._rows, weights)), scores := np.zeros((1, 3)), program)
        found = []
        for player, table in enumerate(Space(*self._seat(0, 0).space).tables):
            *_, (name, _) = program(setting_of(self.treeplexes[player])).outputs
            name, row = (
                (name, kernels.REGRET) if player in players else ("strategy", kernels.STRATEGY)
            )
            own = table[row].take(self._tiled.layouts[player].positions)
            own[0] = scores[0, 1 + player] if name == "action values" else 1
            found.append({name: torch.from_numpy(own)})
        return found

    def _evaluate(
        self, weights: Any, scores: np.ndarray, upward: Any = programs.best_response
    ) -> None:
        def run(thread: int, team: np.ndarray, seat: Seat, *rest: Any) -> None:
            given = seat.scores(upward), weights, scores
            self._score(thread, team, seat.room, seat.space, *rest, *given)

        if self._local and self._lanes == 1:  # an update may leave NaN in the spare lanes of tiles
            for table in Space(*self._seat(0, 0).space).tables:
                table[kernels.STRATEGY] = 0
        self._share(run, 2)

    def _share(self, run: Callable[..., None], iterations: int) -> None:
        """Threads take groups of the active members, or if that keeps more busy, their pieces."""
        members, payoffs = self._members(), self._tiled.payoffs
        groups = -(-len(members) // self._lanes)
        work = iterations * len(members) * sum(self.game.payoff.shape)
        most = max(1, min(torch.get_num_threads(), work // THREAD_WORK))
        by_group = by_piece = 1
        if most > 1:
            by_group, by_piece = min(most, groups), min(most, self._most_threads())

        if by_piece > by_group or by_group == 1:
            seats = [self._seat(0, thread) for thread in range(max(1, by_piece))]
            return as_team(lambda k, team: run(k, team, seats[k], payoffs, members), len(seats))
        seats = [self._seat(space, 0) for space in range(by_group)]
        # Several turns for each thread, so that a slow core does not hold the others up.
        size = self._lanes * max(1, groups // (4 * by_group))
        starts = iter(range(0, len(members), size))

        def share_groups(thread: int, _: object) -> None:
            own = 0, new_team(1), seats[thread], payoffs
            for start in starts:
                run(*own, members[start : start + size])

        as_team(share_groups, by_group)

    def _most_threads(self) -> int:
        """That one game's pieces keep busy."""
        layouts = self._tiled.layouts
        level = sum(side.tiles[-1] for side in layouts) // sum(len(s.levels) for s in layouts)
        return level // LEVEL_WORK

    def _is_small(self) -> bool:
        return min(torch.get_num_threads(), self._most_threads()) < 2

    def fixed(self) -> tuple[Any, ...]:
        seat = self._seat(0, 0)
        return 0, new_team(1), seat.room, seat.space, self._tiled.payoffs, np.arange(1)

    def iteration(self, states: Any) -> tuple[Any, ...]:
        row = np.zeros(1 + (self.minimizer.arity or 0), self._tiled.payoffs.dtype)
        return self._seat(0, 0).updates, states, row, self.minimizer.alternating

    def evaluation(self, weights: Any, scores: np.ndarray) -> tuple[Any, ...]:
        return self._seat(0, 0).scores(programs.best_response), weights, scores
