"""The sparse layout for a local minimizer. Shapes are those of `kernels`.

A player's *table* has a row for each array that the update takes, by position.
"""

from typing import Any

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.simd import load, spread
from torchcfr.core.payoffs import SparsePayoff
from torchcfr.engines.base import Task
from torchcfr.engines.fused.base import aligned
from torchcfr.engines.fused.sparse.engine import SparseEngine
from torchcfr.engines.fused.sparse.kernels import interleave, load_payoffs, pack, unpack
from torchcfr.engines.fused.sparse.sweeps import (
    SparseLayout,
    SparseWork,
    accumulate,
    back_up,
    extent,
    find_reach,
    multiply,
    pass_up,
    pool,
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
        arguments = *self._spaces[0], np.arange(0), states, rows[None], rows[0], True
        self._advance = compile_kernel(advance, arguments, update=update, **constants)

    def _reach(self, task: Task, player: int) -> tuple[Any, np.ndarray]:
        matrix = (task.reach.matrices or [])[player]
        own = torch.from_numpy(self.treeplexes[player].first_sequences)[matrix.rows]
        sequences = (matrix.columns, own) if player else (own, matrix.columns)
        values = matrix.values[(0,) * len(matrix.batch_shape)][None]
        payoff = SparsePayoff(*sequences, values, self.game.payoff.shape)
        tiled = tile_game(self.treeplexes, payoff, self._width, self._lanes)
        return tuple(tiled.layouts[player]._replace(sign=1.0)), tiled.works(True)[0].payoffs

    def _new_space(self) -> tuple[Any, ...]:
        """Scoring has arrays of its own, since the tables' spare lanes may come to hold NaN."""
        (layouts, works), payoffs = super()._new_space()
        tables = []
        for treeplex, layout in zip(self.treeplexes, self._tiled.layouts, strict=True):
            # An odd number of vectors, so that the rows spread over the sets of the cache.
            shape = self._uses.shape[1], (layout.tiles[-1] // self._width | 1) * self._width
            table = aligned(shape[0] * shape[1], payoffs.dtype).reshape(shape)
            table[SEQUENCES, : self._lanes] = 1
            if treeplex.constrained:
                lanes = layout.positions[:, None] + np.arange(self._lanes)
                bounds = torch.stack(treeplex.bounds(self.game.dtype))
                table[FLOOR : SLACK + 1, lanes] = bounds[..., None].numpy()
            tables.append(table)
        return (layouts, works, tuple(tables), self._others, self._uses), payoffs


def advance(
    space: Any,
    payoffs: np.ndarray,
    members: np.ndarray,
    states: Any,  # pair of (regret, strategy, average, and the minimizer's own), each [B, S]
    schedule: np.ndarray,
    row: np.ndarray,
    alternating: bool,
) -> None:
    layouts, works, tables, others, uses = space
    for first in range(0, len(members), LANES):
        group = members[first : first + LANES]
        load_payoffs(payoffs, group, works)
        for player in range(2):
            layout, table = SparseLayout(*layouts[player]), tables[player]
            for part in range(len(states[player])):
                pack(layout, states[player][part], group, table[REGRET + part])
            find_reach(layout, view(works[player], table, UTILITY))
        for t in range(len(schedule)):
            interleave(schedule[t].T, group, row)
            for turn in range(len(uses)):
                player = turn % 2
                for side in range(player, player + 1 if alternating else 2 - player):
                    opponent, table = tables[1 - side][SEQUENCES], tables[side]
                    multiply(
                        SparseLayout(*layouts[side]), view(works[side], table, UTILITY), opponent
                    )
                    if uses[turn - player + side, OTHERS]:
                        work = view((others[side][1], table[OTHERS]), table, OTHERS)
                        multiply(SparseLayout(*others[side][0]), work, opponent)
                layout, passed = SparseLayout(*layouts[player]), REGRET + len(states[player])
                sweep(layout, works[player], tables[player], row, turn, uses[turn], passed)
        for player in range(2):
            for part in range(len(states[player])):
                packed = tables[player][REGRET + part]
                unpack(SparseLayout(*layouts[player]), packed, group, states[player][part])


def sweep(
    layout: SparseLayout, work: Any, table: np.ndarray, row: Any, turn: int, uses: Any, passed: int
) -> None:
    """One player's update, from the utilities to the new sequence form."""
    size = layout.tiles[-1]
    if uses[VALUES]:
        for at in range(size):
            table[VALUES, np.uint64(at)] = table[UTILITY, np.uint64(at)]
        back_up(layout, view(work, table, VALUES))
    for name in (UTILITY, VALUES, OTHERS):
        if uses[name]:
            pool(layout, table[name])
    for name in range(passed, len(table)):
        for at in range(size if uses[name] else 0):
            table[name, np.uint64(at)] = 0
    if turn < 2:
        accumulate(view(work, table, UTILITY), 0, spread(row, 0, WIDTH, LANES))
    for tile in range(len(layout.tiles) - 2, -1, -1):
        at, end = extent(layout, tile)
        update(
            turn, table, table.shape[1], at, WIDTH, (end - at) // WIDTH, WIDTH, row, WIDTH, LANES
        )
        for name in range(passed, len(table)):
            if uses[name]:
                pass_up(layout, view(work, table, name), tile, load(table[name], at, WIDTH))
    find_reach(layout, view(work, table, UTILITY))


def view(work: Any, table: np.ndarray, name: int) -> SparseWork:
    """The table as the other kernels know it, with this row for the utility."""
    state = table[REGRET], table[STRATEGY], table[AVERAGE]
    return SparseWork(work[0], work[1], table[name], table[SEQUENCES], *state)
