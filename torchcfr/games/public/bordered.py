"""Payoffs whose matrix is that of a game of cards, with a *border* of a few more rows and columns.

A player may have one more block of infosets, whose sequences come right after the empty one. And
any sequence may cost its player a price, paid against one of the other's added sequences or the
empty one. That is all that these games add, so the boards traversal runs them:

    a gadget of re-solving    the opponent first chooses which hands enter, and pays a fee for each
    a locked frequency        the other player sets a price on missing it
    a lock with a weight      each sequence earns a fixed amount against the model

Shapes: H a player's hands in the layout, n prices, `...` a batch.
"""

from abc import abstractmethod
from typing import NamedTuple, cast

import numpy as np

from torchcfr.core.payoffs import Payoff
from torchcfr.games.public.ranked import RankedPayoff


class Prices(NamedTuple):
    """One player pays the other Σ amount × x[sequence] × y[against], in sequence forms x and y."""

    sequences: np.ndarray  # [n]
    against: np.ndarray  # [n]
    amounts: np.ndarray  # [..., n]
    rakes: np.ndarray = np.zeros(1)  # [..., n or 1] the part of each that the other does not get

    def plus(self, more: "Prices") -> "Prices":
        def joined(*parts: np.ndarray) -> np.ndarray:
            batch = np.broadcast_shapes(*(own.shape[:-1] for own in parts))
            shapes = [(*batch, len(own.against)) for own in (self, more)]
            return np.concatenate([*map(np.broadcast_to, parts, shapes)], -1)

        return Prices(*map(joined, self, more))

    def times(self, factor: np.ndarray) -> "Prices":
        return self._replace(amounts=factor * self.amounts, rakes=factor * self.rakes)


NO_PRICES = Prices(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


class Border(NamedTuple):
    """Each list has an item for each player."""

    shares: list[np.ndarray]  # [..., H] the factor of each hand's reach in the other's utilities
    scales: list[np.ndarray]  # [..., H] the factor of each hand's own utilities
    entries: list[np.ndarray]  # [H] the sequence after which each hand plays
    prices: list[Prices]  # that the player pays


class BorderedPayoff(Payoff):
    """An operator that is built on another, and has a border if that one is of cards."""

    @property
    def of_cards(self) -> bool:
        return isinstance(self.cards(), RankedPayoff)

    @abstractmethod
    def cards(self) -> Payoff:
        """The `RankedPayoff` inside, if the rest is a border. Otherwise any other operator."""

    @abstractmethod
    def border(self) -> Border:
        """It is called only if it is `of_cards`, on the CPU, and with no gradient."""


def cards_of(payoff: Payoff) -> Payoff:
    return payoff.cards() if isinstance(payoff, BorderedPayoff) else payoff


def border_of(payoff: Payoff) -> Border:
    """That of a plain game of cards has only the deal."""
    if isinstance(payoff, BorderedPayoff):
        return payoff.border()
    shares, scales = cast(RankedPayoff, payoff).shares_and_scales()
    entries = [np.zeros(share.shape[-1], np.int64) for share in shares]
    return Border(shares, scales, entries, [NO_PRICES] * 2)
