"""Kernels for one player's treeplex and payoff rows.

Arrays over sequences are flat rows of whole, aligned vectors. A *tile* is WIDTH / LANES infosets of
equal depth and action count, with one vector for each action; the first vector holds the empty
sequence. A single game has one lane, so a vector spans WIDTH infosets. A batch has WIDTH lanes, so
a vector spans WIDTH members at one infoset. The code is the same, and so is the order of every sum:
a member's result does not depend on its batch.

A *piece* is some neighbouring tiles of one depth. Its kernels write nothing outside it, so threads
share the pieces of a depth. Their `values` are by position, counted from the start of the piece.
What is done at each infoset is a routine, which takes the *spans* of a piece: its tiles, by their
action count.
"""

from typing import NamedTuple

import numpy as np

from torchcfr._util.kernels.routines import run
from torchcfr._util.kernels.simd import fill, gather, item, load, spread, store

# Given their values by `compile_kernel`.
WIDTH = 8
LANES = 1

AHEAD = 512  # positions by which the state is fetched before it is used
# The columns of the tables of a `SparseLayout`.
TILE, START, CHILD, SPAN = range(4)
ACTIONS, INFOSETS, POSITION, IN_ROOM, INFOSET = range(5)


class SparseLayout(NamedTuple):
    """What does not change in a solve. Positions are indices into the flat arrays.

    A list of *pairs* has two numbers in each entry, as `paired` puts them.
    """

    positions: np.ndarray  # [S] of each sequence
    tiles: np.ndarray  # [tiles + 1] the position at which each starts, shallowest first
    parents: np.ndarray  # [tiles × WIDTH / LANES] the position of each infoset's parent sequence
    # [pieces + 1, 4] the first tile, position, child and span of each. The first has only the
    # empty sequence, and is a level by itself.
    pieces: np.ndarray
    # [spans, 5] its actions and lanes, and where it starts: by position, in a room, and by infoset
    spans: np.ndarray
    levels: np.ndarray  # [levels + 1] the first piece of each
    # [J] pairs, by the piece of their parent: each infoset's index in `expected`, and that
    # parent's in `values`
    children: np.ndarray
    ties: np.ndarray  # pairs: the positions of a sequence and of the one that it is tied to
    pools: np.ndarray  # [pools + 1] bounds in `ties`; each leader is in one pool
    # Whether a room is by position and shared by the threads, as ties need. If not, each thread
    # has its own, for one piece.
    whole: bool
    sign: float  # from the first player's payoffs to this player's
    # The payoff rows of one vector are a sum of terms: an opposing sequence's reach times a vector
    # of payoffs.
    ends: np.ndarray  # [vectors + 1] bounds in `terms`
    terms: np.ndarray  # pairs: the positions of the opposing sequence and of the payoffs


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


def at_infosets(layout: SparseLayout, piece: int, routine: np.ndarray, row: np.ndarray) -> None:
    first, end = span(layout, piece, SPAN)
    run(routine, layout.spans, first, end, 0, 0, row, row)


def inherit(layout: SparseLayout, piece: int, sequences: np.ndarray, reach: np.ndarray) -> None:
    """Each infoset's reach ← that of its parent sequence."""
    for tile in range(*span(layout, piece, TILE)):
        above = gather(sequences, layout.parents, tile * (WIDTH // LANES), WIDTH, LANES)
        store(reach, tile * WIDTH, above)


def pool(layout: SparseLayout, number: int, array: np.ndarray) -> None:
    """Give the tied sequences of one pool the sum of their entries."""
    ties = range(layout.pools[number], layout.pools[number + 1])
    for tie in ties:
        copy, leader = pair(layout.ties, tie)
        store(array, leader, load(array, leader, LANES) + load(array, copy, LANES))
    for tie in ties:
        copy, leader = pair(layout.ties, tie)
        store(array, copy, load(array, leader, LANES))


def paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two indices in one int64, so that one load gets both. Multiplying it multiplies each."""
    return first.astype(np.int64) | second.astype(np.int64) << 32


def pair(pairs: np.ndarray, index: int) -> tuple[int, int]:
    both = item(pairs, index)
    return both & 0xFFFFFFFF, both >> 32


def span(layout: SparseLayout, piece: int, column: int) -> tuple[int, int]:
    return item(layout.pieces, 4 * piece + column), item(layout.pieces, 4 * piece + 4 + column)
