"""Kernels for one piece of a block, on arrays [S] in the treeplex's own order.

A vector spans WIDTH infosets at one action, and a *column* is those vectors for all actions. Most
of a solve's reach is 0. A column whose *mark* is 0 is known to be all 0, and is left alone.
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.lanes import nonzero, read, write
from torchcfr._util.kernels.simd import convert, fill, item, load, pick, prefetch, store
from torchcfr.engines.fused.blocks.plan import INFOSET, PARENT, BlockLayout

# Given their values by `compile_kernel`.
WIDTH = 8
rule: Any = None

AHEAD = 8  # vectors or runs. A piece reads more rows at once than a processor follows by itself.


def inherit(layout: BlockLayout, piece: int, reach: np.ndarray, above: np.ndarray) -> None:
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


def collect(layout: BlockLayout, piece: int, expected: np.ndarray, values: np.ndarray) -> None:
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
    """After `inherit`: reach ← the sequence form of the strategy."""
    start, end, stride, width, _ = locate(layout, piece)
    mark = first_mark(layout, piece)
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


def weigh(layout: BlockLayout, piece: int, reach: Any, above: Any, weights: np.ndarray) -> None:
    """`extend` for the strategy that `weights` give, in the precision of `reach`."""
    start, end, stride, width, _ = locate(layout, piece)
    zero, one = fill(reach, 0.0, WIDTH), fill(reach, 1.0, WIDTH)
    for first in range(start, start + width, WIDTH):
        count, total, actions, at = start + width - first, zero, zero, first
        while at < end:
            prefetch(reach, at + AHEAD * WIDTH)
            total += convert(reach, stream(weights, at, count))
            actions, at = actions + one, at + stride
        lift, before = pick(zero, total, zero, one), load(above, first - start, WIDTH)
        total, at = total + lift * actions, first
        while at < end:
            share = (convert(reach, read(weights, at, count)) + lift) / total
            write(reach, at, locked(layout, reach, at, count, share) * before, count)
            at += stride


def learn(
    layout: BlockLayout, piece: int, values: Any, reach: Any, marks: Any, state: Any, row: Any
) -> None:
    """The average, the rule and the next strategy, from the action values.

    The value of each infoset takes the place of its first action's.
    """
    start, end, stride, width, _ = locate(layout, piece)
    (regret, strategy, average), mark = state, first_mark(layout, piece)
    for first in range(start, start + width, WIDTH):
        count = start + width - first
        column = first, end, stride, count
        accumulate(column, average, reach, marks[mark], row)
        mark += 1
        if first + stride >= end:  # one action, which is played whatever its regret
            value = stream(values, first, count)
            after, _ = rule(stream(regret, first, count), value - value, row, 1, 1)
            write(regret, first, after, count)
        else:
            expected = mean(column, strategy, values)
            play(layout, column, values, expected, regret, strategy, row)
            write(values, first, expected, count)


def accumulate(column: Any, average: Any, reach: Any, reached: bool, row: np.ndarray) -> None:
    (at, end, stride, count), decay = column, fill(row, row[0], WIDTH)
    while at < end:
        total = stream(average, at, count) * decay
        write(average, at, total + stream(reach, at, count) if reached else total, count)
        at += stride


def mean(column: Any, strategy: np.ndarray, values: np.ndarray) -> Any:
    (at, end, stride, count), total = column, fill(values, 0.0, WIDTH)
    while at < end:
        total += stream(strategy, at, count) * stream(values, at, count)
        at += stride
    return total


def play(
    layout: BlockLayout, column: Any, values: Any, base: Any, regret: Any, strategy: Any, row: Any
) -> None:
    """Apply the rule to `values − base`, and normalise its weights into the next strategy."""
    (first, end, stride, count), zero, one = column, fill(row, 0.0, WIDTH), fill(row, 1.0, WIDTH)
    total, actions, at = zero, zero, first
    while at < end:
        after, weight = rule(stream(regret, at, count), read(values, at, count) - base, row, 1, 1)
        write(regret, at, after, count)
        write(strategy, at, weight, count)
        total, actions, at = total + weight, actions + one, at + stride
    lift = pick(zero, total, zero, one)
    total, at = total + lift * actions, first
    while at < end:
        share = (read(strategy, at, count) + lift) / total
        write(strategy, at, locked(layout, strategy, at, count, share), count)
        at += stride


def choose(layout: BlockLayout, piece: int, values: np.ndarray) -> None:
    """The value of each infoset to a best response, in the place of its first action's."""
    start, end, stride, width, _ = locate(layout, piece)
    zero = fill(values, 0.0, WIDTH)
    for first in range(start, start + width, WIDTH):
        count, forced, lock, at = start + width - first, zero, zero, first
        best = read(values, first, count)
        while at < end:
            value = stream(values, at, count)
            # A NaN at any action must reach the score.
            best = pick(best, value, value, best) + (value - value)
            if len(layout.locks):
                lock = convert(values, read(layout.locks, at, count))
                forced += lock * value
            at += stride
        if layout.tremble:
            top, tremble = best, fill(values, layout.tremble, WIDTH)
            for at in range(first, end, stride):
                best += (read(values, at, count) - top) * tremble
        write(values, first, pick(lock, zero, best, forced) if len(layout.locks) else best, count)


def follow(runs: np.ndarray, run: int, array: np.ndarray, column: int) -> tuple[int, int, int]:
    """One run. They lie far apart, so it fetches where a later one begins in `array`."""
    later = item(runs, 3 * min(run + AHEAD, len(runs) - 1) + column)
    prefetch(array, later)
    prefetch(array, later + WIDTH)
    return item(runs, 3 * run), item(runs, 3 * run + 1), item(runs, 3 * run + 2)


def first_mark(layout: BlockLayout, piece: int) -> int:
    return locate(layout, piece)[4] // WIDTH + piece


def locate(layout: BlockLayout, piece: int) -> tuple[int, int, int, int, int]:
    row = layout.pieces[piece]
    return row[0], row[1], row[2], row[3], row[4]


def locked(layout: BlockLayout, like: np.ndarray, at: int, count: int, share: Any) -> Any:
    if len(layout.locks):
        lock = convert(like, read(layout.locks, at, count))
        return pick(lock, fill(like, 0.0, WIDTH), share, lock)
    return share


def stream(array: np.ndarray, at: int, count: int) -> Any:
    """`read`, of what is not yet in the cache."""
    prefetch(array, at + AHEAD * WIDTH)
    return read(array, at, count)
