"""The public tree of rising bids, built by array operations.

Of b bids in a fixed order, the players name higher ones in turn, until one calls. So a public
decision is a set of bids, held as the bits of a *mask*. The decisions with n bids and the same
highest one are a block of player n mod 2, in ascending order. Its actions are the higher bids and
then the call; the first decision has no call.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np

from torchcfr.core.labels import Labels
from torchcfr.games.public.layout import PublicTreeplex

BYTES = 16  # of a public decision: its mask, its parent, and both rows of its call


class Block(NamedTuple):
    """Its three arrays [decisions] are views of those of the whole tree."""

    masks: np.ndarray
    parents: np.ndarray  # the row of the acting player's last bid
    answered: np.ndarray  # the row of the opponent's
    start: int  # its first sequence

    def rows(self, action: int, hands: int) -> np.ndarray:
        first = self.start + action * len(self.masks) * hands
        return np.arange(first, first + len(self.masks) * hands, hands, dtype=np.int32)


class BidTree:
    def __init__(self, bids: int, hands: int) -> None:
        self.masks: list[np.ndarray] = []  # [D] for each player
        self.treeplexes: list[PublicTreeplex] = []
        self.rows = np.empty((2, 2**bids - 1), np.int32)  # [2, T] each player's, at the calls
        self._bids, self._hands = bids, hands
        self._blocks: dict[tuple[int, int], Block] = {}  # by n and highest bid
        # The calls, by the highest bid, the caller and n. The first two tell the matrix.
        keys = [(n, top) for top in range(bids) for p in (0, 1) for n in range(2 - p, top + 2, 2)]
        bounds = np.cumsum([0, *(comb(top, n - 1) for n, top in keys)])
        self._calls = {key: slice(*bounds[k : k + 2]) for k, key in enumerate(keys)}
        self.matrices = list(dict.fromkeys((top, n % 2) for n, top in keys))  # [K] bid and caller
        firsts = [self._calls[2 - caller, top].start for top, caller in self.matrices]
        self.starts = np.array([*firsts, bounds[-1]])  # [K + 1]
        for player in (0, 1):
            self._lay_out(player)
        for n, top in sorted(keys):
            self._fill(n, top)

    def _lay_out(self, player: int) -> None:
        bids, hands = self._bids, self._hands
        masks, parents = (np.zeros(2 ** (bids - 1), np.int32) for _ in range(2))
        shapes, first, start = [], 0, 1
        for n in range(player, bids + 1, 2):
            for top in range(bids - 1, n - 2, -1) if n else [-1]:
                actions, count = (bids - top, comb(top, n - 1)) if n else (bids, 1)
                span = slice(first, first + count)
                answered = (
                    self.rows[1 - player, self._calls[n, top]] if n else np.zeros(1, np.int32)
                )
                self._blocks[n, top] = Block(masks[span], parents[span], answered, start)
                shapes.append((n // 2, actions, count))
                first, start = first + count, start + actions * count * hands
        self.masks.append(masks)
        self.treeplexes.append(PublicTreeplex.of(np.array(shapes), parents, hands))

    def _fill(self, n: int, top: int) -> None:
        """Each decision of a block follows one with n − 1 lower bids, by the bid `top`."""
        block, first = self._blocks[n, top], 0
        for lower in range(n - 2, top) if n > 1 else [-1]:
            before = self._blocks[n - 1, lower]
            span = slice(first, first := first + len(before.masks))
            block.masks[span] = before.masks | 1 << top
            block.parents[span] = before.answered
            block.answered[span] = before.rows(top - lower - 1, self._hands)
        self.rows[n % 2, self._calls[n, top]] = block.rows(self._bids - top - 1, self._hands)


@dataclass(frozen=True, eq=False)
class BidLabels(Labels):
    """Of one player's public decisions: the bids so far, with spaces between them."""

    names: Sequence[str]  # of the bids, and then of the call
    masks: np.ndarray  # [D]
    player: int

    def bids(self, decision: int) -> list[int]:
        mask = int(self.masks[decision])
        return [bid for bid in range(mask.bit_length()) if mask >> bid & 1]

    def name(self, infoset: int) -> str:
        return " ".join(self.names[bid] for bid in self.bids(infoset))

    def actions(self, infoset: int) -> list[str]:
        return [self.names[action] for action in self.action_ids(infoset)]

    def action_ids(self, infoset: int) -> list[int]:
        first = int(self.masks[infoset]).bit_length()
        return list(range(first, len(self.names) - (first == 0)))

    def action_id_rows(self, infosets: slice) -> np.ndarray:
        return np.tile(self.action_ids(infosets.start), (infosets.stop - infosets.start, 1))

    def find(self, name: str) -> list[int]:
        words, known = name.split(), self.names[:-1]
        if len(words) % 2 != self.player or not set(words) <= set(known):
            return []
        bids, count = [known.index(word) for word in words], len(known)
        if bids != sorted(set(bids)):
            return []
        if not bids:
            return [0]
        # Sets of fewer bids come first, then those with a higher top, then the smaller masks.
        n, (*lower, top) = len(bids), bids
        earlier = sum(comb(count, k) for k in range(self.player, n, 2))
        earlier += comb(count, n) - comb(top + 1, n)
        return [earlier + sum(comb(bid, k) for k, bid in enumerate(lower, 1))]

    def matches(self, other: Labels, count: int) -> bool:
        if isinstance(other, BidLabels):
            return (list(self.names), self.player) == (list(other.names), other.player)
        return super().matches(other, count)
