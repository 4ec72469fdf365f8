"""Kernels for one player's treeplex and payoff rows.

Arrays over sequences are flat rows of whole, aligned vectors. A *tile* is WIDTH / LANES infosets of
equal depth and action count, with one vector for each action; the first vector holds the empty
sequence. A single game has one lane, so a vector spans WIDTH infosets. A batch has WIDTH lanes, so
a vector spans WIDTH members at one infoset. The code is the same, and so is the order of every sum:
a member's result does not depend on its batch.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.simd import fill, gather, load, pick, spread, store

# Given their values by `compile_kernel`.
WIDTH = 8
LANES = 1
rule: Any = None

COPY, LEADER = OPPOSING, PAYOFFS = range(
    2
)  # the columns of `SparseLayout.ties` and `SparseLayout.terms`


class SparseLayout(NamedTuple):
    """What does not change in a solve. Positions are indices into the flat arrays."""

    positions: np.ndarray  # [S] of each sequence
    tiles: np.ndarray  # [tiles + 1] the position at which each starts, shallowest first
    parents: np.ndarray  # [tiles × WIDTH / LANES] the position of each infoset's parent sequence
    ties: np.ndarray  # [ties, 2] the positions of a sequence and of the one that it is tied to
    locks: np.ndarray  # by position, or empty
    tremble: float
    sign: float  # from the first player's payoffs to this player's
    # The payoff rows of one vector are a sum of terms: an opposing sequence's reach times a vector
    # of payoffs.
    ends: np.ndarray  # [vectors] the number of terms up to and with each vector's
    terms: np.ndarray  # [terms, 2] the positions of the opposing sequence and of the payoffs


class SparseWork(NamedTuple):
    """What the sweeps write. All but the first two are by position."""

    payoffs: np.ndarray  # the distinct vectors of the first player's
    expected: np.ndarray  # [tiles × WIDTH] the value of each infoset under the strategy
    utility: np.ndarray  # payoffs, and then action values
    reach: np.ndarray  # the sequence form of the strategy
    regret: np.ndarray
    strategy: np.ndarray
    average: np.ndarray


def multiply(layout: SparseLayout, work: SparseWork, opponent: np.ndarray) -> None:
    """utility ← the payoff rows times the opponent's sequence form."""
    term, sign = np.uint64(0), fill(opponent, layout.sign, WIDTH)
    for vector in range(len(layout.ends)):
        total, end = fill(opponent, 0.0, WIDTH), layout.ends[vector]
        while term < end:
            column, payoffs = layout.terms[term, OPPOSING], layout.terms[term, PAYOFFS]
            total += load(work.payoffs, payoffs, WIDTH) * spread(opponent, column, WIDTH, LANES)
            term += np.uint64(1)
        store(work.utility, vector * WIDTH, total * sign)


def back_up(layout: SparseLayout, work: SparseWork) -> None:
    """The upward sweep: utility ← the action values under the strategy."""
    for tile in range(len(layout.tiles) - 2, -1, -1):
        at, end = extent(layout, tile)
        expected = fill(work.expected, 0.0, WIDTH)
        while at < end:
            expected += load(work.strategy, at, WIDTH) * load(work.utility, at, WIDTH)
            at += WIDTH
        pass_up(layout, work, tile, expected)


def find_values(layout: SparseLayout, work: SparseWork) -> None:
    """`back_up`, after which utility − expected is the instantaneous regret, summed over ties."""
    back_up(layout, work)
    if len(layout.ties):
        for tile in range(len(layout.tiles) - 1):
            expected = load(work.expected, tile * WIDTH, WIDTH)
            store(work.expected, tile * WIDTH, fill(work.expected, 0.0, WIDTH))
            for at in range(layout.tiles[tile], layout.tiles[tile + 1], WIDTH):
                store(work.utility, at, load(work.utility, at, WIDTH) - expected)
        pool(layout, work.utility)


def update(layout: SparseLayout, work: SparseWork, row: np.ndarray) -> None:
    """The downward sweep: the rule, the average, and the new strategy with its sequence form."""
    decay = spread(row, 0, WIDTH, LANES)
    accumulate(work, 0, decay)
    for tile in range(len(layout.tiles) - 1):
        at, end = extent(layout, tile)
        expected, total = load(work.expected, tile * WIDTH, WIDTH), fill(row, 0.0, WIDTH)
        while at < end:
            instant = load(work.utility, at, WIDTH) - expected
            regret, weight = rule(load(work.regret, at, WIDTH), instant, row, LANES, LANES)
            store(work.regret, at, regret)
            store(work.strategy, at, weight)
            total += weight
            accumulate(work, at, decay)
            at += WIDTH
        play(layout, work, tile, total)


def normalise(layout: SparseLayout, work: SparseWork) -> None:
    """strategy ← what the weights in it give, and reach ← its sequence form."""
    pool(layout, work.strategy)
    for tile in range(len(layout.tiles) - 1):
        total = fill(work.strategy, 0.0, WIDTH)
        for at in range(layout.tiles[tile], layout.tiles[tile + 1], WIDTH):
            total += load(work.strategy, at, WIDTH)
        play(layout, work, tile, total)


def find_reach(layout: SparseLayout, work: SparseWork) -> None:
    """reach ← the sequence form of the strategy."""
    for tile in range(len(layout.tiles) - 1):
        above = gather(work.reach, layout.parents, tile * (WIDTH // LANES), WIDTH, LANES)
        for at in range(layout.tiles[tile], layout.tiles[tile + 1], WIDTH):
            store(work.reach, at, load(work.strategy, at, WIDTH) * above)


def respond(layout: SparseLayout, work: SparseWork) -> None:
    """The upward sweep of a best response, whose value ends in the empty sequence's utility."""
    zero = fill(work.utility, 0.0, WIDTH)
    for tile in range(len(layout.tiles) - 2, -1, -1):
        start, end = extent(layout, tile)
        best, forced = load(work.utility, start, WIDTH), zero
        for at in range(start, end, WIDTH):
            value = load(work.utility, at, WIDTH)
            best = pick(best, value, value, best)
            if len(layout.locks):
                forced += load(layout.locks, at, WIDTH) * value
        if layout.tremble:
            top, tremble = best, fill(work.utility, layout.tremble, WIDTH)
            for at in range(start, end, WIDTH):
                best += (load(work.utility, at, WIDTH) - top) * tremble
        if len(layout.locks):
            best = pick(load(layout.locks, start, WIDTH), zero, best, forced)
        pass_up(layout, work, tile, best)


def play(layout: SparseLayout, work: SparseWork, tile: int, total: Any) -> None:
    """Normalise the weights of a tile, which sum to `total`, and extend the reach."""
    at, end = extent(layout, tile)
    zero, one = fill(work.reach, 0.0, WIDTH), fill(work.reach, 1.0, WIDTH)
    lift = pick(zero, total, zero, one)
    total = pick(zero, total, total, fill(work.reach, float((end - at) // WIDTH), WIDTH))
    above = gather(work.reach, layout.parents, tile * (WIDTH // LANES), WIDTH, LANES)
    while at < end:
        share = (load(work.strategy, at, WIDTH) + lift) / total
        if len(layout.locks):
            lock = load(layout.locks, at, WIDTH)
            share = pick(lock, zero, share, lock)
        store(work.strategy, at, share)
        store(work.reach, at, share * above)
        at += WIDTH


def accumulate(work: SparseWork, at: int, decay: Any) -> None:
    store(work.average, at, load(work.average, at, WIDTH) * decay + load(work.reach, at, WIDTH))


def extent(layout: SparseLayout, tile: int) -> tuple[int, int]:
    return layout.tiles[np.uint64(tile)], layout.tiles[np.uint64(tile + 1)]


def pass_up(layout: SparseLayout, work: SparseWork, tile: int, expected: Any) -> None:
    """Add the values of a tile's infosets to the utilities of their parent sequences."""
    store(work.expected, tile * WIDTH, expected)
    # Last infoset first, as in a batch, whose tiles are single infosets.
    for step in range(1, WIDTH // LANES + 1):
        infoset = (tile + 1) * (WIDTH // LANES) - step
        at = layout.parents[np.uint64(infoset)]
        earned = load(work.expected, infoset * LANES, LANES)
        store(work.utility, at, load(work.utility, at, LANES) + earned)


def pool(layout: SparseLayout, array: np.ndarray) -> None:
    """Give tied sequences the sum of their entries."""
    for tie in range(len(layout.ties)):
        copy, leader = layout.ties[tie, COPY], layout.ties[tie, LEADER]
        store(array, leader, load(array, leader, LANES) + load(array, copy, LANES))
    for tie in range(len(layout.ties)):
        store(array, layout.ties[tie, COPY], load(array, layout.ties[tie, LEADER], LANES))
