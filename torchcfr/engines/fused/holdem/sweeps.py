"""Kernels for one player's decisions on one board. A vector spans WIDTH columns."""

from typing import Any

import numpy as np

from torchcfr._util.kernels.routines import run
from torchcfr._util.kernels.simd import fill, load, prefetch, store
from torchcfr._util.kernels.stored import read
from torchcfr.engines.fused.holdem import tables
from torchcfr.engines.fused.holdem.tables import PlayerTree, Work, columns, extent

WIDTH = 8  # given its value by `compile_kernel`


def find_reach(
    tree: PlayerTree, reach: Any, strategy: Any, street: int, board: int, every: bool
) -> None:
    """The downward sweep, for `every` row or only for those that lead on."""
    width, offset = columns(tree, board), tree.boards[board, tables.IN_STREET]
    for number in range(*extent(tree.streets, street, tables.DECISION)):
        decision = tree.decisions[number]
        before, start = decision[tables.BEFORE], decision[tables.SEQUENCE] + offset
        for action in range(0 if every else decision[tables.ONWARD], decision[tables.ACTIONS]):
            row = decision[tables.FIRST] + action * tree.pitch
            at = start + action * decision[tables.STRIDE]
            for column in range(0, width, WIDTH):
                prefetch(strategy, at + column + width)  # the next board's
                above = load(reach, before + column, WIDTH)
                if column + WIDTH <= width:  # masks are slow on many processors
                    share = read(strategy, at + column, above)
                else:
                    share = read(strategy, at + column, above, width - column)
                store(reach, row + column, share * above)


def at_decisions(
    tree: PlayerTree, routine: np.ndarray, row: np.ndarray, street: int, board: int, up: bool
) -> None:
    """Run a routine at the player's decisions on this board, downward or `up`."""
    top, bottom = extent(tree.streets, street, tables.DECISION)
    first, end = (bottom - 1, top - 1) if up else (top, bottom)
    offset = tree.boards[board, tables.IN_STREET]
    run(routine, tree.decisions, first, end, offset, columns(tree, board), row, row)


def start_inputs(tree: PlayerTree, values: Any, utility: bool, street: int, board: int) -> None:
    """After `settle`: the other inputs are 0, but for the `utility`, which comes first."""
    for name in range(1, len(values)):
        for row in range(*extent(tree.streets, street, tables.ROW), tree.pitch):
            for at in range(row, row + columns(tree, board), WIDTH):
                settled = load(values[0], at, WIDTH)
                store(
                    values[name], at, settled if utility and name == 1 else fill(values, 0.0, WIDTH)
                )


def earned(tree: PlayerTree, work: Work, player: int, street: int, board: int) -> float:
    """The player's reach times the values that `settle` has just left."""
    total, width = fill(work.values, 0.0, WIDTH), columns(tree, board)
    for row in range(*extent(tree.streets, street, tables.ROW), tree.pitch):
        for column in range(0, width, WIDTH):
            reach = load(work.reach[player], row + column, WIDTH)
            total += reach * load(work.values[0], row + column, WIDTH)
    store(work.cards, 0, total)
    return summed(work.cards, WIDTH)


def summed(array: np.ndarray, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += array[index]
    return total
