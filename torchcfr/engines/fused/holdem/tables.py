"""The tables that the hold'em kernels work on.

Shapes: a table in *rows* is [rows, pitch], with a column for each hand. One in *lanes* is
[lines / WIDTH, pitch, WIDTH], for the lines that enter a street.
"""

from typing import NamedTuple

import numpy as np

from torchcfr._util.kernels.simd import item

# The fields of a hand. Its column counts from the board's first; its twin is the opponent's column
# for the same two cards, or a column of zeros.
COLUMN, HIGH, LOW, STRENGTH, TWIN, NUMBER, FIELDS = range(7)
DECK = 52
# The columns of `PlayerTree.streets`, `decisions` and `boards`.
DECISION, LINE, FOLD, SHOWDOWN, ROW = range(5)
BEFORE, FIRST, ACTIONS, SEQUENCE, STRIDE, ONWARD, PITCH = range(7)
IN_STREET, IN_ALL, HAND, HOLDER = range(4)


class PlayerTree(NamedTuple):
    """What does not change in a solve, for one player. A row is given by its start in `Work`."""

    # [streets + 1, 5] its first decision, line, fold, showdown and row
    streets: np.ndarray
    # [decisions, 7] the row before, its first row, its actions, its first sequence, the stride of
    # its sequences, the first action that a decision of this player's or a deal can follow, and the
    # pitch. They are the spans of the routines.
    decisions: np.ndarray
    entries: np.ndarray  # [lines] the row, on the street before, of each, in whole groups of WIDTH
    ends: np.ndarray  # [ends] the row at each fold and showdown, in whole groups of WIDTH
    amounts: np.ndarray  # [ends] `Street.winnings` at a fold, and `stakes` at a showdown
    rakes: np.ndarray  # [ends] `Street.rakes` at a showdown; empty without rake
    # [boards + 1, 4] its first column in its street and in all; its first hand and holder
    boards: np.ndarray
    # [hands, FIELDS] on each board, from the worst to the best. *Holders* are one for each column
    hands: np.ndarray
    copies: np.ndarray  # [columns] how many hands each holder stands for
    chances: np.ndarray  # [boards]
    parents: np.ndarray  # [columns + WIDTH] the column on the board before, times WIDTH
    pitch: int  # from one row to the next


class Work(NamedTuple):
    """One thread's tables, with the rows of one board of each street."""

    reach: np.ndarray  # [2, rows × pitch] of each player
    # [inputs, rows × pitch] the values of the player whose turn it is, and then any other input of
    # its update that comes from below
    values: np.ndarray
    entering: np.ndarray  # [2, lanes] each player's reach at the lines that enter each street
    leaving: np.ndarray  # [inputs, lanes] those of the lines that enter a third street
    weights: np.ndarray  # [pitch] the factor of each holder's values
    faced: np.ndarray  # [columns + 1, LANES] the opponent's reach at LANES ends
    won: np.ndarray  # [pitch, LANES] what each column wins at them
    cards: np.ndarray  # [DECK, LANES] the opponent's reach with each card


def extent(table: np.ndarray, index: int, name: int) -> tuple[int, int]:
    return table[index, name], table[index + 1, name]


def columns(tree: PlayerTree, board: int) -> int:
    return tree.boards[board + 1, IN_ALL] - tree.boards[board, IN_ALL]


def holders_on(tree: PlayerTree, board: int) -> slice:
    """Their rows of `hands`."""
    first = tree.boards[board, HOLDER]
    return slice(first, first + columns(tree, board))


def field(hands: np.ndarray, hand: int, name: int) -> int:
    return item(hands, hand * FIELDS + name)
