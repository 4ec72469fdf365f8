"""All that a player of a phantom game knows, as one number, and the rules on such numbers.

From its lowest bit, a *code* has the cells tried, the own stones, each try as its cell + 1 in four
bits, and the player. Saved runs hold codes, so this layout must not change.
The functions take arrays, and in a kernel single numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfr.games.phantom.board import FOUND, MAX_CELLS, OWN, SIZES, UNTRIED, Board

CELLS = (1 << MAX_CELLS) - 1
STONES_AT, TRIES_AT, PLAYER_AT = MAX_CELLS, 2 * MAX_CELLS, 6 * MAX_CELLS


class Tables(NamedTuple):
    """A board as kernels take it. OpenSpiel's tensor is the view, and then a bit for each try."""

    cells: int
    abrupt: bool
    wins: np.ndarray  # as `Board.wins`
    columns: np.ndarray  # [2, cells, 3] each player's feature for what is known of a cell
    view_width: int
    empty: np.ndarray  # [F] the features before any try

    @classmethod
    def of(cls, board: Board) -> "Tables":
        views = np.array([UNTRIED, OWN, FOUND])[:, None].repeat(board.cells, 1)
        # Cell c has the c-th feature that is set when all cells are alike.
        bits = np.array([board.view_features(player, views) for player in (0, 1)])
        columns = bits.nonzero()[2].reshape(2, 3, -1).transpose(0, 2, 1).copy()
        empty = np.pad(bits[0, 0], (0, board.cells**2)).astype(np.float32)
        return cls(board.cells, bool(board.abrupt), board.wins, columns, bits.shape[2], empty)

    @property
    def num_features(self) -> int:
        return len(self.empty)


def player_of(code: Any) -> Any:
    return code >> PLAYER_AT


def stones_of(code: Any) -> Any:
    return code >> STONES_AT & CELLS


def after(code: Any, cell: Any, placed: Any) -> Any:
    """The code after a try of `cell` that `placed` a stone, or did not."""
    step = cell + 1 << TRIES_AT + 4 * SIZES[code & CELLS]
    return code | 1 << cell | placed * (1 << cell) << STONES_AT | step


def move(tables: Tables, mover: Any, other: Any, cell: Any) -> tuple[Any, Any]:
    """The codes of the player to move and of the other, after a try."""
    placed = stones_of(other) >> cell & 1 == 0
    mover = after(mover, cell, placed)
    swap = (mover ^ other) * (placed | tables.abrupt)
    return mover ^ swap, other ^ swap


def has_won(tables: Tables, code: Any) -> Any:
    return tables.wins[player_of(code), stones_of(code)]


def is_over(tables: Tables, mover: Any, other: Any) -> Any:
    """A stone passes the turn, so only the other can have won."""
    return has_won(tables, other) | (SIZES[stones_of(mover | other)] == tables.cells)


def outcome(tables: Tables, other: Any) -> Any:
    """When it is over: 0 if the first player has won, 1 after a draw, and 2 after a loss."""
    return 1 + has_won(tables, other) * (2 * player_of(other) - 1)
