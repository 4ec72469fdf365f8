"""The arrays that the sparse kernels work in, and the routines and kernels that go with them.

It holds no game, so it can be kept for that game's next solve and still go when the game does.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.routines import aligned
from torchcfr._util.kernels.team import new_team
from torchcfr.compiler import programs
from torchcfr.compiler.llvm import CallingConvention, Port, Routine, bind, render
from torchcfr.compiler.tracing import Program, setting_of
from torchcfr.core.game import Game
from torchcfr.core.payoffs import SparsePayoff
from torchcfr.engines.base import Task, most_actions
from torchcfr.engines.fused.sparse import kernels, sweeps
from torchcfr.engines.fused.sparse.kernels import Space
from torchcfr.engines.fused.sparse.tiles import TiledGame, tile_game
from torchcfr.engines.fused.threads import Tuner
from torchcfr.minimizers.infoset import STATE, Setting

# The rows of a table that scores use for what they read and keep.
IN_SCORES = {"weights": kernels.STRATEGY, "action values": kernels.REGRET}


class Seat(NamedTuple):
    """One thread's place in a space: its room, and the routines that are bound to both."""

    room: np.ndarray
    updates: np.ndarray
    scores: Callable[[Callable[[Setting], Program]], np.ndarray]  # given the upward sweep's program
    space: tuple[Any, ...]


class Workspace:
    """Without a `task`, it only scores."""

    def __init__(self, game: Game, tiled: TiledGame, task: Task | None) -> None:
        treeplexes, width, lanes = game.treeplexes, tiled.width, tiled.lanes
        self._programs, self._tiled = task.programs if task else (), tiled._replace(spare=None)
        self._locks = [own.locks for own in treeplexes]
        self._given = [own.tremble for own in treeplexes], most_actions(game)
        rows = tiled.payoffs  # stands for any array [B, n] in the signatures

        updates = task.updates() if task else []
        kept = list(task.local.kept.values()) if task and task.local else []
        self._in_table = ["sequences", "lock", *STATE, *kept]
        self._in_room = ["utility", "counterfactual_reach", "values", *programs.passed_up(updates)]
        uses = [name in read for read in map(programs.inputs_of, updates) for name in self._in_room]
        self._uses = np.array(uses, bool).reshape(-1, len(self._in_room))
        reach = bool(self._uses[:, kernels.OTHERS].any())
        self._others = (_reach(task, tiled, 0), _reach(task, tiled, 1)) if task and reach else ()
        self._sides = sides = list(map(setting_of, treeplexes))
        apart = list(map(programs.up_and_down, updates))
        ups, downs = [own for own, _ in apart], [own for _, own in apart]
        # A `mean` is needed only with ties.
        means = [programs.mean(s) if s.tied else u for s, u in zip(sides, ups, strict=False)]
        self._form = form = rows.dtype.name, width, lanes, tuple(self._in_room)
        self._updates = [_render(program, *form) for program in means + ups + downs]
        self._seats: dict[tuple[int, int], Seat] = {}  # by space and thread
        self.tuner = cache(lambda kernel, most: Tuner(most))  # each kernel is timed by itself

        room, _, scores, space = self.seat(0, 0)
        bound = scores(programs.best_response)  # now, so that compiling is not counted as solving
        common = 0, new_team(1), room, space, rows, np.arange(0), bound
        constants: dict[str, Any] = {
            "WIDTH": width,
            "LANES": lanes,
            "DTYPE": form[0],
            "REACH": reach,
        }
        example = *common, (rows, rows), np.zeros((1, 3))
        self.score = compile_kernel(kernels.score, example, **constants)
        if task:
            arguments = *common, ((rows,) * (3 + len(kept)),) * 2, rows[0], True, rows[None]
            self.advance = compile_kernel(kernels.advance, arguments, KEPT=len(kept), **constants)

    def serves(self, game: Game, task: Task | None) -> bool:
        """Whether it has the locks and trembles of a game in its tiles, and any task's rule."""
        sides = zip(game.treeplexes, self._locks, self._given[0], strict=True)
        same = all(own.locks is locks and own.tremble == tremble for own, locks, tremble in sides)
        return same and (task is None or task.programs == self._programs)

    def renew(self, tiled: TiledGame) -> None:
        """Make it as new, for a game in the same tiles. A solve may have left NaN anywhere."""
        self._tiled, self._seats = tiled._replace(spare=None), {(0, 0): self._seats[0, 0]}
        room, _, _, shared = self._seats[0, 0]
        space = Space(*shared)
        for array in (room, *space.tables, space.passed, space.reach, space.sums):
            array.fill(0)
        space.payoffs[:] = tiled.payoffs[0].repeat(tiled.lanes)
        self._start(space.tables)

    def seat(self, number: int, thread: int) -> Seat:
        """Made when first needed. The first thread's comes with its space."""
        if (number, thread) not in self._seats:
            first = self.seat(number, 0) if thread else None
            space = Space(*first.space) if first else self._new_space()
            shared = self._tiled.layouts[0].whole
            room = first.room if first and shared else self._tiled.room(len(self._in_room))
            inputs = dict(zip(self._in_room, room, strict=True), reach=space.reach)
            inputs |= zip((programs.ABOVE + n for n in self._in_room), space.passed, strict=True)
            arrays = [
                dict(zip(self._in_table, table, strict=True), **inputs)
                | {name: table[row] for name, row in IN_SCORES.items()}
                for table in space.tables
            ]
            sides, form, given = self._sides, self._form, self._given

            @cache
            def scores(upward: Callable[[Setting], Program]) -> np.ndarray:
                both = *(programs.sequence_form(side, True) for side in sides), *map(upward, sides)
                return bind([_render(program, *form) for program in both], arrays, *given)

            updates = bind(self._updates, arrays, *given) if self._updates else np.zeros(0)
            self._seats[number, thread] = Seat(room, updates, scores, tuple(space))
        return self._seats[number, thread]

    def _new_space(self) -> Space:
        tiled = self._tiled
        tables = tuple(tiled.table(len(self._in_table), side.tiles[-1]) for side in tiled.layouts)
        self._start(tables)
        tiles, pieces = map(max, *((len(side.tiles), len(side.pieces)) for side in tiled.layouts))
        passed = tiled.table(len(self._in_room), tiles * tiled.width)
        reach, sums = (aligned(count * tiled.width, passed.dtype) for count in (tiles, pieces))
        layouts, payoffs = tuple(map(tuple, tiled.layouts)), tiled.vectors()
        return Space(layouts, tables, payoffs, passed, reach, sums, self._others, self._uses)

    def _start(self, tables: tuple[np.ndarray, ...]) -> None:
        """Fill in what no kernel writes: the reach of the empty sequence, and the locks."""
        lanes = self._tiled.lanes
        for table, layout, locks in zip(tables, self._tiled.layouts, self._locks, strict=True):
            table[kernels.SEQUENCES, :lanes] = 1
            if locks is not None:
                table[kernels.LOCK, layout.positions[:, None] + np.arange(lanes)] = locks[:, None]


def _reach(task: Task, like: TiledGame, player: int) -> tuple[Any, np.ndarray]:
    """The layout and the payoffs of the product that gives the counterfactual reach."""
    matrix, game = (task.reach.matrices or [])[player], task.game
    own = torch.from_numpy(game.treeplexes[player].first_sequences)[matrix.rows]
    sequences = (matrix.columns, own) if player else (own, matrix.columns)
    values = matrix.values[(0,) * len(matrix.batch_shape)][None]
    payoff = SparsePayoff(*sequences, values, game.payoff.shape)
    tiled = tile_game(game.treeplexes, payoff, like.width, like.lanes)
    return tuple(tiled.layouts[player]._replace(sign=1.0)), tiled.vectors()


@cache
def _render(
    program: Program, dtype: str, width: int, lanes: int, in_room: tuple[str, ...]
) -> Routine:
    def port(name: str) -> Port:
        if name == "reach" or name.startswith(programs.ABOVE):
            return Port(dtype, sweeps.INFOSET)
        if name in in_room:
            return Port(dtype, sweeps.IN_ROOM, tiled=True)
        return Port(dtype, sweeps.POSITION, tiled=True, streamed=True)

    spans = sweeps.INFOSET + 1, sweeps.ACTIONS, sweeps.INFOSETS
    return render(program, CallingConvention(dtype, width, *spans, sweeps.AHEAD, lanes), port)
