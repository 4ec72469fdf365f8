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

from torchcfr.core.histories import History
from torchcfr.core.labels import Labels
from torchcfr.games.public.game import PublicTree
from torchcfr.games.public.layout import Side
from torchcfr.games.public.matrices import MatrixLayout

BYTES = 16  # for each public decision: its mask, its parent, and both rows of its call


class Block(NamedTuple):
    """The decisions with n bids and one highest bid. The arrays are views of the whole tree's."""

    masks: np.ndarray
    parents: np.ndarray  # the row of the acting player's last bid
    answered: np.ndarray  # the row of the opponent's last bid
    start: int  # its first row

    def rows(self, action: int) -> np.ndarray:
        """[decisions] the rows of the action of that number."""
        first = self.start + action * len(self.masks)
        return np.arange(first, first + len(self.masks), dtype=np.int32)


class BidTree(PublicTree):
    """The tree of bids. A node is a mask, and a terminal also has a bit for the call."""

    def __init__(self, names: Sequence[str], hands: int) -> None:
        """`names` are those of the bids, and then of the call."""
        self._bids = bids = len(names) - 1
        self.names, self.inner = names, range(2**bids)
        # The calls, by the highest bid, the caller and n. The first two tell the matrix.
        keys = [(n, top) for top in range(bids) for p in (0, 1) for n in range(2 - p, top + 2, 2)]
        bounds = np.cumsum([0, *(comb(top, n - 1) for n, top in keys)])
        calls = {key: slice(*bounds[k : k + 2]) for k, key in enumerate(keys)}
        self.matrices = list(dict.fromkeys((top, n % 2) for n, top in keys))  # [K] bid and caller
        starts = np.array([*(calls[2 - p, top].start for top, p in self.matrices), bounds[-1]])

        terminals = np.empty((2, 2**bids - 1), np.int32)  # each player's rows at the calls
        masks, parents = (np.zeros((2, 2 ** (bids - 1)), np.int32) for _ in range(2))
        blocks: dict[tuple[int, int], Block] = {}  # by n and the highest bid
        sides = []
        for player in (0, 1):
            shapes, first, start = [], 0, 1
            for n in range(player, bids + 1, 2):
                for top in range(bids - 1, n - 2, -1) if n else [-1]:
                    actions, count = (bids - top, comb(top, n - 1)) if n else (bids, 1)
                    span = player, slice(first, first + count)
                    answered = terminals[1 - player, calls[n, top]] if n else np.zeros(1, np.int32)
                    blocks[n, top] = Block(masks[span], parents[span], answered, start)
                    shapes.append((n // 2, actions, count))
                    first, start = first + count, start + actions * count
            sides.append((np.array(shapes), parents[player], terminals[player]))
        for n, top in sorted(keys):
            _fill(blocks, n, top)
            terminals[n % 2, calls[n, top]] = blocks[n, top].rows(bids - top - 1)

        factors = np.outer([1, 0], range(len(self.matrices)))  # all have the one table of weights
        self.layout = MatrixLayout.of([Side.of(hands, *own) for own in sides], starts, factors)
        self.labels = [BidLabels(names, masks[player], player) for player in (0, 1)]

    def history(self, node: int) -> History:
        return tuple(self.names[action] for action in _bits(node))

    def player(self, node: int) -> int | None:
        return None if node >> self._bids else node.bit_count() % 2

    def parent(self, node: int) -> int:
        return node ^ 1 << node.bit_length() - 1

    def children(self, node: int) -> list[int]:
        return [node | 1 << action for action in range(node.bit_length(), self._bids + (node > 0))]

    def decision(self, node: int) -> int:
        return _decision(_bits(node), self._bids)

    def node_of(self, player: int, decision: int) -> int:
        return int(self.labels[player].masks[decision])

    def matrix(self, terminal: int) -> int:
        called = self.parent(terminal)
        return self.matrices.index((called.bit_length() - 1, called.bit_count() % 2))

    def below(self, node: int, leaves: Sequence[int]) -> tuple[list[np.ndarray], np.ndarray]:
        decisions, terminals = [], []
        for player, labels in enumerate(self.labels):
            own = np.flatnonzero(_at_or_after(labels.masks, node))
            for leaf in leaves:
                own = own[~_at_or_after(labels.masks[own], leaf)]
            decisions.append(own)
            # After a bid, the last action is the call, which is the only way to end.
            side = self.layout.side(player)
            is_call = np.zeros(side.height, bool)
            is_call[side.row(own[labels.masks[own] > 0], -1)] = True
            terminals.append(np.flatnonzero(is_call[side.terminals]))
        return decisions, np.concatenate(terminals)


@dataclass(frozen=True, eq=False)
class BidLabels(Labels):
    """The names of one player's public decisions: the bids so far, with spaces between them."""

    names: Sequence[str]  # of the bids, and then of the call
    masks: np.ndarray  # [D]
    player: int

    def bids(self, decision: int) -> list[int]:
        return _bits(int(self.masks[decision]))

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
        bids = [known.index(word) for word in words]
        return [_decision(bids, len(known))] if bids == sorted(set(bids)) else []

    def matches(self, other: Labels, count: int) -> bool:
        if isinstance(other, BidLabels):
            return (list(self.names), self.player) == (list(other.names), other.player)
        return super().matches(other, count)


def _fill(blocks: dict[tuple[int, int], Block], n: int, top: int) -> None:
    """Fill in the block of n bids up to `top`, from those of n − 1 lower bids."""
    block, first = blocks[n, top], 0
    for lower in range(n - 2, top) if n > 1 else [-1]:
        before = blocks[n - 1, lower]
        span = slice(first, first := first + len(before.masks))
        block.masks[span] = before.masks | 1 << top
        block.parents[span] = before.answered
        block.answered[span] = before.rows(top - lower - 1)


def _decision(bids: list[int], count: int) -> int:
    """The number of the decision after these rising `bids`, out of `count`."""
    if not bids:
        return 0
    # Sets of fewer bids come first, then those with a higher top, then the smaller masks.
    n, (*lower, top) = len(bids), bids
    earlier = sum(comb(count, k) for k in range(n % 2, n, 2)) + comb(count, n) - comb(top + 1, n)
    return earlier + sum(comb(bid, k) for k, bid in enumerate(lower, 1))


def _bits(mask: int) -> list[int]:
    return [bit for bit in range(mask.bit_length()) if mask >> bit & 1]


def _at_or_after(masks: np.ndarray, node: int) -> np.ndarray:
    """Whether each of the `masks` is `node` or comes after it."""
    return masks & (1 << node.bit_length()) - 1 == node
