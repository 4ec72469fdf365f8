"""Each hand against the other player's hands, in linear time and with exact card removal.

Shapes: B boards, H hands of the player's, G of the opponent's. A sum over the opponent's hands
that a hand can meet is the sum over all, less the sums over those with either of its cards.
"""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchcfr.games.holdem.cards import HOLDS
from torchcfr.games.holdem.layout import Layout

ANY_CARD = 52
STRENGTHS = 1 << 13
LEAST_MET = 1e-9  # of the opponent's reach


def met_by_all(reach: Tensor) -> Tensor:
    """[..., 1326] `Matchups.met` among all hands, on no board; 0 where it is mostly rounding."""
    cards, total = torch.as_tensor(HOLDS).to(reach), reach.sum(-1, keepdim=True)
    found = total - reach @ cards.T @ cards + reach
    return found * (found > total * max(LEAST_MET, 8 * torch.finfo(reach.dtype).eps))


def ranking(layout: Layout, player: int, street: int, boards: slice) -> tuple[np.ndarray, ...]:
    """The opponent's hands in 53 lists by strength: one for each card, and one of all.

    Returns the hands [B, 3 G] of the lists end to end, and [3, 4, B, H] for each hand's three
    lists, where the list starts, the worse hands end, the better ones start and the list ends.
    """
    players, sides = (player, 1 - player), layout.streets[street].sides
    own_strengths, strengths = (sides[p].strengths[boards] for p in players)
    holes = (layout.holes[p] for p in players)
    mine, theirs = (np.vstack([[ANY_CARD] * len(h), h.T]) * STRENGTHS for h in holes)
    keys = (theirs + strengths[:, None]).reshape(len(strengths), -1)
    order = keys.argsort(axis=1, kind="stable")
    bounds = [
        row.searchsorted(np.stack([mine, mine + own, mine + own + 1, mine + STRENGTHS], 1))
        for row, own in zip(np.take_along_axis(keys, order, 1), own_strengths, strict=True)
    ]
    return order % theirs.shape[1], np.stack(bounds, 2)


class Matchups:
    """The index tensors for one player on some boards of one street."""

    def __init__(
        self, layout: Layout, player: int, street: int, boards: slice, device: torch.device
    ) -> None:
        self._device, players = device, (player, 1 - player)
        sides = [layout.streets[street].sides[p] for p in players]
        self._holes = [layout.holes[p] for p in players]
        self._rank = partial(ranking, layout, player, street, boards)
        self._live = [self._index(side.columns[boards]) < side.width for side in sides]
        self._cards = [one_hot(self._index(hole), ANY_CARD).sum(-2) for hole in self._holes]
        self._twins = self._index(layout.twins(player))
        if street == len(layout.streets) - 1:
            _ = self._ranking

    def met(self, reach: Tensor) -> Tensor:
        """[..., B, G] -> [..., B, H] the reach of the hands that share no card with each hand."""
        reach = reach * self._live[1]
        mine, theirs = (own.to(reach.dtype) for own in self._cards)
        # The very same hand has both cards, and so is taken away twice.
        same = pad(reach, (0, 1)).index_select(-1, self._twins)
        return (reach.sum(-1, keepdim=True) - reach @ theirs @ mine.T + same) * self._live[0]

    def beaten(self, reach: Tensor) -> Tensor:
        """[..., B, G] -> [..., B, H] the reach of the worse hands met, less that of the better."""

        def take(values: Tensor, index: Tensor) -> Tensor:
            return values.gather(-1, index.expand(*values.shape[:-1], -1))

        order, bounds = self._ranking
        sums = pad(take(reach * self._live[1], order).cumsum(-1), (1, 0))
        every, first, second = (
            (take(sums, worse) - take(sums, start)) - (take(sums, end) - take(sums, better))
            for start, worse, better, end in bounds
        )
        return (every - first - second) * self._live[0]

    @cached_property
    def _ranking(self) -> tuple[Tensor, ...]:
        return tuple(map(self._index, self._rank()))

    def _index(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, dtype=torch.int64, device=self._device)
