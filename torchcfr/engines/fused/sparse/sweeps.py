"""Kernels for one player's treeplex and payoff rows.

Arrays over sequences are flat rows of whole, aligned vectors. A *tile* is WIDTH / LANES infosets of
equal depth and action count, with one vector for each action; the first vector holds the empty
sequence. A single game has one lane, so a vector spans WIDTH infosets. A batch has WIDTH lanes, so
a vector spans WIDTH members at one infoset. The code is the same, and so is the order of every sum:
a member's result does not depend on its batch.

A *piece* is some neighbouring tiles of one depth. Its kernels write nothing outside it, so threads
share the pieces of a depth. Their `values` are by position, counted from the start of the piece.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.simd import fill, gather, item, load, pick, prefetch, spread, store

# Given their values by `compile_kernel`.
WIDTH = 8
LANES = 1
rule: Any = None

AHEAD = 512  # positions by which the state is fetched before it is used
# The columns of the tables of a `SparseLayout`.
COPY, LEADER = range(2)
TILE, START, CHILD = range(3)


class SparseLayout(NamedTuple):
    """What does not change in a solve. Positions are indices into the flat arrays."""

    positions: np.ndarray  # [S] of each sequence
    tiles: np.ndarray  # [tiles + 1] the position at which each starts, shallowest first
    parents: np.ndarray  # [tiles × WIDTH / LANES] the position of each infoset's parent sequence
    # [pieces + 1, 3] the first tile, position and child of each. The first has only the empty
    # sequence, and is a level by itself.
    pieces: np.ndarray
    levels: np.ndarray  # [levels + 1] the first piece of each
    # [J, 2] by the piece of their parent: each infoset's index in `expected`, and that parent's
    # in `values`
    children: np.ndarray
    ties: np.ndarray  # [ties, 2] the positions of a sequence and of the one that it is tied to
    pools: np.ndarray  # [pools + 1] bounds in `ties`; each leader is in one pool
    locks: np.ndarray  # by position, or empty
    tremble: float
    sign: float  # from the first player's payoffs to this player's
    # The payoff rows of one vector are a sum of terms: an opposing sequence's reach times a vector
    # of payoffs.
    ends: np.ndarray  # [vectors + 1] bounds in `terms`
    terms: np.ndarray  # [terms, 2] the positions of the opposing sequence and of the payoffs


class SparseWork(NamedTuple):
    """What the sweeps write. All but the first three are by position."""

    payoffs: np.ndarray  # the distinct vectors of the first player's
    sums: np.ndarray  # [pieces × WIDTH] each one's part of the game's value
    expected: np.ndarray  # [tiles × WIDTH] the value of each infoset
    instant: np.ndarray  # the instantaneous regrets, where they must be summed over ties
    reach: np.ndarray  # the sequence form of the strategy
    regret: np.ndarray
    strategy: np.ndarray
    average: np.ndarray


def multiply(
    layout: SparseLayout, piece: int, payoffs: np.ndarray, opponent: np.ndarray, values: np.ndarray
) -> None:
    """values ← the payoff rows times the opponent's sequence form."""
    start, stop = span(layout, piece, START)
    vector, sign = start // WIDTH, fill(opponent, layout.sign, WIDTH)
    term = item(layout.ends, vector)
    for at in range(0, stop - start, WIDTH):
        vector += 1
        total, end = fill(opponent, 0.0, WIDTH), item(layout.ends, vector)
        while term < end:
            column, row = pair(layout.terms, term)
            total += load(payoffs, row, WIDTH) * spread(opponent, column, WIDTH, LANES)
            term += 1
        store(values, at, total * sign)


def collect(layout: SparseLayout, piece: int, expected: np.ndarray, values: np.ndarray) -> None:
    """Add the values of the infosets below to those of their parent sequences."""
    first, end = span(layout, piece, CHILD)
    for child in range(first, end):
        infoset, at = pair(layout.children, child)
        store(values, at, load(values, at, LANES) + load(expected, infoset, LANES))


def back_up(layout: SparseLayout, tile: int, work: SparseWork, values: Any, start: int) -> Any:
    """expected ← the mean of a tile's action values under the strategy, which it returns too."""
    at, end = extent(layout, tile)
    expected = fill(values, 0.0, WIDTH)
    while at < end:
        expected += load(work.strategy, at, WIDTH) * load(values, at - start, WIDTH)
        at += WIDTH
    store(work.expected, tile * WIDTH, expected)
    return expected


def find_instant(layout: SparseLayout, piece: int, work: SparseWork, values: np.ndarray) -> None:
    """instant ← the instantaneous regrets that the action values give."""
    start, _ = span(layout, piece, START)
    for tile in tiles_of(layout, piece):
        expected, (at, end) = back_up(layout, tile, work, values, start), extent(layout, tile)
        while at < end:
            store(work.instant, at, load(values, at - start, WIDTH) - expected)
            at += WIDTH


def learn(
    layout: SparseLayout, piece: int, work: SparseWork, values: np.ndarray, row: Any, tied: bool
) -> None:
    """The rule and the new strategy: from the action values, or if `tied` the pooled regrets."""
    (start, _), zero = span(layout, piece, START), fill(row, 0.0, WIDTH)
    for tile in tiles_of(layout, piece):
        at, end = extent(layout, tile)
        expected, total = zero if tied else back_up(layout, tile, work, values, start), zero
        while at < end:
            if tied:
                instant = load(work.instant, at, WIDTH)
            else:
                instant = load(values, at - start, WIDTH) - expected
            regret, weight = rule(load(work.regret, at, WIDTH), instant, row, LANES, LANES)
            store(work.regret, at, regret)
            store(work.strategy, at, weight)
            total += weight
            prefetch(work.regret, at + AHEAD)
            prefetch(work.strategy, at + AHEAD)
            at += WIDTH
        play(layout, tile, work.strategy, total)


def normalise(layout: SparseLayout, piece: int, strategy: np.ndarray) -> None:
    """strategy ← what the weights in it give."""
    for tile in tiles_of(layout, piece):
        total = fill(strategy, 0.0, WIDTH)
        for at in range(layout.tiles[tile], layout.tiles[tile + 1], WIDTH):
            total += load(strategy, at, WIDTH)
        play(layout, tile, strategy, total)


def extend(layout: SparseLayout, piece: int, work: SparseWork, decay: Any, played: bool) -> None:
    """reach ← the sequence form of the strategy. If the old one was `played`, it is averaged."""
    for tile in tiles_of(layout, piece):
        at, end = extent(layout, tile)
        above = gather(work.reach, layout.parents, tile * (WIDTH // LANES), WIDTH, LANES)
        while at < end:
            prefetch(work.reach, at + AHEAD)
            prefetch(work.strategy, at + AHEAD)
            if played:
                prefetch(work.average, at + AHEAD)
                accumulate(work, at, decay)
            store(work.reach, at, load(work.strategy, at, WIDTH) * above)
            at += WIDTH


def respond(layout: SparseLayout, piece: int, expected: np.ndarray, values: np.ndarray) -> None:
    """expected ← what a best response makes of the action values."""
    zero, origin = fill(values, 0.0, WIDTH), span(layout, piece, START)[0]
    for tile in tiles_of(layout, piece):
        start, end = extent(layout, tile)
        best, forced = load(values, start - origin, WIDTH), zero
        for at in range(start, end, WIDTH):
            value = load(values, at - origin, WIDTH)
            best = pick(best, value, value, best)
            if len(layout.locks):
                forced += load(layout.locks, at, WIDTH) * value
        if layout.tremble:
            top, tremble = best, fill(values, layout.tremble, WIDTH)
            for at in range(start, end, WIDTH):
                best += (load(values, at - origin, WIDTH) - top) * tremble
        if len(layout.locks):
            best = pick(load(layout.locks, start, WIDTH), zero, best, forced)
        store(expected, tile * WIDTH, best)


def play(layout: SparseLayout, tile: int, strategy: np.ndarray, total: Any) -> None:
    """Normalise the weights of a tile, which sum to `total`."""
    at, end = extent(layout, tile)
    zero, one = fill(strategy, 0.0, WIDTH), fill(strategy, 1.0, WIDTH)
    lift = pick(zero, total, zero, one)
    total = pick(zero, total, total, fill(strategy, float((end - at) // WIDTH), WIDTH))
    while at < end:
        share = (load(strategy, at, WIDTH) + lift) / total
        if len(layout.locks):
            lock = load(layout.locks, at, WIDTH)
            share = pick(lock, zero, share, lock)
        store(strategy, at, share)
        at += WIDTH


def pool(layout: SparseLayout, number: int, array: np.ndarray) -> None:
    """Give the tied sequences of one pool the sum of their entries."""
    for tie in range(layout.pools[number], layout.pools[number + 1]):
        copy, leader = layout.ties[tie, COPY], layout.ties[tie, LEADER]
        store(array, leader, load(array, leader, LANES) + load(array, copy, LANES))
    for tie in range(layout.pools[number], layout.pools[number + 1]):
        store(array, layout.ties[tie, COPY], load(array, layout.ties[tie, LEADER], LANES))


def accumulate(work: SparseWork, at: int, decay: Any) -> None:
    store(work.average, at, load(work.average, at, WIDTH) * decay + load(work.reach, at, WIDTH))


def pair(table: np.ndarray, row: int) -> tuple[int, int]:
    return item(table, 2 * row), item(table, 2 * row + 1)


def span(layout: SparseLayout, piece: int, column: int) -> tuple[int, int]:
    return item(layout.pieces, 3 * piece + column), item(layout.pieces, 3 * piece + 3 + column)


def tiles_of(layout: SparseLayout, piece: int) -> range:
    return range(*span(layout, piece, TILE))


def extent(layout: SparseLayout, tile: int) -> tuple[int, int]:
    return item(layout.tiles, tile), item(layout.tiles, tile + 1)
