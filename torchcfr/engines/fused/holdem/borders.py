"""A payoff's `Border` arranged as the kernel reads it.

Shapes: n prices.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchcfr.core.game import Game
from torchcfr.engines.fused.holdem import kernels
from torchcfr.engines.fused.holdem.kernels import PlayerBorder, PlayerTree
from torchcfr.games.public.bordered import Border
from torchcfr.games.public.showdown import RankedLayout


class Block(NamedTuple):
    """A player's added infosets in a table: a row before them, and then one for each action."""

    start: int
    actions: int  # 0 if the player has none
    infosets: int
    pitch: int

    @property
    def sequences(self) -> int:
        return self.actions * self.infosets

    def decisions(self) -> np.ndarray:
        """[0 or 1, 7] as a `PlayerTree` has them."""
        span = self.start, self.start + self.pitch, self.actions, 1, self.infosets, 0, self.pitch
        return np.array([span])[: min(self.actions, 1)]

    def places(self, sequences: np.ndarray) -> np.ndarray:
        """Those of some of its sequences, or of the empty one."""
        actions, infosets = np.divmod(sequences - 1, self.infosets)
        return self.start + np.where(sequences > 0, (1 + actions) * self.pitch + infosets, 0)


class Borders:
    """Both players'. `trees` are those of the `layout`, for vectors of this `width`."""

    def __init__(
        self,
        game: Game,
        batch: tuple[int, ...],
        border: Border,
        layout: RankedLayout,
        trees: Sequence[Any],
        width: int,
    ) -> None:
        self._batch, self._border, self._layout = batch, border, layout
        self._blocks: list[Block] = []
        self._trees: list[PlayerTree] = []
        for treeplex, size, fields in zip(game.treeplexes, layout.shape, trees, strict=True):
            tree, added = PlayerTree(*fields), treeplex.num_sequences - size
            actions, infosets = treeplex.blocks[0, 1:].tolist() if added else (0, 1)
            start = int(tree.streets[-1, kernels.ROW]) + tree.pitch
            self._blocks.append(Block(start, actions, infosets, infosets + -infosets % width))
            decisions = tree.decisions.copy()
            decisions[:, kernels.SEQUENCE] += added
            self._trees.append(tree._replace(decisions=decisions))

        self.trees = tuple(map(tuple, self._trees))  # in place of those that were given
        self.room = max((1 + own.actions) * own.pitch for own in self._blocks)  # in each table
        self.members = list(zip(*map(self._by_member, (0, 1)), strict=True))

    def _by_member(self, player: int) -> list[tuple[Any, ...]]:
        """The player's `PlayerBorder` in each member."""
        block, tree, border = self._blocks[player], self._trees[player], self._border
        sequences, against, amounts, rakes = border.prices[player]
        boards, places = np.zeros_like(sequences), np.empty(len(sequences), np.int32)
        prices = np.empty((*self._batch, 2, len(sequences)), tree.chances.dtype)
        prices[...], dealt = amounts[..., None, :], sequences > block.sequences
        prices[..., 1, :] -= rakes
        places[~dealt] = block.places(sequences[~dealt])  # these count as on the first board
        if dealt.any():
            boards[dealt], places[dealt], hands = self._locate(player, sequences[dealt])
            shares, least = border.shares[player], np.finfo(prices.dtype).tiny ** 0.5
            prices[..., 1, dealt] /= np.where(shares > least, shares, np.inf).take(hands, -1)

        opposing = self._blocks[1 - player]
        order = (groups := boards * (1 + opposing.sequences) + against).argsort(kind="stable")
        firsts = np.flatnonzero(np.diff(groups[order], prepend=-1))
        first_hands = self._layout.sides(player)[0].representatives[1]
        shared: dict[str, Any] = {
            "start": block.start,
            "infosets": block.infosets,
            "decisions": block.decisions(),
            "entries": block.places(border.entries[player][first_hands]),
            "groups": boards[order[firsts]].searchsorted(np.arange(len(tree.boards))),
            "against": opposing.places(against[order[firsts]]),
            "firsts": np.append(firsts, len(order)),
            "places": places[order],
        }
        members = prices.take(order, -1).reshape(math.prod(self._batch), 2, len(order))
        return [
            tuple(PlayerBorder(**shared, prices=own, paid=np.zeros(len(firsts)))) for own in members
        ]

    def _locate(self, player: int, sequences: np.ndarray) -> tuple[np.ndarray, ...]:
        """[n] the board, the place and the hand of each of some sequences after the deal."""
        tree, sides = self._trees[player], self._layout.sides(player)
        firsts, strides, rows = tree.decisions.T[[kernels.SEQUENCE, kernels.STRIDE, kernels.FIRST]]
        order = firsts.argsort()
        decisions = order[firsts[order].searchsorted(sequences, "right") - 1]
        actions, columns = np.divmod(sequences - firsts[decisions], strides[decisions])
        # From here on, columns count through all streets.
        earlier = np.cumsum([0, *(side.width for side in sides[:-1])])
        columns += earlier.repeat(np.diff(tree.streets[:, kernels.DECISION]))[decisions]
        starts = tree.boards[:, kernels.IN_ALL]
        boards = np.arange(len(starts) - 1).repeat(np.diff(starts))[columns]
        places = rows[decisions] + actions * tree.pitch + columns - starts[boards]
        return boards, places, np.concatenate([side.representatives[1] for side in sides])[columns]
