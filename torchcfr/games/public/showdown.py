"""Terminals at which the stronger hand wins: each hand against a range, in linear time.

A sum over the opponent's hands that a hand can meet is the sum over all, less the sums over those
with either of its blockers. Shapes are those of `layout.py`, with G hands of the opponent's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.devices import in_best_precision
from torchcfr.games.public.deck import Deck, Suits
from torchcfr.games.public.layout import MOST_KEPT, Layout, Street, among

Strengths = tuple[np.ndarray, np.ndarray]  # [B, H] of each player's hands: from 0, in int16


@dataclass(frozen=True, eq=False)
class RankedStreet(Street):
    """Its terminals are its folds, and then its showdowns."""

    boards: np.ndarray  # [B, n] the cards
    chances: np.ndarray  # [B] given both hands, of this board and those that it stands for
    copies: np.ndarray  # [B] how many boards each stands for
    find_strengths: Callable[[slice], Strengths]  # on some boards
    winnings: np.ndarray  # [2, folds] of each player
    # [2, showdowns] a player wins stake × (the result less the rake). So the winner pays the whole
    # rake, and equal hands pay half each. The result is −1 for a loss, 0 for a tie and the gain for
    # a win. That is 1 in chips, and less in a tournament, where chips won are worth less.
    stakes: np.ndarray
    rakes: np.ndarray
    gains: np.ndarray

    @property
    def is_even(self) -> bool:
        """Whether a showdown pays just the stake, to the better hand."""
        return not self.rakes.any() and bool((self.gains == 1).all())

    @cached_property
    def strengths(self) -> Strengths:
        return self.find_strengths(slice(0, len(self.boards)))

    def strengths_on(self, boards: slice) -> Strengths:
        if self.sides[0].width > MOST_KEPT and "strengths" not in vars(self):
            return self.find_strengths(boards)
        return self.strengths[0][boards], self.strengths[1][boards]

    def part(self, boards: slice, above: int) -> Self:
        street = replace(self, boards=self.boards[boards], chances=self.chances[boards])
        find = among(boards, self.find_strengths)
        street = replace(street, copies=self.copies[boards], find_strengths=find)
        return Street.part(street, boards, above)

    def mirrored(self) -> Self:
        """The street on which each player wins what the other loses on this one."""
        gains = np.where(self.gains == 0, 1e-20, self.gains)[::-1]  # so that each has an inverse
        street = replace(self, winnings=-self.winnings[::-1], stakes=self.stakes[::-1] * gains)
        return replace(street, rakes=-self.rakes[::-1] / gains, gains=1 / gains)

    @property
    def num_folds(self) -> int:
        return self.winnings.shape[1]

    def folds(self, player: int) -> np.ndarray:
        """The player's row at each fold, by either player."""
        return self.sides[player].terminals[: self.num_folds]

    def showdowns(self, player: int) -> np.ndarray:
        return self.sides[player].terminals[self.num_folds :]


class Dealer(NamedTuple):
    """Which hands can meet, in NumPy's arrays or in tensors. Each list has both players'."""

    hands: list[Any]  # [H] out of the deck's
    blockers: list[Any]  # [2, H]
    twice: Any  # [2 G] the second player's hands, once for each of their blockers
    twins: Any  # [H] where the second player has each of the first's hands, if `shared`
    shared: Any  # [H]
    matchups: Any  # [H, G] the weight with which two hands meet, or None if the blockers say it
    num_blockers: int

    def deal(self, ranges: Sequence[Any], take: Any, sum_into: Any) -> tuple[list[Any], Any]:
        """`RankedPayoff.deal`, with the functions of `_util/indexing.py` or their like in NumPy."""

        def total(values: Any) -> Any:
            return values.sum(-1)[..., None]

        shares = first, second = [own / total(own) for own in map(take, ranges, self.hands)]
        if self.matchups is not None:
            return shares, total(first * (second @ self.matchups.T))
        # As in `Showdown.met`, whose matrices of cards would outweigh a small river's state.
        (high, low), theirs = self.blockers
        by_card = sum_into(self.num_blockers, theirs.ravel(), take(second, self.twice))
        met = total(second) - (take(by_card, high) + take(by_card, low))
        return shares, total(first * (met + take(second, self.twins) * self.shared))


@dataclass(frozen=True, eq=False)
class RankedLayout(Layout):
    """The layout of a game of cards. Each of its blocks is a single decision."""

    streets: Sequence[RankedStreet]
    deck: Deck
    hands: tuple[np.ndarray, np.ndarray]  # [H] each player's, ascending, out of the deck's
    symmetries: tuple[Suits, ...]
    # [2, N, N] if given, they settle the first street, whose showdowns may then have cards to come:
    # the weight with which two hands meet, and the part of it in which the first of them wins.
    matchups: np.ndarray | None = None

    @cached_property
    def zero_sum(self) -> bool:
        return not any(
            street.winnings.sum(0).any() or not street.is_even or np.diff(street.stakes.T).any()
            for street in self.streets
        )

    @cached_property
    def stored(self) -> tuple[np.ndarray, np.ndarray]:
        """[N] whether each of the deck's hands is among a player's `hands`."""
        first, second = (np.bincount(own, minlength=len(self.deck.hands)) > 0 for own in self.hands)
        return first, second

    @cached_property
    def dealer(self) -> Dealer:
        hands, twins, count = [*self.hands], self.twins(0), len(self.hands[1])
        blockers = [self.blockers(player).T.copy() for player in (0, 1)]
        twice, shared = np.arange(2 * count) % count, twins < count
        twins[~shared] = 0
        matchups = None if self.matchups is None else self.matchups[0][np.ix_(*hands)]
        return Dealer(hands, blockers, twice, twins, shared, matchups, len(self.deck.holds))

    def showdown(self, player: int, street: int, boards: slice, device: torch.device) -> "Showdown":
        listed = street == 0 and self.matchups is not None
        return (Matchups if listed else Showdown)(self, player, street, boards, device)

    def met(self, street: int, reach: Tensor) -> Tensor:
        """`Deck.met` on a street, with the weights of any `matchups`."""
        if street or self.matchups is None:
            return self.deck.met(reach)
        return reach @ in_best_precision(self.matchups[0], reach.device).to(reach.dtype)

    def outcomes(self, player: int) -> np.ndarray:
        """[3, H, G] the `matchups` of the player's hands: their weight, the wins and the losses."""
        assert self.matchups is not None
        (met, won), pairs = self.matchups, np.ix_(self.hands[player], self.hands[1 - player])
        return np.stack([met[pairs], won[pairs], won.T[pairs]])

    def blockers(self, player: int) -> np.ndarray:
        """[H, 2]"""
        return self.deck.blockers[self.hands[player]]

    def twins(self, player: int) -> np.ndarray:
        """[H] where the other player has each of this one's hands; G if nowhere."""
        mine, theirs = self.hands[player], self.hands[1 - player]
        places = np.full(len(self.deck.hands), len(theirs))
        places[theirs] = np.arange(len(theirs))
        return places[mine]

    def deal_sizes(self, street: int) -> list[int]:
        """The cards in each deal from the root to the street."""
        return np.diff([one.boards.shape[1] for one in self.streets[: street + 1]]).tolist()

    def find_boards(self, street: int, boards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[B] the stored board for each of `boards` [B, n], and the symmetry that leads to it."""
        known, sizes = self.streets[0].boards.shape[1], self.deal_sizes(street)
        keys = self.deck.keys(boards[:, known:], sizes, self.symmetries)
        return np.searchsorted(self._keys[street], keys.min(0)), keys.argmin(0)

    @cached_property
    def _keys(self) -> list[np.ndarray]:
        known, deck = self.streets[0].boards.shape[1], self.deck
        return [
            deck.keys(street.boards[:, known:], self.deal_sizes(level), [deck.identity])[0]
            for level, street in enumerate(self.streets)
        ]

    def sequence_hands(self, player: int) -> np.ndarray:
        """[S] the hand of each sequence, out of the deck's; 0 for the empty one."""
        hands = [self.hands[player][side.representatives[1]] for side in self.sides(player)]
        return self.by_sequence(player, hands, 0)

    def multiplicities(self, player: int) -> np.ndarray:
        """[S] how many sequences each stored one stands for."""
        sides = zip(self.streets, self.sides(player), strict=True)
        counts = [side.copies * street.copies[side.representatives[0]] for street, side in sides]
        return self.by_sequence(player, counts, 1)

    def ranking(
        self, player: int, street: int, boards: slice, device: torch.device
    ) -> tuple[Tensor, Tensor]:
        """The opponent's hands in lists by strength: one for each blocker, and one of all.

        Returns the hands [B, 3 G] of the lists end to end, and [3, 4, B, H] for each hand's three
        lists, where the list starts, the worse hands end, the better ones start and the list ends.
        """
        players, step, everyone = (player, 1 - player), 1 << 15, len(self.deck.holds)
        tensor = partial(torch.tensor, dtype=torch.int32, device=device)
        both = self.streets[street].strengths_on(boards)
        own, strengths = (tensor(both[p])[:, None] for p in players)
        blockers = map(self.blockers, players)
        mine, theirs = (tensor(np.vstack([[everyone] * len(b), b.T]) * step) for b in blockers)
        keys, order = (theirs + strengths).flatten(1).sort(stable=True)
        sought = torch.stack(
            torch.broadcast_tensors(mine, mine + own, mine + own + 1, mine + step), 2
        )
        bounds = torch.searchsorted(keys, sought.flatten(1)).view(sought.shape)
        return order % theirs.shape[1], bounds.movedim(0, 2)


class Showdown:
    """One player's hands against the opponent's reach, on some boards of one street."""

    def __init__(
        self, layout: RankedLayout, player: int, street: int, boards: slice, device: torch.device
    ) -> None:
        self._device, players = device, (player, 1 - player)
        sides = [layout.streets[street].sides[p] for p in players]
        self._rank = partial(layout.ranking, player, street, boards, device)
        widths = [int(side.starts[boards.stop] - side.starts[boards.start]) for side in sides]
        self._live = [self._index(sides[k].columns_on(boards)) < widths[k] for k in (0, 1)]
        self._holds = [self._index(layout.deck.holds.T[layout.hands[p]]) for p in players]
        self._twins = self._index(layout.twins(player))
        if layout.streets[street].stakes.size:  # now, since a tensor that is kept must be plain
            _ = self._ranking

    def met(self, reach: Tensor) -> Tensor:
        """[..., B, G] -> [..., B, H] the reach of the hands that share no card with each hand."""
        reach = reach * self._live[1]
        mine, theirs = (own.to(reach.dtype) for own in self._holds)
        # The very same hand has both blockers, and so is taken away twice.
        same = pad(reach, (0, 1)).index_select(-1, self._twins)
        return (reach.sum(-1, keepdim=True) - reach @ theirs @ mine.T + same) * self._live[0]

    def beaten(self, reach: Tensor, gains: Tensor | None = None) -> Tensor:
        """[..., B, G] -> [..., B, H] the reach of the worse hands met, less that of the better.

        The worse ones count `gains` [..., 1, 1] times.
        """

        def gained(worse: Tensor) -> Tensor:
            return worse if gains is None else gains * worse

        def take(values: Tensor, index: Tensor) -> Tensor:
            return values.gather(-1, index.expand(*values.shape[:-1], -1))

        order, bounds = self._ranking
        sums = pad(take(reach * self._live[1], order).cumsum(-1), (1, 0))
        every, first, second = (
            gained(take(sums, worse) - take(sums, start)) - (take(sums, end) - take(sums, better))
            for start, worse, better, end in bounds
        )
        return (every - first - second) * self._live[0]

    @cached_property
    def _ranking(self) -> tuple[Tensor, ...]:
        return tuple(own.contiguous() for own in self._rank())

    def _index(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, dtype=torch.int64, device=self._device)


class Matchups(Showdown):
    """A first street whose results are listed for each pair of hands."""

    def __init__(
        self, layout: RankedLayout, player: int, street: int, boards: slice, device: torch.device
    ) -> None:
        self._met, self._won, self._lost = in_best_precision(layout.outcomes(player), device).mT

    def met(self, reach: Tensor) -> Tensor:
        return reach @ self._met.to(reach.dtype)

    def beaten(self, reach: Tensor, gains: Tensor | None = None) -> Tensor:
        won, lost = (reach @ own.to(reach.dtype) for own in (self._won, self._lost))
        return (won if gains is None else gains * won) - lost
