"""Kernels for the folds and showdowns on one board.

All of them share the hands' cards and order of strength, so LANES of them are the lanes of one
sweep over the hands. A hand meets the sum over all the opponent's hands, less the sums over those
that hold either of its cards.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.simd import fill, item, load, store
from torchcfr.engines.fused.holdem.lanes import add_to_rows, rows_to_lanes

# Given their values by `compile_kernel`. Two vectors to a sweep hide the wait for a card's sum.
WIDTH = 8
LANES = 16

# The fields of a hand. Its column counts from the board's first; its twin is the opponent's column
# for the same two cards, or a column of zeros.
COLUMN, HIGH, LOW, STRENGTH, TWIN, NUMBER, FIELDS = range(7)
DECK = 52
# The columns of `PlayerTree.streets`, `decisions` and `boards`.
DECISION, LINE, FOLD, SHOWDOWN, ROW = BEFORE, START, END, SEQUENCE, STRIDE = range(5)
IN_STREET, IN_ALL, HAND = range(3)


class PlayerTree(NamedTuple):
    """What does not change in a solve, for one player. A row is given by its start in `Work`."""

    # [streets + 1, 5] its first decision, line, fold and showdown below, and its first row
    streets: np.ndarray
    # [decisions, 5] the row before, where its rows start and end, its first sequence and stride
    decisions: np.ndarray
    leads_on: np.ndarray  # [rows] whether a decision of this player's or a deal can follow
    entries: np.ndarray  # [lines] the row, on the street before, of each line that enters
    ends: np.ndarray  # [ends] the row at each fold and showdown, in whole groups of LANES
    amounts: np.ndarray  # [ends] `Street.winnings` at a fold, and `stakes` at a showdown
    rakes: np.ndarray  # [ends] `Street.rakes` at a showdown; empty without rake
    boards: np.ndarray  # [boards + 1, 3] its first column in its street and in all; its first hand
    hands: np.ndarray  # [hands, FIELDS] on each board, from the worst to the best
    holders: np.ndarray  # [columns, FIELDS] the same, with one hand for each column
    chances: np.ndarray  # [columns] in that order: the board's chance times the column's hands
    parents: np.ndarray  # [columns + WIDTH] the column on the board before
    locks: np.ndarray  # [S], or empty
    pitch: int  # from one row to the next
    tremble: float


class Work(NamedTuple):
    """One thread's tables, with the rows of one board of each street."""

    reach: np.ndarray  # [2, rows × pitch] of each player
    values: np.ndarray  # [rows × pitch] of the player whose turn it is
    faced: np.ndarray  # [pitch + 1, LANES] the opponent's reach at LANES ends
    won: np.ndarray  # [pitch, LANES] what each column wins at them
    cards: np.ndarray  # [DECK, LANES] the opponent's reach with each card


def settle(
    own: PlayerTree, other: PlayerTree, work: Work, reach: Any, scale: Any, street: int, board: int
) -> None:
    """values ← what each row wins at its ends against the opponent's `reach`, times `scale`."""
    for row in range(*extent(own.streets, street, ROW), own.pitch):
        for column in range(0, columns(own, board), WIDTH):
            store(work.values, row + column, fill(scale, 0.0, WIDTH))
    first, last = extent(own.boards, board, IN_ALL)
    start, stop = extent(other.boards, board, HAND)
    for end in range(*extent(own.streets, street, FOLD), LANES):
        used = WIDTH if own.ends[end + WIDTH] == own.streets[len(own.streets) - 1, ROW] else LANES
        for lane in range(0, used, WIDTH):
            rows, lanes = other.ends[end + lane :], work.faced[lane:]
            for column in range(0, columns(other, board), WIDTH):
                rows_to_lanes(reach, rows, lanes, column, LANES, WIDTH)
        folds, amounts = end < own.streets[street, SHOWDOWN], load(own.amounts, end, LANES)
        if folds:
            total = clear(work)
            for hand in range(start, stop):
                total += count(other, work, hand)
            for hand in range(first, last):
                at = field(own.holders, hand, COLUMN) * LANES
                store(
                    work.won, at, met(own, work, hand, total) * amounts * weight(own, scale, hand)
                )
        else:
            total, rival = clear(work), start
            for hand in range(first, last):
                strength = field(own.holders, hand, STRENGTH)
                while rival < stop and field(other.hands, rival, STRENGTH) < strength:
                    total += count(other, work, rival)
                    rival += 1
                at = field(own.holders, hand, COLUMN) * LANES
                store(work.won, at, unblocked(own, work, hand, total))
            if len(own.rakes):
                rakes = load(own.rakes, end, LANES)
                for rest in range(rival, stop):
                    total += count(other, work, rest)
                for hand in range(first, last):
                    at = field(own.holders, hand, COLUMN) * LANES
                    paid = rakes * met(own, work, hand, total)
                    store(work.won, at, load(work.won, at, LANES) - paid)
            total, rival = clear(work), stop - 1
            for hand in range(last - 1, first - 1, -1):
                strength = field(own.holders, hand, STRENGTH)
                while rival >= start and field(other.hands, rival, STRENGTH) > strength:
                    total += count(other, work, rival)
                    rival -= 1
                at = field(own.holders, hand, COLUMN) * LANES
                lead = load(work.won, at, LANES) - unblocked(own, work, hand, total)
                store(work.won, at, lead * amounts * weight(own, scale, hand))
        for lane in range(0, used, WIDTH):
            rows, lanes = own.ends[end + lane :], work.won[lane:]
            for column in range(0, last - first, WIDTH):
                add_to_rows(work.values, rows, lanes, column, LANES, WIDTH)


def extent(table: np.ndarray, index: int, name: int) -> tuple[int, int]:
    return table[index, name], table[index + 1, name]


def columns(tree: PlayerTree, board: int) -> int:
    return tree.boards[board + 1, IN_ALL] - tree.boards[board, IN_ALL]


def field(hands: np.ndarray, hand: int, name: int) -> int:
    return item(hands, hand * FIELDS + name)


def clear(work: Work) -> np.ndarray:
    zero = fill(work.cards, 0.0, LANES)
    for card in range(DECK):
        store(work.cards, card * LANES, zero)
    return zero


def count(other: PlayerTree, work: Work, hand: int) -> np.ndarray:
    """Add one of the opponent's hands to the sums of its two cards, and return its reach."""
    reach = load(work.faced, field(other.hands, hand, COLUMN) * LANES, LANES)
    high, low = field(other.hands, hand, HIGH) * LANES, field(other.hands, hand, LOW) * LANES
    store(work.cards, high, load(work.cards, high, LANES) + reach)
    store(work.cards, low, load(work.cards, low, LANES) + reach)
    return reach


def unblocked(own: PlayerTree, work: Work, hand: int, total: np.ndarray) -> np.ndarray:
    high, low = field(own.holders, hand, HIGH) * LANES, field(own.holders, hand, LOW) * LANES
    return total - load(work.cards, high, LANES) - load(work.cards, low, LANES)


def met(own: PlayerTree, work: Work, hand: int, total: np.ndarray) -> np.ndarray:
    """`unblocked`, once all hands are counted. The very same hand was taken away twice."""
    same = load(work.faced, field(own.holders, hand, TWIN) * LANES, LANES)
    return unblocked(own, work, hand, total) + same


def weight(own: PlayerTree, scale: np.ndarray, hand: int) -> np.ndarray:
    share = item(scale, field(own.holders, hand, NUMBER))
    return fill(scale, share * item(own.chances, hand), LANES)
