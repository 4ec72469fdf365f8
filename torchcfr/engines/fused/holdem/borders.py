"""A payoff's `Border` arranged as the kernel reads it.

Shapes: B members, n prices, and M of the opponent's sequences that they are paid against.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.engines.fused.holdem import kernels
from torchcfr.engines.fused.holdem.kernels import PlayerBorder, PlayerTree
from torchcfr.games.public.bordered import Border
from torchcfr.games.public.showdown import RankedLayout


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
        self._trees = [PlayerTree(*tree) for tree in trees]
        self._start = int(self._trees[0].streets[-1, kernels.ROW]) + self._trees[0].pitch
        self._added = np.subtract(game.payoff.shape, layout.shape).tolist()  # sequences
        # The actions and the number of each player's added infosets, and the pitch of their rows.
        self._blocks = [
            (*own.blocks[0, 1:].tolist(),) if added else (0, 1)
            for own, added in zip(game.treeplexes, self._added, strict=True)
        ]
        self._pitches = [infosets + -infosets % width for _, infosets in self._blocks]

        self.trees = tuple(map(self._shifted_tree, (0, 1)))
        self.room = max((1 + self._blocks[p][0]) * self._pitches[p] for p in (0, 1))  # in a table
        self.members = list(zip(*map(self._by_member, (0, 1)), strict=True))

    def _shifted_tree(self, player: int) -> tuple[Any, ...]:
        decisions = self._trees[player].decisions.copy()
        decisions[:, kernels.SEQUENCE] += self._added[player]
        return tuple(self._trees[player]._replace(decisions=decisions))

    def _by_member(self, player: int) -> list[tuple[Any, ...]]:
        """The player's `PlayerBorder` in each member."""
        start, pitch, (actions, infosets) = self._start, self._pitches[player], self._blocks[player]
        span = np.array([[start, start + pitch, actions, 1, infosets, 0, pitch]])
        hands = self._layout.sides(player)[0].representatives[1]
        entries = self._added_places(player, self._border.entries[player][hands])

        sequences, against, prices = self._prices(player)
        boards, places, hands = self._locate(player, sequences)
        shares = np.where(hands < 0, 1, self._rows(self._border.shares[player]).take(hands, 1))
        prices = np.stack([prices, prices / np.where(shares > 0, shares, np.inf)], 1)

        shape = len(self._trees[player].chances), 1 + int(against.max(initial=0))
        groups = boards * shape[1] + against
        order = groups.argsort(kind="stable")
        firsts = np.append(0, np.bincount(groups, minlength=shape[0] * shape[1]).cumsum())
        setters = self._added_places(1 - player, np.arange(shape[1]))
        fixed = start, infosets, span[: min(actions, 1)], entries, setters, firsts, places[order]
        return [tuple(PlayerBorder(*fixed, own.take(order, 1), np.zeros(shape))) for own in prices]

    def _prices(self, player: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[n] the sequences that the player pays at and against, and [B, n] how much."""
        own = [prices for payer, prices in self._border.prices if payer == player]
        none = np.zeros(0, np.int64)
        return (
            np.concatenate([none, *(prices.rows.numpy() for prices in own)]),
            np.concatenate([none, *(prices.columns.numpy() for prices in own)]),
            np.hstack(
                [self._rows(self._border.shares[player])[:, :0]]
                + [self._rows(prices.values) for prices in own]
            ),
        )

    def _locate(self, player: int, sequences: np.ndarray) -> tuple[np.ndarray, ...]:
        """[n] the board, the place and the hand of each. An added one has board 0 and hand −1."""
        tree, added = self._trees[player], self._added[player]
        boards, hands = np.zeros_like(sequences), np.full_like(sequences, -1)
        places, dealt = np.empty(len(sequences), np.int32), sequences > added
        places[~dealt] = self._added_places(player, sequences[~dealt])
        if not dealt.any():
            return boards, places, hands

        order = tree.decisions[:, kernels.SEQUENCE].argsort()
        own, firsts = sequences[dealt] - added, tree.decisions[order, kernels.SEQUENCE]
        numbers = order[firsts.searchsorted(own, "right") - 1]
        first, stride, row = tree.decisions.T[[kernels.SEQUENCE, kernels.STRIDE, kernels.FIRST]]
        actions, columns = np.divmod(own - first[numbers], stride[numbers])
        sides = self._layout.sides(player)
        earlier = np.cumsum([0, *(side.width for side in sides[:-1])])  # columns, by street
        columns += earlier.repeat(np.diff(tree.streets[:, kernels.DECISION]))[numbers]

        starts = tree.boards[:, kernels.IN_ALL]
        boards[dealt] = on = np.arange(len(starts) - 1).repeat(np.diff(starts))[columns]
        places[dealt] = row[numbers] + actions * tree.pitch + columns - starts[on]
        hands[dealt] = np.concatenate([side.representatives[1] for side in sides])[columns]
        return boards, places, hands

    def _added_places(self, player: int, sequences: np.ndarray) -> np.ndarray:
        """Those of added sequences, or of the empty one."""
        actions, infosets = np.divmod(sequences - 1, self._blocks[player][1])
        places = (1 + actions) * self._pitches[player] + infosets
        return self._start + np.where(sequences > 0, places, 0)

    def _rows(self, tensor: Tensor) -> np.ndarray:
        """[B, k] of a tensor [..., k]."""
        return tensor.expand(*self._batch, -1).reshape(math.prod(self._batch), -1).numpy()
