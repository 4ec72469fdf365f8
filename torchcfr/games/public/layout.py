"""Where the sequences of a public game lie.

Each player holds a private *hand*, and all that follows is public. Play goes in *streets*: public
cards are dealt, and a round of betting follows that is the same on every *board* of those cards.
A game with no such deals, as Liar's Dice, has one street with one board.

On each street, a player's sequences form a table:

- A *row* is the last thing that the player did. First come the lines that enter the street, which
  are rows of the street before, or the empty sequence. Then come the player's actions.
- A *column* is a board and a hand on it. Of the boards, and of the hands on a board, that differ
  only by an exchange of suits, one stands for all.

So each public decision has an infoset for every column, and the sequences of one action lie side by
side. Saved solutions depend on this order.

Tables with a number for each hand on each board are made when they are first read. So a game too
large for one machine can be built on it, and any of its boards read or made a game of their own.

Shapes: B boards of a street, H hands of a player's, D decisions and T terminals of a street's
betting, W columns, S sequences.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Self, TypeVar

import numpy as np

from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex

T = TypeVar("T")
MOST_KEPT = 1 << 22  # hands on all boards, up to which reading one board makes the whole table


@dataclass(frozen=True, eq=False)
class Side:
    """One player's table on one street."""

    find_columns: Callable[[slice], np.ndarray]  # `columns_on`, worked out anew
    starts: np.ndarray  # [B + 1] each board's first column
    entries: np.ndarray  # [lines] for each line that enters, its row on the street before
    # [blocks, 3] the decisions, in blocks as a treeplex has them: the player's decisions before
    # each, their actions, and their number. A block's rows go by action, and then by decision.
    blocks: np.ndarray
    parents: np.ndarray  # [D] the row before each decision
    terminals: np.ndarray  # [T] the row at each

    @classmethod
    def of(cls, hands: int, blocks: np.ndarray, parents: np.ndarray, terminals: np.ndarray) -> Self:
        """That of a first street without symmetry."""
        columns = np.arange(hands)[None].__getitem__
        starts, entries = np.array([0, hands]), np.zeros(1, int)
        rows = (own.astype(np.int32, copy=False) for own in (parents, terminals))
        return cls(columns, starts, entries, blocks.astype(np.int64).reshape(-1, 3), *rows)

    @cached_property
    def columns(self) -> np.ndarray:
        """[B, H] that of each hand; W where the board blocks it."""
        return self.find_columns(slice(0, len(self.starts) - 1))

    def columns_on(self, boards: slice) -> np.ndarray:
        """`columns`, if the street had no other `boards`."""
        if self.width > MOST_KEPT and "columns" not in vars(self):
            return self.find_columns(boards)
        first, end = self.starts[[boards.start, boards.stop]].tolist()
        return self.columns[boards].clip(max=end) - first

    def part(self, boards: slice) -> Self:
        starts = self.starts[boards.start : boards.stop + 1] - self.starts[boards.start]
        return replace(self, find_columns=among(boards, self.find_columns), starts=starts)

    @cached_property
    def width(self) -> int:
        return int(self.starts[-1])

    @property
    def widths(self) -> np.ndarray:
        """[B] the columns on each board."""
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def height(self) -> int:
        return len(self.entries) + int(self.row_counts.sum())

    @cached_property
    def row_counts(self) -> np.ndarray:
        """[blocks]"""
        return self.blocks[:, 1] * self.blocks[:, 2]

    @cached_property
    def first_rows(self) -> np.ndarray:
        """[blocks]"""
        return len(self.entries) + self.row_counts.cumsum() - self.row_counts

    @property
    def copies(self) -> np.ndarray:
        """[W] how many hands on its board each column stands for."""
        return np.bincount(self.columns.ravel())[: self.width]

    def row(self, decisions: np.ndarray | int, actions: np.ndarray | int) -> np.ndarray:
        """That of each of these actions. −1 is a decision's last."""
        _, counts, sizes = self.blocks.T
        block = np.searchsorted(ends := sizes.cumsum(), decisions, side="right")
        within = decisions - (ends - sizes)[block] + actions % counts[block] * sizes[block]
        return self.first_rows[block] + within

    @cached_property
    def representatives(self) -> np.ndarray:
        """[2, W] the board of each column, and the first of its hands."""
        firsts = np.unique(self.columns, return_index=True)[1][: self.width]
        return np.stack(np.divmod(firsts, self.columns.shape[1]), dtype=np.int32)


@dataclass(frozen=True, eq=False)
class Street:
    sides: tuple[Side, Side]
    parents: np.ndarray  # [B] the board on the street before, ascending

    def after(self, boards: slice) -> slice:
        """The boards that follow these `boards` of the street before."""
        return slice(*np.searchsorted(self.parents, [boards.start, boards.stop]).tolist())

    def part(self, boards: slice, above: int) -> Self:
        """With only these `boards`, where the street before begins at its board `above`."""
        first, second = (side.part(boards) for side in self.sides)
        return replace(self, sides=(first, second), parents=self.parents[boards] - above)


def among(boards: slice, find: Callable[[slice], T]) -> Callable[[slice], T]:
    """`find`, for slices that count from the first of these `boards`."""
    return partial(_shifted, find, boards.start)


def _shifted(find: Callable[[slice], T], first: int, boards: slice) -> T:
    return find(slice(first + boards.start, first + boards.stop))


@dataclass(frozen=True, eq=False)
class Layout:
    """The streets of a game. A subclass adds what the terminals pay."""

    streets: Sequence[Street]

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Each player's number of sequences."""
        first, second = (1 + int(self._sizes(player).sum()) for player in (0, 1))
        return first, second

    @cached_property
    def offsets(self) -> list[list[np.ndarray]]:
        """[blocks] by player and street, the first sequence of each block."""

        def offsets(player: int) -> list[np.ndarray]:
            sizes, order = self._sizes(player), self._order(player)
            firsts = (1 + sizes[order].cumsum() - sizes[order])[order.argsort()]
            ends = accumulate(len(side.blocks) for side in self.sides(player))
            return [firsts[start:end] for start, end in pairwise([0, *ends])]

        return [offsets(0), offsets(1)]

    def sides(self, player: int) -> list[Side]:
        return [street.sides[player] for street in self.streets]

    def below(self, deals: slice) -> list[slice]:
        """On each street, the boards that are dealt with these boards of the second."""
        boards = [slice(0, 1), deals]
        for street in self.streets[2:]:
            boards.append(street.after(boards[-1]))
        return boards

    def part(self, deals: slice) -> Self:
        """The first street, and all that follows these boards of the second."""
        boards = self.below(deals)
        later = zip(self.streets[1:], boards[1:], boards, strict=False)
        streets = [street.part(own, above.start) for street, own, above in later]
        return replace(self, streets=[self.streets[0], *streets])

    def treeplex(self, player: int) -> Treeplex:
        blocks = np.concatenate([side.blocks * [1, 1, side.width] for side in self.sides(player)])
        return Treeplex(blocks[self._order(player)], partial(self._parents, player))

    def rows(self, player: int, street: int) -> np.ndarray:
        """[rows, 2] the street of each row's action, counted from 1, and its first sequence.

        Both are 0 for the empty sequence. With `earlier_columns`, a row (s, first) has the
        sequences first + earlier_columns[s].
        """
        side = self.streets[street].sides[player]
        before = self.rows(player, street - 1) if street else np.zeros((1, 2), np.int64)
        within = spans(np.zeros_like(side.row_counts), side.row_counts)
        firsts = self.offsets[player][street].repeat(side.row_counts) + within * side.width
        actions = np.column_stack([np.full_like(firsts, street + 1), firsts])
        return np.vstack([before[side.entries], actions])

    def earlier_columns(self, player: int, street: int) -> np.ndarray:
        """[street + 2, W] 0, and then what each of the street's columns was on every street."""
        boards, hands = self.streets[street].sides[player].representatives
        columns = np.zeros((street + 2, len(hands)), np.int32)
        for level in range(street, -1, -1):
            columns[level + 1] = self.streets[level].sides[player].columns[boards, hands]
            boards = self.streets[level].parents[boards]
        return columns

    def by_sequence(self, player: int, values: Sequence[np.ndarray], empty: int) -> np.ndarray:
        """[S] from `values` [W] for the columns of each street, and one for the empty sequence."""
        sides = zip(self.sides(player), values, strict=True)
        blocks = [(own, count) for side, own in sides for count in side.row_counts]
        return np.concatenate([[empty], *(np.tile(*blocks[k]) for k in self._order(player))])

    def _sizes(self, player: int) -> np.ndarray:
        """The sequences in each block, street by street."""
        return np.concatenate([side.row_counts * side.width for side in self.sides(player)])

    def _order(self, player: int) -> np.ndarray:
        """Those blocks in the order of the treeplex, which goes by depth."""
        depths = np.concatenate([side.blocks[:, 0] for side in self.sides(player)])
        return depths.argsort(kind="stable")

    def _parents(self, player: int) -> np.ndarray:
        blocks = []
        for level, side in enumerate(self.sides(player)):
            streets, firsts = self.rows(player, level)[side.parents].T
            table = firsts[:, None] + self.earlier_columns(player, level)[streets]  # [D, W]
            blocks += np.split(table, side.blocks[:, 2].cumsum())[:-1]
        return np.concatenate([firsts[:0], *(blocks[k].ravel() for k in self._order(player))])
