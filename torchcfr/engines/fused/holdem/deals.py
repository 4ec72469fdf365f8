"""Kernels that carry reach to the boards of the next street, and bring their values back.

A board's columns are some of those of the board before. With the lines as lanes, to pick a column
or add to it takes one instruction for WIDTH lines.
"""

from typing import Any

from torchcfr._util.kernels.simd import fill, load, store
from torchcfr.engines.fused.holdem.lanes import add_to_rows, rows_to_lanes
from torchcfr.engines.fused.holdem.tables import IN_ALL, LINE, ROW, PlayerTree, columns, extent

WIDTH = 8  # given its value by `compile_kernel`


def offer(tree: PlayerTree, reach: Any, entering: Any, street: int, board: int) -> None:
    """entering ← the reach, on this board, of the lines that enter the next street."""
    for line in range(*extent(tree.streets, street + 1, LINE), WIDTH):
        rows = tree.entries[line:]
        for column in range(0, columns(tree, board), WIDTH):
            start = line * tree.pitch + column * WIDTH
            rows_to_lanes(reach, rows, column, entering, start, WIDTH, WIDTH)


def enter(tree: PlayerTree, reach: Any, entering: Any, street: int, board: int) -> None:
    """The reach, on this board, of the lines that enter its street."""
    first, last = extent(tree.streets, street, LINE)
    for column in range(0, columns(tree, board), WIDTH):
        parents = tree.parents[tree.boards[board, IN_ALL] + column :]
        for line in range(first, last, WIDTH):
            start = tree.streets[street, ROW] + (line - first) * tree.pitch + column
            rows_to_lanes(entering, parents, line * tree.pitch, reach, start, tree.pitch, WIDTH)


def leave(tree: PlayerTree, values: Any, sums: Any, street: int, board: int) -> None:
    """Add the values of those lines to their `sums`. Past the last column, the values are 0."""
    first, last = extent(tree.streets, street, LINE)
    for column in range(0, columns(tree, board), WIDTH):
        parents = tree.parents[tree.boards[board, IN_ALL] + column :]
        for row in range(0, (last - first) * tree.pitch, WIDTH * tree.pitch):
            start = tree.streets[street, ROW] + row + column
            add_to_rows(sums, parents, row, values, start, tree.pitch, WIDTH)


def collect(tree: PlayerTree, values: Any, sums: Any, street: int, board: int) -> None:
    """Move the `sums` of the lines that enter the next street to their rows on this board."""
    first, last = extent(tree.streets, street + 1, LINE)
    for line in range(first, last, WIDTH):
        rows = tree.entries[line:]
        for column in range(0, columns(tree, board), WIDTH):
            start = (line - first) * tree.pitch + column * WIDTH
            add_to_rows(values, rows, column, sums, start, WIDTH, WIDTH)
    for at in range(0, (last - first) * tree.pitch, WIDTH):
        store(sums, at, fill(sums, 0.0, WIDTH))


def pool(total: Any, added: Any, start: int, stop: int) -> None:
    """Move these vectors of `added` to `total`."""
    for at in range(start * WIDTH, stop * WIDTH, WIDTH):
        store(total, at, load(total, at, WIDTH) + load(added, at, WIDTH))
        store(added, at, fill(total, 0.0, WIDTH))
