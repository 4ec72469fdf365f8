"""Cards, the hands and boards that are dealt from them, and the symmetries of their suits.

Shapes: N hands that the deck allows, H of them that a player has, B boards, G symmetries.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, compress, permutations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfr.errors import InputError

Suits = tuple[int, ...]  # a symmetry: what each suit becomes
LEAST_MET = 1e-9  # of the opponent's reach


class Boards(NamedTuple):
    """Those of one street, in ascending order. Each is the least of those symmetric to it."""

    cards: np.ndarray  # [B, n] deal by deal, each in ascending order
    parents: np.ndarray  # [B] the board on the street before
    chances: np.ndarray  # [B] given both hands, of this board and those that it stands for
    symmetries: list[tuple[Suits, ...]]  # those that each board leaves


class Deals(NamedTuple):
    """Some of the ways to deal a street's cards, in ascending order."""

    cards: np.ndarray  # [D, n] each in ascending order
    weights: np.ndarray  # [D] how many times as likely each is as if all could come


def met_among(holds: Tensor, reach: Tensor) -> Tensor:
    """`Deck.met` for some hands [..., H], given their columns [blockers, H] of `Deck.holds`."""
    total = reach.sum(-1, keepdim=True)
    # The very same hand has both blockers, and so is taken away twice.
    found = (-(reach @ holds.T) @ holds).add_(total).add_(reach)
    least = total * max(LEAST_MET, 8 * torch.finfo(reach.dtype).eps)
    return found.masked_fill_(found <= least, 0)


@dataclass(frozen=True)
class Deck:
    """A card is a number: by rank, and within a rank by suit.

    >>> leduc = Deck(ranks="JQK", suits="hs", hand_size=1)
    >>> first, second = leduc.deal([], [1], [(0, 1), (1, 0)])
    >>> [*map(leduc.name, second.cards)], second.chances.tolist()
    (['Jh', 'Qh', 'Kh'], [0.5, 0.5, 0.5])
    """

    ranks: str  # a letter for each, from the lowest
    suits: str
    hand_size: int  # the private cards of each player

    def __post_init__(self) -> None:
        if self.hand_size not in (1, 2):
            raise InputError(f"A hand has {self.hand_size} cards. Deal each player one or two.")

    @property
    def size(self) -> int:
        return len(self.ranks) * len(self.suits)

    @property
    def identity(self) -> Suits:
        return tuple(range(len(self.suits)))

    @cached_property
    def card_names(self) -> list[str]:
        return [rank + suit for rank in self.ranks for suit in self.suits]

    @cached_property
    def hand_names(self) -> list[str]:
        return [*map(self.name, self.hands.tolist())]

    def name(self, cards: Iterable[int]) -> str:
        return "".join(self.card_names[card] for card in cards)

    @cached_property
    def hands(self) -> np.ndarray:
        """[N, hand_size] the cards of each hand, the higher one first."""
        if self.hand_size == 1:
            return np.arange(self.size)[:, None]
        return np.stack(np.tril_indices(self.size, -1), axis=1)

    @cached_property
    def blockers(self) -> np.ndarray:
        """[N, 2] two hands can meet unless they share one of these.

        They are the cards. A single card also gets a second number, so that every showdown can
        take each hand for a pair of cards.
        """
        return self.hands if self.hand_size == 2 else self.hands + np.array([0, self.size])

    @cached_property
    def holds(self) -> np.ndarray:
        """[blockers, N] whether each hand has each."""
        return (np.arange(self.blockers.max() + 1)[:, None, None] == self.blockers).any(-1)

    def hand_number(self, cards: np.ndarray | Sequence[int]) -> np.ndarray:
        """[..., hand_size] -> [...]"""
        high, low = np.max(cards, -1), np.min(cards, -1)
        return high if self.hand_size == 1 else high * (high - 1) // 2 + low

    def live(self, hands: np.ndarray, boards: np.ndarray) -> np.ndarray:
        """[B, H] whether each of the `hands` [H] shares no card with each of `boards` [B, n]."""
        free = np.ones((len(boards), self.size), bool)
        free[np.arange(len(boards))[:, None], boards] = False
        return free[:, self.hands[hands, 0]] & free[:, self.hands[hands, -1]]

    def unblocked(self, board: Sequence[int]) -> np.ndarray:
        """[N] whether each hand shares no card with the board."""
        return np.asarray(~self.holds[list(board)].any(0))

    def met(self, reach: Tensor) -> Tensor:
        """[..., N] the `reach` of the hands that each can meet; 0 where it is mostly rounding."""
        return met_among(torch.as_tensor(self.holds).to(reach), reach)

    def recolour(self, suits: Suits) -> tuple[np.ndarray, np.ndarray]:
        """What each card [size] and each hand [N] becomes when suit s turns into suits[s]."""
        if suits not in self._images:
            cards = (np.arange(0, self.size, len(suits))[:, None] + suits).ravel()
            self._images[suits] = cards, self.hand_number(cards[self.hands])
        return self._images[suits]

    @cached_property
    def _images(self) -> dict[Suits, tuple[np.ndarray, np.ndarray]]:
        return {}

    def symmetries(
        self, board: Sequence[int], ranges: Sequence[Tensor], hands: Sequence[np.ndarray]
    ) -> tuple[Suits, ...]:
        """Those that change neither the `board`, nor a player's `hands` [H] or range [..., N]."""

        count = len(self.suits)
        ranks = [{card // count for card in board if card % count == s} for s in range(count)]

        def keeps(suits: Suits) -> bool:
            images = self.recolour(suits)[1]
            return all(
                np.array_equal(np.sort(images[own]), own)
                and torch.equal(weights[..., images[own]], weights[..., own])
                for weights, own in zip(ranges, hands, strict=True)
            )

        _, *exchanges = permutations(self.identity)
        of_board = (suits for suits in exchanges if [ranks[suit] for suit in suits] == ranks)
        return self.identity, *filter(keeps, of_board)

    def num_deals(self, known: int, counts: Sequence[int], hands: int = 2) -> int:
        """The ways to deal `counts` cards in turn, given `known` public ones and so many hands."""
        left = self.size - known - hands * self.hand_size
        return math.prod(math.comb(left - sum(counts[:k]), n) for k, n in enumerate(counts))

    def deal(
        self,
        board: Sequence[int],
        counts: Sequence[int],
        symmetries: Sequence[Suits],
        only: Deals | None = None,
    ) -> list[Boards]:
        """The boards of every street: first `board`, and then with each of `counts` cards more.

        The first deal may be `only` one of some, which the `symmetries` must keep.
        """
        root = np.array([board], np.int64), np.zeros(1, np.int64), np.ones(1), [tuple(symmetries)]
        streets = [Boards(*root)]
        for count in counts:
            before, some = streets[-1], None if streets[1:] else only
            parts = [self._after(before, k, count, some) for k in range(len(before.cards))]
            cards, parents, chances, left = zip(*parts, strict=True)
            arrays = map(np.concatenate, (cards, parents, chances))
            streets.append(Boards._make([*arrays, [one for part in left for one in part]]))
        return streets

    def keys(
        self, dealt: np.ndarray, counts: Sequence[int], symmetries: Sequence[Suits]
    ) -> np.ndarray:
        """[G, B] a number that orders the cards `dealt` [B, n], under each of the `symmetries`.

        The order of the cards within each of the deals of `counts` cards does not matter.
        """
        images = np.stack([self.recolour(suits)[0][dealt] for suits in symmetries])
        for end, count in zip(np.cumsum(counts), counts, strict=True):
            images[..., end - count : end].sort()
        return images @ self.size ** np.arange(dealt.shape[1])[::-1]

    def _after(self, before: Boards, parent: int, count: int, only: Deals | None) -> Boards:
        """The boards that follow one board."""
        known, symmetries = before.cards[parent], before.symmetries[parent]
        left = sorted({*range(self.size)} - {*known.tolist()})
        deals = only.cards if only else np.array([*combinations(left, count)])
        keys, own = (self.keys(deals, [count], some) for some in (symmetries, [self.identity]))
        least = keys.min(0) == own[0]
        fixed = (keys == own).T[least]  # [B, G] whether a symmetry leaves the deal as it is
        copies = len(symmetries) // fixed.sum(1) * (only.weights[least] if only else 1)
        return Boards(
            np.hstack([np.tile(known, (len(fixed), 1)), deals[least]]),
            np.full(len(fixed), parent),
            before.chances[parent] * copies / self.num_deals(len(known), [count]),
            [tuple(compress(symmetries, row)) for row in fixed.tolist()],
        )

    def columns(self, boards: Boards, hands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `columns` and `starts` of a `Side`. Symmetric hands share the first one's column."""
        playable = self.live(hands, boards.cards)
        leads, firsts = playable.copy(), {}  # the first hand of each one's column, by symmetries
        symmetric = [(k, group) for k, group in enumerate(boards.symmetries) if len(group) > 1]
        for board, group in symmetric:
            if group not in firsts:
                least = np.min([self.recolour(suits)[1][hands] for suits in group], 0)
                firsts[group] = hands.searchsorted(least)
            leads[board] &= firsts[group] == np.arange(len(hands))
        starts = np.concatenate([[0], leads.sum(1).cumsum()])
        # In place, since a flop's temporaries would stay in the process's memory.
        columns = leads.astype(np.int32, order="C")
        columns.ravel().cumsum(out=columns.ravel())
        columns -= 1
        for board, group in symmetric:
            columns[board] = columns[board, firsts[group]]
        columns[~playable] = starts[-1]
        return columns, starts
