"""Kernels for one piece of a block, on arrays [S] in the treeplex's own order.

A vector spans WIDTH infosets at one action.
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.simd import convert, fill, item, load, pick, prefetch, store
from torchcfr.engines.fused.blocks.plan import BlockLayout

# Given their values by `compile_kernel`.
WIDTH = 8
rule: Any = None

AHEAD = 8  # vectors. A piece reads more rows at once than a processor follows by itself.


def inherit(layout: BlockLayout, piece: int, reach: np.ndarray, root: bool) -> None:
    """Put the reach of each infoset in the place of its first action."""
    start, _, _, width, run = locate(layout, piece)
    for at in range(start, start + width, layout.run):
        parent = item(layout.parents, run)
        for k in range(layout.run):
            reach[np.uint64(at + k)] = 1 if root else item(reach, parent + k)
        run += 1


def extend(layout: BlockLayout, piece: int, reach: np.ndarray, strategy: np.ndarray) -> None:
    """After `inherit`: reach ← the sequence form of the strategy."""
    start, end, stride, width, _ = locate(layout, piece)
    for first in range(start, start + width, WIDTH):
        count, at = start + width - first, first
        above = read(reach, first, count)
        while at < end:
            write(reach, at, stream(strategy, at, count) * above, count)
            at += stride


def weigh(layout: BlockLayout, piece: int, reach: np.ndarray, weights: np.ndarray) -> None:
    """`extend` for the strategy that `weights` give, in the precision of `reach`."""
    start, end, stride, width, _ = locate(layout, piece)
    zero, one = fill(reach, 0.0, WIDTH), fill(reach, 1.0, WIDTH)
    for first in range(start, start + width, WIDTH):
        count, total, actions, at = start + width - first, zero, zero, first
        while at < end:
            total += convert(reach, stream(weights, at, count))
            actions, at = actions + one, at + stride
        lift, above = pick(zero, total, zero, one), read(reach, first, count)
        total, at = total + lift * actions, first
        while at < end:
            share = (convert(reach, read(weights, at, count)) + lift) / total
            write(reach, at, locked(layout, reach, at, count, share) * above, count)
            at += stride


def back_up(
    layout: BlockLayout,
    piece: int,
    values: np.ndarray,
    reach: np.ndarray,
    strategy: np.ndarray,
    average: np.ndarray,
    decay: Any,
) -> None:
    """Add the reach to the average, and turn action values into instantaneous regrets.

    The value of each infoset takes the place of its first action's reach.
    """
    start, end, stride, width, _ = locate(layout, piece)
    for first in range(start, start + width, WIDTH):
        count, expected, at = start + width - first, fill(values, 0.0, WIDTH), first
        while at < end:
            expected += stream(strategy, at, count) * stream(values, at, count)
            write(average, at, stream(average, at, count) * decay + stream(reach, at, count), count)
            at += stride
        write(reach, first, expected, count)
        at = first
        while at < end:
            write(values, at, read(values, at, count) - expected, count)
            at += stride


def learn(
    layout: BlockLayout,
    piece: int,
    instants: np.ndarray,
    regret: np.ndarray,
    strategy: np.ndarray,
    row: np.ndarray,
) -> None:
    """Apply the rule, and normalise its weights into the next strategy."""
    start, end, stride, width, _ = locate(layout, piece)
    zero, one = fill(row, 0.0, WIDTH), fill(row, 1.0, WIDTH)
    for first in range(start, start + width, WIDTH):
        count, total, actions, at = start + width - first, zero, zero, first
        while at < end:
            after, weight = rule(stream(regret, at, count), read(instants, at, count), row, 1, 1)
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


def pass_up(
    layout: BlockLayout,
    piece: int,
    expected: np.ndarray,
    values: np.ndarray,
    thread: int,
    threads: int,
) -> None:
    """Add the value of each infoset to its parent's, if this thread owns that parent.

    Every thread goes through all pieces in order, so no sum depends on their number.
    """
    start, _, _, width, run = locate(layout, piece)
    for at in range(start, start + width, layout.run):
        parent = item(layout.parents, run)
        if (parent >> 6 & 255) * threads >> 8 == thread:
            for k in range(layout.run):
                values[np.uint64(parent + k)] += item(expected, at + k)
        run += 1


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


def read(array: np.ndarray, at: int, count: int) -> Any:
    # Masks are slow on many processors, and only the end of a block needs one.
    return load(array, at, WIDTH) if count >= WIDTH else load(array, at, WIDTH, count)


def write(array: np.ndarray, at: int, vector: Any, count: int) -> None:
    if count >= WIDTH:
        store(array, at, vector)
    else:
        store(array, at, vector, count)
