"""Kernels for one player's treeplex and payoff rows.

Arrays over sequences are `[S, LANES]`, flat. A single game has one lane, and a vector spans WIDTH
infosets of a block. A batch has WIDTH lanes, and a vector spans WIDTH members at one infoset. The
code is the same, and so is the order of every sum: a member's result does not depend on its batch.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfr.engines.fused.simd import fill, gather, load, pick, store

# Given their values by `compile_kernel`.
WIDTH = 8
LANES = 1
rule: Any = None


class Layout(NamedTuple):
    """What does not change in a solve."""

    blocks: np.ndarray  # [blocks, 4] first sequence, first infoset, actions, infosets
    parents: np.ndarray  # [J + WIDTH]
    ties: np.ndarray  # [ties, 2] a sequence, and the other one that it is tied to
    locks: np.ndarray  # [S, LANES], or empty
    # The payoff rows, in slices of WIDTH / LANES rows that are padded to equal length.
    slices: np.ndarray  # [slices + 1] where each slice's entries start
    columns: np.ndarray  # [entries] a slice lists each row's first entry, then each row's second


class Work(NamedTuple):
    """What the sweeps write, apart from the state."""

    values: np.ndarray  # [entries, LANES] the payoffs, signed for this player
    reach: np.ndarray  # [S, LANES] the sequence form of the strategy
    utility: np.ndarray  # [S + WIDTH, LANES] payoffs, then action values, then regrets
    worth: np.ndarray  # [widest block + WIDTH, LANES] the values of one block's infosets


def multiply(layout: Layout, work: Work, opponent: np.ndarray) -> None:
    """utility ← the payoff rows times the opponent's sequence form."""
    slices, columns, values, utility = layout.slices, layout.columns, work.values, work.utility
    entry = 0
    for index in range(len(slices) - 1):
        total, end = fill(values, 0.0, WIDTH), slices[index + 1]
        while entry < end:
            payoffs = load(values, entry * LANES, WIDTH)
            total += payoffs * gather(opponent, columns, entry, WIDTH, LANES)
            entry += WIDTH // LANES
        store(utility, index * WIDTH, total)


def find_regrets(layout: Layout, work: Work, strategy: np.ndarray) -> None:
    """The upward sweep: utility ← the instantaneous regrets."""
    utility = work.utility
    for block in range(len(layout.blocks) - 1, -1, -1):
        start, end, stride = extent(layout, block)
        for offset in range(0, stride, WIDTH):
            count, value = stride - offset, fill(utility, 0.0, WIDTH)
            at = start + offset
            while at < end:
                value += load(strategy, at, WIDTH, count) * load(utility, at, WIDTH)
                at += stride
            store(work.worth, offset, value)
            at = start + offset
            while at < end:
                store(utility, at, load(utility, at, WIDTH) - value, count)
                at += stride
        pass_up(layout, work, block)
    pool(layout, utility)


def update(
    layout: Layout,
    work: Work,
    regret: np.ndarray,
    strategy: np.ndarray,
    average: np.ndarray,
    row: np.ndarray,
) -> None:
    """The downward sweep: the rule, the average, and the new strategy with its sequence form."""
    reach = work.reach
    decay = load(row, 0, WIDTH) if LANES > 1 else fill(row, row[0], WIDTH)
    for lane in range(LANES):
        average[lane] = average[lane] * row[lane] + reach[lane]
    for block in range(len(layout.blocks)):
        start, end, stride = extent(layout, block)
        for offset in range(0, stride, WIDTH):
            count, total = stride - offset, fill(reach, 0.0, WIDTH)
            at = start + offset
            while at < end:
                before, instant = load(regret, at, WIDTH, count), load(work.utility, at, WIDTH)
                after, weight = rule(before, instant, row, LANES, LANES)
                store(regret, at, after, count)
                store(strategy, at, weight, count)
                total += weight
                played = load(reach, at, WIDTH, count)
                store(average, at, load(average, at, WIDTH, count) * decay + played, count)
                at += stride
            play(layout, reach, strategy, block, offset, total)


def normalise(layout: Layout, work: Work, weights: np.ndarray) -> None:
    """weights ← the strategy that they give, and reach ← its sequence form."""
    pool(layout, weights)
    for block in range(len(layout.blocks)):
        start, end, stride = extent(layout, block)
        for offset in range(0, stride, WIDTH):
            total = fill(weights, 0.0, WIDTH)
            for at in range(start + offset, end, stride):
                total += load(weights, at, WIDTH, stride - offset)
            play(layout, work.reach, weights, block, offset, total)


def find_reach(layout: Layout, work: Work, strategy: np.ndarray) -> None:
    """reach ← the sequence form of `strategy`."""
    for block in range(len(layout.blocks)):
        start, end, stride = extent(layout, block)
        for offset in range(0, stride, WIDTH):
            count, above = stride - offset, parent_reach(layout, work.reach, block, offset)
            for at in range(start + offset, end, stride):
                store(work.reach, at, load(strategy, at, WIDTH, count) * above, count)


def respond(layout: Layout, work: Work) -> None:
    """The upward sweep of a best response, whose value ends in the empty sequence's utility."""
    utility, zero = work.utility, fill(work.utility, 0.0, WIDTH)
    for block in range(len(layout.blocks) - 1, -1, -1):
        start, end, stride = extent(layout, block)
        for offset in range(0, stride, WIDTH):
            best, forced, lock = load(utility, start + offset, WIDTH), zero, zero
            for at in range(start + offset, end, stride):
                value = load(utility, at, WIDTH)
                best = pick(best, value, value, best)
                if len(layout.locks):
                    lock = load(layout.locks, at, WIDTH, stride - offset)
                    forced += lock * value
            store(work.worth, offset, pick(lock, zero, best, forced) if len(layout.locks) else best)
        pass_up(layout, work, block)


def play(
    layout: Layout, reach: np.ndarray, weights: np.ndarray, block: int, offset: int, total: Any
) -> None:
    """Normalise one vector of infosets whose weights sum to `total`, and extend the reach."""
    start, end, stride = extent(layout, block)
    zero, one = fill(reach, 0.0, WIDTH), fill(reach, 1.0, WIDTH)
    lift = pick(zero, total, zero, one)
    total += lift * fill(reach, float(layout.blocks[block, 2]), WIDTH)
    count, above = stride - offset, parent_reach(layout, reach, block, offset)
    at = start + offset
    while at < end:
        share = (load(weights, at, WIDTH, count) + lift) / total
        if len(layout.locks):
            lock = load(layout.locks, at, WIDTH, count)
            share = pick(lock, zero, share, lock)
        store(weights, at, share, count)
        store(reach, at, share * above, count)
        at += stride


def extent(layout: Layout, block: int) -> tuple[int, int, int]:
    """Where a block starts and ends in a flat array, and the distance between its actions."""
    start, stride = layout.blocks[block, 0] * LANES, layout.blocks[block, 3] * LANES
    return start, start + layout.blocks[block, 2] * stride, stride


def parent_reach(layout: Layout, reach: np.ndarray, block: int, offset: int) -> Any:
    return gather(reach, layout.parents, layout.blocks[block, 1] + offset // LANES, WIDTH, LANES)


def pass_up(layout: Layout, work: Work, block: int) -> None:
    """Add the worth of each of a block's infosets to the utility of its parent sequence."""
    first = layout.blocks[block, 1]
    for infoset in range(layout.blocks[block, 3]):
        at = layout.parents[np.uint64(first + infoset)] * LANES
        worth = load(work.worth, infoset * LANES, LANES)
        store(work.utility, at, load(work.utility, at, LANES) + worth)


def pool(layout: Layout, array: np.ndarray) -> None:
    """Give tied sequences the sum of their entries."""
    for tie in range(len(layout.ties)):
        copy, leader = layout.ties[tie, 0] * LANES, layout.ties[tie, 1] * LANES
        store(array, leader, load(array, leader, LANES) + load(array, copy, LANES))
    for tie in range(len(layout.ties)):
        copy, leader = layout.ties[tie, 0] * LANES, layout.ties[tie, 1] * LANES
        store(array, copy, load(array, leader, LANES))
