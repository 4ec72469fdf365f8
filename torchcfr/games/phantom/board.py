"""The rules of the phantom games, and how OpenSpiel shows them to a player.

The players take turns to try a cell that they have not tried yet. Each learns only whether the own
try placed a stone or found one of the opponent's. A set of cells is a bit mask, row by row.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

MAX_CELLS, MAX_SAMPLED_CELLS = 9, 12  # of a game that is built, and of one that MCCFR only plays
SIZES = np.array([cells.bit_count() for cells in range(1 << MAX_SAMPLED_CELLS)])  # of each set

# What a player knows of a cell.
UNTRIED, OWN, FOUND = range(3)
STONES = "xo"


@dataclass(frozen=True)
class Board(ABC):
    name: ClassVar[str]  # OpenSpiel's
    versions: ClassVar[tuple[str, str]]  # its names of the classical and the abrupt rules

    rows: int
    columns: int
    abrupt: bool  # a failed try loses the turn; in the classical rules the player tries again
    most_cells: InitVar[int] = MAX_CELLS

    def __post_init__(self, most_cells: int) -> None:
        if not _fits(self.rows, self.columns, most_cells):
            raise ValueError(f"there is no phantom board of {self.rows} by {self.columns} cells")

    @property
    def cells(self) -> int:
        return self.rows * self.columns

    @abstractmethod
    def has_won(self, player: int, stones: set[tuple[int, int]]) -> bool:
        """Whether stones at these (row, column) win."""

    @abstractmethod
    def action_name(self, player: int, cell: int) -> str: ...

    @abstractmethod
    def headers(self, player: int, placed: int, failed: int) -> list[str]:
        """What may stand between the view and the tries in the name of an infoset."""

    @abstractmethod
    def view_features(self, player: int, views: np.ndarray) -> np.ndarray:
        """[n, cells] UNTRIED, OWN or FOUND -> [n, F] the start of the information-state tensor."""

    @cached_property
    def wins(self) -> np.ndarray:
        """[2, sets of cells] whether each player wins with these stones."""
        sets = [
            {divmod(cell, self.columns) for cell in range(self.cells) if stones >> cell & 1}
            for stones in range(1 << self.cells)
        ]
        return np.array([[self.has_won(player, stones) for stones in sets] for player in (0, 1)])

    @cached_property
    def views(self) -> np.ndarray:
        """[views, cells] UNTRIED, OWN or FOUND: the digits of each number in base 3."""
        digits = np.arange(3**self.cells)[:, None] // 3 ** np.arange(self.cells) % 3
        return digits.astype(np.int8)

    def is_over(self, stones: np.ndarray) -> np.ndarray:
        """[2, n] both players' stones -> [n]."""
        full = SIZES[stones[0] | stones[1]] == self.cells
        return self.wins[0, stones[0]] | self.wins[1, stones[1]] | full

    def members(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell of each of the `sets` [n]: the index of its set, and the cell."""
        return self._bits[sets].nonzero()

    @cached_property
    def num_histories(self) -> int:
        """How often a history branches depends only on the counts of stones and failed tries."""
        stones = np.indices((1 << self.cells,) * 2).reshape(2, -1)
        stones = stones[:, stones[0] & stones[1] == 0]
        boards = Counter(zip(*SIZES[stones[:, ~self.is_over(stones)]].tolist(), strict=True))
        # For one order of each player's stones, the histories with each (mover, the mover's
        # stones and failures, the other's stones and failures).
        total, ways = 1, Counter({(0, (0, 0), (0, 0)): 1})
        while ways:
            following: Counter = Counter()
            for (mover, (placed, failed), other), count in ways.items():
                sizes = (other[0], placed) if mover else (placed, other[0])
                if not (orders := boards[sizes] * math.prod(map(math.factorial, sizes))):
                    continue
                total += count * orders * (self.cells - placed - failed)
                following[1 - mover, other, (placed + 1, failed)] += count
                if hidden := other[0] - failed:
                    after = placed, failed + 1
                    key = (1 - mover, other, after) if self.abrupt else (mover, after, other)
                    following[key] += count * hidden
            ways = following
        return total

    @cached_property
    def _bits(self) -> np.ndarray:
        return (np.arange(1 << self.cells)[:, None] >> np.arange(self.cells) & 1).astype(bool)


class TicTacToe(Board):
    name, versions = "phantom_ttt", ("classical", "abrupt")

    def has_won(self, player: int, stones: set[tuple[int, int]]) -> bool:
        return any(
            {(row - down, column - right), (row + down, column + right)} <= stones
            for row, column in stones
            for down, right in ((0, 1), (1, 0), (1, 1), (1, -1))
        )

    def action_name(self, player: int, cell: int) -> str:
        return "{}({},{})".format(STONES[player], *divmod(cell, self.columns))

    def headers(self, player: int, placed: int, failed: int) -> list[str]:
        return [""]

    def view_features(self, player: int, views: np.ndarray) -> np.ndarray:
        empty_nought_cross = (UNTRIED, OWN, FOUND) if player else (UNTRIED, FOUND, OWN)
        return np.concatenate([views == kind for kind in empty_nought_cross], axis=1)


class Hex(Board):
    """The first player joins the top to the bottom, and the second the left to the right."""

    name, versions = "dark_hex", ("cdh", "adh")

    def has_won(self, player: int, stones: set[tuple[int, int]]) -> bool:
        joined = [stone for stone in stones if stone[player] == 0]
        for row, column in joined:  # it grows on the way
            for down, right in ((-1, 0), (-1, 1), (0, 1), (1, 0), (1, -1), (0, -1)):
                if (stone := (row + down, column + right)) in stones and stone not in joined:
                    joined.append(stone)
        return any(stone[player] == (self.rows, self.columns)[player] - 1 for stone in joined)

    def action_name(self, player: int, cell: int) -> str:
        row, column = divmod(cell, self.columns)
        return f"{chr(ord('a') + column)}{row + 1}"

    def headers(self, player: int, placed: int, failed: int) -> list[str]:
        """Both players' tries, counted. In the classical rules the player cannot know that."""
        if self.abrupt:
            return [f"{2 * (placed + failed) + player}\n"]
        return [f"{2 * placed + failed + player + unseen}\n" for unseen in range(placed + 1)]

    def view_features(self, player: int, views: np.ndarray) -> np.ndarray:
        # Of OpenSpiel's nine states of a cell, a view has white (3), empty (4) and black (5).
        states = np.array([4, 3, 5] if player else [4, 5, 3])
        return np.eye(9, dtype=bool)[states[views]].reshape(len(views), 9 * self.cells)


BOARDS = {kind.name: kind for kind in (TicTacToe, Hex)}


def board_of(spiel: Any, most_cells: int = MAX_CELLS) -> Board | None:
    """The board of a `pyspiel.Game`, if these rules model it and each of its parameters."""
    kind = BOARDS.get(spiel.get_type().short_name)
    if kind is None or not type(spiel).__module__.startswith("pyspiel"):
        return None
    others = dict(spiel.get_parameters())
    size, version = others.pop("board_size", 3), others.pop("gameversion", kind.versions[0])
    rows, columns = others.pop("num_rows", size), others.pop("num_cols", size)
    modelled = others.items() <= {("obstype", "reveal-nothing")} and version in kind.versions
    abrupt = version == kind.versions[1]
    fits = modelled and _fits(rows, columns, most_cells)
    return kind(rows, columns, abrupt, most_cells) if fits else None


def _fits(rows: int, columns: int, most_cells: int) -> bool:
    """On a single row or column, OpenSpiel's Hex does not always end."""
    return min(rows, columns) >= 2 and rows * columns <= most_cells
