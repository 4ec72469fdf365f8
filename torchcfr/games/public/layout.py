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

Shapes: B boards of a street, H hands of a player's, D decisions and T terminals of a street's
betting, W columns, S sequences.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex


@dataclass(frozen=True, eq=False)
class Side:
    """One player's table on one street."""

    columns: np.ndarray  # [B, H] of each hand; W where the board blocks it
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
        columns, starts, entries = np.arange(hands)[None], np.array([0, hands]), np.zeros(1, int)
        rows = (own.astype(np.int32, copy=False) for own in (parents, terminals))
        return cls(columns, starts, entries, blocks.astype(np.int64).reshape(-1, 3), *rows)

    @property
    def width(self) -> int:
        return int(self.starts[-1])

    @property
    def height(self) -> int:
        return len(self.entries) + int(self.row_counts.sum())

    @property
    def row_counts(self) -> np.ndarray:
        """[blocks]"""
        return self.blocks[:, 1] * self.blocks[:, 2]

    @property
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
            return np.split(firsts, np.cumsum([len(s.blocks) for s in self.sides(player)])[:-1])

        return [offsets(0), offsets(1)]

    def sides(self, player: int) -> list[Side]:
        return [street.sides[player] for street in self.streets]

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
