"""The fused engine for payoffs that list their entries."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.routines import aligned
from torchcfr._util.kernels.team import as_team, new_team
from torchcfr.compiler import programs
from torchcfr.compiler.llvm import Frame, Port, Routine, bind, render
from torchcfr.compiler.tracing import Program, setting_of
from torchcfr.core.payoffs import ListedPayoff, SparsePayoff
from torchcfr.engines.base import Task, most_actions, payoff_obstacle
from torchcfr.engines.fused.base import THREAD_WORK, FusedEngine
from torchcfr.engines.fused.sparse import kernels, sweeps
from torchcfr.engines.fused.sparse.kernels import Space
from torchcfr.engines.fused.sparse.tiles import tile_game
from torchcfr.minimizers.infoset import STATE

LEVEL_WORK = 1500  # a thread's positions at one level that are worth waiting for the others


class Seat(NamedTuple):
    """One thread's place in a space: its room, and the routines that are bound to both."""

    room: np.ndarray
    updates: np.ndarray
    scores: np.ndarray
    space: tuple[Any, ...]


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

        updates, self._local = task.updates(), task.local is not None
        self._in_table = ["sequences", "lock", *STATE, *self._kept]
        self._in_room = ["utility", "counterfactual_reach", "values", *programs.passed_up(updates)]
        read = map(programs.inputs_of, updates)
        self._uses = np.array([[name in names for name in self._in_room] for names in read])
        self._others = tuple(
            self._reach(task, p) if self._uses[:, kernels.OTHERS].any() else (layout, rows[0])
            for p, layout in enumerate(map(tuple, self._tiled.layouts))
        )
        sides = list(map(setting_of, self.treeplexes))
        updates, averages = map(list, zip(*map(programs.average_apart, updates), strict=True))
        # A `mean` is needed only with ties.
        means = [programs.mean(s) if s.tied else u for s, u in zip(sides, updates, strict=False)]
        scores = *map(programs.strategy, sides), *map(programs.best_response, sides)
        form = rows.dtype.name, width, self._lanes, tuple(self._in_room)
        self._routines = [
            [_render(p, *form) for p in some] for some in (means + updates + averages, scores)
        ]
        self._seats: dict[tuple[int, int], Seat] = {}  # by space and thread

        room, bound, _, space = self._seat(0, 0)
        common = 0, new_team(1), room, space, rows, np.arange(0), bound
        constants: dict[str, Any] = {"WIDTH": width, "LANES": self._lanes, "DTYPE": form[0]}
        arguments = *common, ((rows,) * (3 + len(self._kept)),) * 2, rows[0], True, rows[None]
        self._advance = compile_kernel(
            kernels.advance, arguments, KEPT=len(self._kept), **constants
        )
        example = *common, (rows, rows), np.zeros((1, 3))
        self._score = compile_kernel(kernels.score, example, **constants)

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

    def _evaluate(self, weights: Any, scores: np.ndarray) -> None:
        def run(thread: int, team: np.ndarray, seat: Seat, *rest: Any) -> None:
            self._score(thread, team, seat.room, seat.space, *rest, seat.scores, weights, scores)

        if self._local and self._lanes == 1:  # an update may leave NaN in the spare lanes of tiles
            for table in Space(*self._seat(0, 0).space).tables:
                table[kernels.STRATEGY] = 0
        self._share(run, 2)

    def _share(self, run: Callable[..., None], iterations: int) -> None:
        """Threads take groups of the active members, or if that keeps more busy, their pieces."""
        members, layouts, payoffs = self._members(), self._tiled.layouts, self._tiled.payoffs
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
        return self._seat(0, 0).scores, weights, scores

    def _seat(self, number: int, thread: int) -> Seat:
        """Made when first needed. The first thread's comes with its space."""
        if (number, thread) not in self._seats:
            first = self._seat(number, 0) if thread else None
            space = Space(*first.space) if first else self._new_space()
            shared = self._tiled.layouts[0].whole
            room = first.room if first and shared else self._tiled.room(len(self._in_room))
            inputs = dict(zip(self._in_room, room, strict=True))
            inputs |= zip((programs.ABOVE + n for n in self._in_room), space.passed, strict=True)
            arrays = [
                dict(zip(self._in_table, table, strict=True), weights=table[kernels.STRATEGY])
                | inputs
                for table in space.tables
            ]
            given = arrays, [own.tremble for own in self.treeplexes], most_actions(self.game)
            updates, scores = (bind(routines, *given) for routines in self._routines)
            self._seats[number, thread] = Seat(room, updates, scores, tuple(space))
        return self._seats[number, thread]

    def _new_space(self) -> Space:
        tiled, tables = self._tiled, []
        for treeplex, layout in zip(self.treeplexes, tiled.layouts, strict=True):
            tables.append(table := tiled.table(len(self._in_table), layout.tiles[-1]))
            table[kernels.SEQUENCES, : self._lanes] = 1
            if treeplex.locks is not None:
                lanes = layout.positions[:, None] + np.arange(self._lanes)
                table[kernels.LOCK, lanes] = treeplex.locks[:, None]
        tiles, pieces = map(max, *((len(side.tiles), len(side.pieces)) for side in tiled.layouts))
        passed = tiled.table(len(self._in_room), tiles * self._width)
        sums = aligned(pieces * self._width, passed.dtype)
        layouts = tuple(map(tuple, tiled.layouts))
        return Space(
            layouts, tuple(tables), tiled.vectors(), passed, sums, self._others, self._uses
        )

    def _reach(self, task: Task, player: int) -> tuple[Any, np.ndarray]:
        """The layout and the payoffs of the product that gives the counterfactual reach."""
        matrix = (task.reach.matrices or [])[player]
        own = torch.from_numpy(self.treeplexes[player].first_sequences)[matrix.rows]
        sequences = (matrix.columns, own) if player else (own, matrix.columns)
        values = matrix.values[(0,) * len(matrix.batch_shape)][None]
        payoff = SparsePayoff(*sequences, values, self.game.payoff.shape)
        tiled = tile_game(self.treeplexes, payoff, self._width, self._lanes)
        return tuple(tiled.layouts[player]._replace(sign=1.0)), tiled.vectors()


@cache
def _render(
    program: Program, dtype: str, width: int, lanes: int, in_room: tuple[str, ...]
) -> Routine:
    def port(name: str) -> Port:
        if name.startswith(programs.ABOVE):
            return Port(dtype, sweeps.INFOSET)
        if name in in_room:
            return Port(dtype, sweeps.IN_ROOM, tiled=True)
        return Port(dtype, sweeps.POSITION, tiled=True, streamed=True)

    spans = sweeps.INFOSET + 1, sweeps.ACTIONS, sweeps.INFOSETS
    return render(program, Frame(dtype, width, *spans, sweeps.AHEAD, lanes), port)
