"""The strength of poker hands of any number of cards.

A set of ranks is a mask of 13 bits, so of two sets of one size the better is the larger number.
"""

from functools import cache

import numpy as np

from torchcfr.games.public.deck import Deck

# The kinds of hand from the worst, by the number of cards that make a straight or a flush.
ORDERS = {
    5: ("high", "pair", "pairs", "trips", "straight", "flush", "full", "quads", "straight flush"),
    3: ("high", "pair", "flush", "straight", "trips", "straight flush"),
}
RANKS = 13
CHUNK = 100_000  # hands that are ranked at once


def strengths(deck: Deck, size: int, hands: np.ndarray, boards: np.ndarray) -> np.ndarray:
    """[B, H] orders the `hands` [H] on each of the `boards` [B, n], by their best `size` cards."""
    private, public = (_by_suit(deck, cards) for cards in (deck.hands[hands], boards))
    table, step = np.zeros((len(boards), len(hands)), np.int16), 1 + CHUNK // len(hands)
    for first in range(0, len(boards), step):
        scores = _scores(public[:, first : first + step, None] | private[:, None], size)
        table[first : first + step] = np.unique(scores).searchsorted(scores)
    return table


def showdown(deck: Deck, size: int, hands: np.ndarray, boards: np.ndarray) -> np.ndarray:
    """[...] 1, 0 or −1 for the first of two `hands` [..., 2, hand_size] on `boards` [..., n]."""
    scores = _scores(_by_suit(deck, hands) | _by_suit(deck, boards)[..., None], size)
    return np.sign(scores[..., 0] - scores[..., 1])


def _by_suit(deck: Deck, cards: np.ndarray) -> np.ndarray:
    """[..., n] -> [suits, ...] the ranks held in each suit."""
    ranks, suits = np.divmod(np.arange(deck.size), len(deck.suits))
    return ((suits == np.arange(len(deck.suits))[:, None]) << ranks)[:, cards].sum(-1)


def _scores(suits: np.ndarray, size: int) -> np.ndarray:
    """[suits, ...] the ranks held in each suit -> [...] a number that grows with the hand."""
    top, count, straight = _tables(size)
    one, two, three, four = np.zeros((4, *suits.shape[1:]), np.int64)  # ranks held so many times
    for suit in suits:
        four, three = four | three & suit, three | two & suit
        two, one = two | one & suit, one | suit
    pair, pairs, trips, quads = top[1][two], top[2][two], top[1][three], top[1][four]
    full = top[1][two ^ trips]
    # The ranks that make each kind of hand, or 0, and then those that break a tie.
    kinds = {
        "high": (top[5][one], 0),
        "pair": (pair, top[3][one ^ pair]),
        "pairs": (pairs * (pairs != pair), top[1][one ^ pairs]),
        "trips": (trips, top[2][one ^ trips]),
        "straight": (straight[one], 0),
        "flush": ((top[5][suits] * (count[suits] >= size)).max(0), 0),
        "full": (trips * (full > 0), full),
        "quads": (quads, top[1][one ^ quads]),
        "straight flush": (straight[suits].max(0), 0),
    }
    scores = np.zeros_like(one)
    for level, (made, kickers) in enumerate(map(kinds.__getitem__, ORDERS[size])):
        scores = np.where(made > 0, (level << RANKS | made) << RANKS | kickers, scores)
    return scores


@cache
def _tables(size: int) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """For each set of ranks: its highest 0 to 5, their number, and the top of its best straight."""
    masks, bits = np.arange(1 << RANKS), 1 << np.arange(RANKS)[::-1]
    held = masks[:, None] & bits
    counts = (held > 0).cumsum(1)
    top = [(held * (counts <= most)).sum(1) for most in range(6)]
    wrapped = masks << 1 | masks >> (RANKS - 1)  # an ace is also below the two
    runs = np.bitwise_and.reduce([wrapped << shift for shift in range(size)])
    return top, counts[:, -1], top[1][runs >> 1]
