"""The sparse layout for a local minimizer. Shapes are those of `kernels`.

A player's *table* has a row for each array that the update takes, by position.
"""

from typing import Any

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.simd import fill, load, spread, store
from torchcfr.core.payoffs import SparsePayoff
from torchcfr.engines.base import Task
from torchcfr.engines.fused.base import aligned
from torchcfr.engines.fused.sparse.engine import SparseEngine
from torchcfr.engines.fused.sparse.kernels import descend, movers, share_level, tie
from torchcfr.engines.fused.sparse.packing import interleave, load_payoffs, pack, unpack
from torchcfr.engines.fused.sparse.sweeps import (
    START,
    SparseLayout,
    SparseWork,
    accumulate,
    back_up,
    collect,
    extent,
    multiply,
    span,
    tiles_of,
)
from torchcfr.engines.fused.sparse.tiles import tile_game
from torchcfr.engines.fused.updates import (
    AVERAGE,
    FLOOR,
    OTHERS,
    REGRET,
    SEQUENCES,
    SLACK,
    STRATEGY,
    UTILITY,
    VALUES,
    Update,
)

# Given their values by `compile_kernel`.
WIDTH = 8
LANES = 1
update: Any = None


class LocalSparseEngine(SparseEngine):
    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        if obstacle := super().obstacle(task):
            return obstacle
        if any("counterfactual_reach" in program.reads for program in task.programs):
            rows = [m.values.reshape(-1, len(m.rows) or 1) for m in task.reach.matrices or ()]
            if not rows or any((values != values[:1]).any() for values in rows):
                return "lists counterfactual reach only where all members share it"
        return None

    def _compile(self, task: Task, constants: dict[str, Any]) -> None:
        update, dtype = Update.of(task), self._tiled.payoffs.dtype
        self._uses = update.uses()
        # For each player: the layout and the payoffs of the product that gives the reach.
        self._others = tuple(
            self._reach(task, p) if self._uses[:, OTHERS].any() else (layout, aligned(0, dtype))
            for p, layout in enumerate(map(tuple, self._tiled.layouts))
        )
        self._spaces, rows = [self._new_space()], self._tiled.payoffs
        states = ((rows,) * (3 + len(self._kept)),) * 2
        arguments = *self._example(), states, rows[None], rows[0], True
        self._advance = compile_kernel(advance, arguments, update=update, **constants)

    def _reach(self, task: Task, player: int) -> tuple[Any, np.ndarray]:
        matrix = (task.reach.matrices or [])[player]
        own = torch.from_numpy(self.treeplexes[player].first_sequences)[matrix.rows]
        sequences = (matrix.columns, own) if player else (own, matrix.columns)
        values = matrix.values[(0,) * len(matrix.batch_shape)][None]
        payoff = SparsePayoff(*sequences, values, self.game.payoff.shape)
        tiled = tile_game(self.treeplexes, payoff, self._width, self._lanes)
        return tuple(tiled.layouts[player]._replace(sign=1.0)), tiled.works()[0].payoffs

    def _new_space(self) -> tuple[Any, ...]:
        """Scoring has arrays of its own, since the tables' spare lanes may come to hold NaN."""
        (layouts, works), dtype = super()._new_space(), self._tiled.payoffs.dtype
        tables = []
        for treeplex, layout in zip(self.treeplexes, self._tiled.layouts, strict=True):
            # An odd number of vectors, so that the rows spread over the sets of the cache.
            shape = self._uses.shape[1], (layout.tiles[-1] // self._width | 1) * self._width
            table = aligned(shape[0] * shape[1], dtype).reshape(shape)
            table[SEQUENCES, : self._lanes] = 1
            if treeplex.constrained:
                lanes = layout.positions[:, None] + np.arange(self._lanes)
                bounds = torch.stack(treeplex.bounds(self.game.dtype))
                table[FLOOR : SLACK + 1, lanes] = bounds[..., None].numpy()
            tables.append(table)
        # What each infoset passes up, in the rows of the tables that pass anything.
        size = len(works[0][2])
        passed = aligned(len(table) * size, dtype).reshape(-1, size)
        return layouts, works, tuple(tables), passed, self._others, self._uses


def advance(
    thread: int,
    team: np.ndarray,
    room: np.ndarray,
    space: Any,
    payoffs: np.ndarray,
    members: np.ndarray,
    states: Any,  # pair of (regret, strategy, average, and the minimizer's own), each [B, S]
    schedule: np.ndarray,
    row: np.ndarray,
    alternating: bool,
) -> None:
    layouts, works, tables, passed, others, uses = space
    for first in range(0, len(members), LANES):
        group = members[first : first + LANES]
        load_payoffs(thread, team, payoffs, group, SparseWork(*works[0]).payoffs)
        for player in range(2):
            layout, table = SparseLayout(*layouts[player]), tables[player]
            for part in range(len(states[player])):
                pack(thread, team, layout, states[player][part], group, table[REGRET + part])
            descend(thread, team, layout, view(works[player], table), row, False)
        for t in range(len(schedule)):
            interleave(schedule[t].T, group, row)
            for turn in range(len(uses)):
                player, used = turn % 2, uses[turn]
                layout, table = SparseLayout(*layouts[player]), tables[player]
                work, opponent = view(works[player], table), tables[1 - player][SEQUENCES]
                for level in range(len(layout.levels) - 2, 0, -1):
                    for piece in share_level(thread, team, layout, level):
                        find_inputs(layout, piece, work, table, used, others[player], opponent)
                for name in (UTILITY, VALUES, OTHERS):
                    if used[name]:
                        tie(thread, team, layout, table[name])
                names = REGRET + len(states[player]), len(table)
                for level in range(len(layout.levels) - 2, -1, -1):
                    for piece in share_level(thread, team, layout, level):
                        sweep(layout, piece, table, passed, names, used, turn, row)
                        if piece == 0 and turn < 2:
                            accumulate(work, 0, spread(row, 0, WIDTH, LANES))
                for side in movers(player, alternating):
                    work = view(works[side], tables[side])
                    descend(thread, team, SparseLayout(*layouts[side]), work, row, False)
        for player in range(2):
            layout, table = SparseLayout(*layouts[player]), tables[player]
            for part in range(len(states[player])):
                unpack(thread, team, layout, table[REGRET + part], group, states[player][part])


def find_inputs(
    layout: SparseLayout,
    piece: int,
    work: SparseWork,
    table: np.ndarray,
    used: np.ndarray,
    others: Any,
    opponent: np.ndarray,
) -> None:
    """The utilities, and if they are `used` the action values and the counterfactual reach."""
    start, stop = span(layout, piece, START)
    multiply(layout, piece, work.payoffs, opponent, table[UTILITY][start:])
    if used[OTHERS]:
        multiply(SparseLayout(*others[0]), piece, others[1], opponent, table[OTHERS][start:])
    if used[VALUES]:
        for at in range(start, stop, WIDTH):
            store(table[VALUES], at, load(table[UTILITY], at, WIDTH))
        collect(layout, piece, work.expected, table[VALUES][start:])
        for tile in tiles_of(layout, piece):
            back_up(layout, tile, work, table[VALUES], 0)


def sweep(
    layout: SparseLayout,
    piece: int,
    table: np.ndarray,
    passed: np.ndarray,
    names: tuple[int, int],  # the bounds of the rows that values are passed up in
    used: np.ndarray,
    turn: int,
    row: np.ndarray,
) -> None:
    """The update at each infoset of a piece."""
    start, stop = span(layout, piece, START)
    for name in range(*names):
        if used[name]:
            for at in range(start, stop, WIDTH):
                store(table[name], at, fill(row, 0.0, WIDTH))
            collect(layout, piece, passed[name], table[name][start:])
    for tile in tiles_of(layout, piece):
        at, end = extent(layout, tile)
        actions = (end - at) // WIDTH
        update(turn, table, table.shape[1], at, WIDTH, actions, WIDTH, row, WIDTH, LANES)
        for name in range(*names):
            if used[name]:
                store(passed[name], tile * WIDTH, load(table[name], at, WIDTH))


def view(work: Any, table: np.ndarray) -> SparseWork:
    """The table as the other kernels know it."""
    state = table[REGRET], table[STRATEGY], table[AVERAGE]
    return SparseWork(work[0], work[1], work[2], work[3], table[SEQUENCES], *state)
