"""Where each hand's sequences lie in a hold'em game, and where the betting ends.

Shapes: B boards of a street, H hands in a player's range. On each street, a player's sequences
form a table. A *row* is the last thing that the player did: first the lines that enter the street,
which are rows of the street before, and then the player's actions. A *column* is a board and a
hand on it. Of the boards, and of the hands on a board, that differ only by a symmetry of the suits,
one stands for all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchcfr.games.holdem.cards import HANDS


@dataclass(frozen=True, eq=False)
class StreetSide:
    """One player's table on one street."""

    columns: np.ndarray  # [B, H] of each hand; `width` where the board blocks it
    starts: np.ndarray  # [B + 1] each board's first column
    strengths: np.ndarray  # [B, H] higher is better; all 0 before the river
    entries: np.ndarray  # [lines] for each line that enters, its row on the street before
    decisions: np.ndarray  # [decisions, 3] the row before it, its first row, its action count
    offsets: np.ndarray  # [decisions] the sequence of each one's first row and first column
    folds: np.ndarray  # [folds] the row at each fold, by either player
    showdowns: np.ndarray  # [showdowns] the row at each showdown

    @property
    def width(self) -> int:
        return int(self.starts[-1])

    @property
    def height(self) -> int:
        return len(self.entries) + int(self.action_counts.sum())

    @property
    def action_counts(self) -> np.ndarray:
        return self.decisions[:, -1]

    @cached_property
    def holders(self) -> np.ndarray:
        """[width, 2] the board and the first hand of each column."""
        firsts = np.unique(self.columns, return_index=True)[1][: self.width]
        return np.stack(np.divmod(firsts, self.columns.shape[1]), axis=1).astype(np.int16)


@dataclass(frozen=True, eq=False)
class Street:
    boards: np.ndarray  # [B, 3 to 5] cards, in the order dealt
    parents: np.ndarray  # [B] the board on the street before, ascending
    chances: np.ndarray  # [B] given four hole cards, of this board and those that it stands for
    winnings: np.ndarray  # [2, folds] of each player
    # [showdowns] a hand wins stakes × (its result, 1, 0 or −1, less `rakes`). So the winner pays
    # the whole rake, and equal hands pay half each.
    stakes: np.ndarray
    rakes: np.ndarray  # [showdowns], or empty without rake
    sides: tuple[StreetSide, StreetSide]

    def after(self, boards: slice) -> slice:
        """The boards that follow these `boards` of the street before."""
        return slice(*np.searchsorted(self.parents, [boards.start, boards.stop]).tolist())


@dataclass(frozen=True, eq=False)
class Layout:
    hands: tuple[np.ndarray, np.ndarray]  # [H] each player's, ascending, out of the 1,326
    holes: tuple[np.ndarray, np.ndarray]  # [H, 2] their cards
    streets: list[Street]

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Each player's number of sequences."""
        first, second = (
            1 + sum((side.height - len(side.entries)) * side.width for side in self.sides(player))
            for player in (0, 1)
        )
        return first, second

    @cached_property
    def stored(self) -> tuple[np.ndarray, np.ndarray]:
        """[1326] whether each hand is among a player's `hands`."""
        first, second = (np.bincount(own, minlength=len(HANDS)) > 0 for own in self.hands)
        return first, second

    def sides(self, player: int) -> list[StreetSide]:
        return [street.sides[player] for street in self.streets]

    def twins(self, player: int) -> np.ndarray:
        """[H] where the other player has each of this one's hands; that one's H if nowhere."""
        mine, theirs = self.hands[player], self.hands[1 - player]
        places = np.full(len(HANDS), len(theirs))
        places[theirs] = np.arange(len(theirs))
        return places[mine]

    def parent_columns(self, player: int, street: int) -> np.ndarray:
        """[width] the column, on the street before, that each column comes from."""
        boards, hands = self.streets[street].sides[player].holders.T
        before = self.streets[street - 1].sides[player]
        return before.columns[self.streets[street].parents[boards], hands]
