"""Kernels for one piece of a block, on arrays [S] in the treeplex's own order.

A vector spans WIDTH infosets at one action, and a *column* is those vectors for all actions. Most
of a solve's reach is 0. A column whose *mark* is 0 is known to be all 0, and is left alone.
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.lanes import nonzero, read, write
from torchcfr._util.kernels.simd import fill, item, load, prefetch, store
from torchcfr.engines.fused.blocks.plan import (
    ACTIONS,
    INFOSET,
    INFOSETS,
    MARK,
    PARENT,
    START,
    STRIDE,
    BlockLayout,
)

# Given their values by `compile_kernel`.
WIDTH = 8

AHEAD = 8  # vectors or runs. A piece reads more rows at once than a processor follows by itself.


def read_parent_reach(
    layout: BlockLayout, piece: int, reach: np.ndarray, above: np.ndarray
) -> None:
    """above ← the reach of each infoset, and zeros to the end of the vector."""
    start, _, _, width, _ = locate(layout, piece)
    if piece < layout.levels[1]:
        above[:width] = 1
    for run in range(layout.parent_bounds[piece], layout.parent_bounds[piece + 1]):
        infoset, parent, length = follow(layout.parents, run, reach, PARENT)
        done = 0
        while done < length:
            store(above, infoset - start + done, read(reach, parent + done, length - done))
            done += WIDTH
    store(above, width, fill(above, 0.0, WIDTH))


def add_to_parents(
    layout: BlockLayout, piece: int, expected: np.ndarray, values: np.ndarray
) -> None:
    """Add the value of each infoset below, which is at its first action, to its parent's."""
    for run in range(layout.child_bounds[piece], layout.child_bounds[piece + 1]):
        infoset, parent, length = follow(layout.children, run, expected, INFOSET)
        follow(layout.children, run, values, PARENT)
        if length == 1:
            values[np.uint64(parent)] += item(expected, infoset)
            continue
        while length > 0:
            total = read(values, parent, length) + read(expected, infoset, length)
            write(values, parent, total, length)
            infoset, parent, length = infoset + WIDTH, parent + WIDTH, length - WIDTH


def extend(
    layout: BlockLayout, piece: int, reach: Any, marks: Any, above: Any, strategy: np.ndarray
) -> None:
    """After `read_parent_reach`: reach ← the sequence form of the strategy."""
    start, end, stride, width, mark = locate(layout, piece)
    for first in range(start, start + width, WIDTH):
        count, at, before = start + width - first, first, load(above, first - start, WIDTH)
        if nonzero(before):
            marks[mark] = 1
            while at < end:
                prefetch(reach, at + AHEAD * WIDTH)
                write(reach, at, stream(strategy, at, count) * before, count)
                at += stride
        elif marks[mark]:
            marks[mark] = 0
            while at < end:
                write(reach, at, before, count)
                at += stride
        mark += 1


def dot(layout: BlockLayout, piece: int, reach: Any, values: Any, scratch: np.ndarray) -> float:
    """What the piece's sequences earn: their reach times their values."""
    (start, end, stride, width, _), total = locate(layout, piece), fill(scratch, 0.0, WIDTH)
    for first in range(start, start + width, WIDTH):
        count, column, at = start + width - first, fill(scratch, 0.0, WIDTH), first
        while at < end:
            column += stream(reach, at, count) * stream(values, at, count)
            at += stride
        total += column
    store(scratch, 0, total)
    earned = 0.0
    for lane in range(WIDTH):
        earned += scratch[lane]
    return earned


def follow(runs: np.ndarray, run: int, array: np.ndarray, column: int) -> tuple[int, int, int]:
    """One run. They lie far apart, so it fetches where a later one begins in `array`."""
    later = item(runs, 3 * min(run + AHEAD, len(runs) - 1) + column)
    prefetch(array, later)
    prefetch(array, later + WIDTH)
    return item(runs, 3 * run), item(runs, 3 * run + 1), item(runs, 3 * run + 2)


def locate(layout: BlockLayout, piece: int) -> tuple[int, int, int, int, int]:
    """Its row of `pieces`, with the end of its first infoset's actions in place of their number."""
    row = layout.pieces[piece]
    return (
        row[START],
        row[START] + row[ACTIONS] * row[STRIDE],
        row[STRIDE],
        row[INFOSETS],
        row[MARK],
    )


def stream(array: np.ndarray, at: int, count: int) -> Any:
    """`read`, of what is not yet in the cache."""
    prefetch(array, at + AHEAD * WIDTH)
    return read(array, at, count)
