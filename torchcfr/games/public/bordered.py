"""Payoffs whose matrix is that of a game of cards, with a *border* of a few more rows and columns.

A player may have one more block of infosets, whose sequences come right after the empty one. And
any sequence may cost its player a price, paid against one of the other's added sequences or the
empty one. That is all that these games add, so the boards traversal runs them:

    a gadget of re-solving    the opponent first chooses which hands enter, and pays a fee for each
    a locked frequency        the other player sets a price on missing it
    a lock with a weight      each sequence earns a fixed amount against the model

Shapes: H a player's hands in the layout, `...` a batch.
"""

from abc import abstractmethod
from typing import NamedTuple, cast

import numpy as np
from torch import Tensor

from torchcfr.core.payoffs import Payoff, SparsePayoff
from torchcfr.games.public.ranked import FLOOR, RankedPayoff


class Border(NamedTuple):
    """The first three have an item for each player."""

    shares: list[Tensor]  # [..., H] the factor of each hand's reach in the opponent's utilities
    scales: list[Tensor]  # [..., H] the factor of each hand's own utilities
    entries: list[np.ndarray]  # [H] the sequence after which each hand plays
    # A player who pays, and the matrix from that player's sequences to the other's.
    prices: list[tuple[int, SparsePayoff]]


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
    shares, meeting = cast(RankedPayoff, payoff).deal()
    entries = [np.zeros(share.shape[-1], np.int64) for share in shares]
    return Border(shares, [(share + FLOOR) / meeting for share in shares], entries, [])
