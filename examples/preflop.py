"""Exact all-in results before the flop, for each pair of the 169 classes of hands.

Every board is counted with every two hands that it leaves possible. Classes do not tell suits
apart, so one board stands for all that differ from it only in the names of the suits.
"""

import math
from collections import Counter
from collections.abc import Callable
from itertools import combinations, combinations_with_replacement, permutations, product

import numba
import numpy as np
from phevaluator import evaluate_cards

from torchcfr.games.holdem import HANDS

RANKS, SUITS = "23456789TJQKA", "cdhs"
# [1326, 2] each hand's cards, as 4 × rank + suit
HOLE = np.array([[4 * RANKS.index(h[k]) + SUITS.index(h[k + 1]) for k in (0, 2)] for h in HANDS])
NAMES = [h[0] + h[2] + ("" if h[0] == h[2] else "s" if h[1] == h[3] else "o") for h in HANDS]
CLASSES, CLASS = np.unique(NAMES, return_inverse=True)


def matchups() -> tuple[np.ndarray, np.ndarray]:
    """[169, 169] the ways to deal two classes, and the first's chance to win less that to lose."""
    apart = (HOLE[:, None, :, None] != HOLE[None, :, None, :]).all((2, 3))
    member = np.eye(len(CLASSES))[CLASS]
    deals, wins = member.T @ apart @ member, np.zeros((169, 169), np.int32)
    (kinds, counts), strengths = boards(), evaluator()
    for first in range(0, len(kinds), 200):
        table = strengths(kinds[first : first + 200])
        orders = table.argsort(kind="stable")[:, -math.comb(47, 2) :]
        for strength, order, count in zip(table, orders, counts[first:], strict=False):
            add_wins(wins, strength, order, count)
    return deals, (wins - wins.T) / (deals * math.comb(48, 5))


def boards() -> tuple[np.ndarray, np.ndarray]:
    """[134459, 4] the ranks in each suit, as bits, and how many boards each stands for."""
    suits = [[sum(1 << r for r in ranks) for ranks in combinations(range(13), n)] for n in range(6)]
    kinds = [
        sum(parts, ())
        for sizes in combinations_with_replacement(range(6), 4)
        if sum(sizes) == 5
        for parts in product(
            *(combinations_with_replacement(suits[n], k) for n, k in Counter(sizes).items())
        )
    ]
    return np.array(kinds), np.array([len(set(permutations(kind))) for kind in kinds], np.int32)


def evaluator() -> Callable[[np.ndarray], np.ndarray]:
    """From boards [n, 4] to [n, 1326], higher for a better hand and 0 where the board blocks it."""
    plain, flush = {}, np.zeros(1 << 13, np.int16)  # by the sum of 5^rank, and by one suit's bits
    for ranks in combinations_with_replacement(range(13), 7):
        if max(Counter(ranks).values()) <= 4:
            cards = (4 * rank + k % 4 for k, rank in enumerate(ranks))
            plain[sum(5**rank for rank in ranks)] = 7463 - evaluate_cards(*cards)  # 1 is the best
    for ranks in (ranks for n in (5, 6, 7) for ranks in combinations(range(13), n)):
        flush[sum(1 << r for r in ranks)] = 7463 - evaluate_cards(*(4 * r for r in ranks))
    keys, values = np.array(sorted(plain.items())).T
    fives, (ranks, suits) = 5 ** np.arange(13), np.divmod(HOLE, 4)
    pairs, pair = np.unique(fives[ranks].sum(1), return_inverse=True)
    held = np.stack([((suits == suit) << ranks).sum(1) for suit in range(4)]).astype(np.int16)

    def strengths(boards: np.ndarray) -> np.ndarray:
        cards = boards[..., None] >> np.arange(13) & 1  # [n, suit, rank]
        places = keys.searchsorted((cards.sum(1) @ fives)[:, None] + pairs)
        strength = values.take(places, mode="clip").astype(np.int16)[:, pair]
        suit = cards.sum(2).argmax(1)  # no other can make a flush
        flushes = flush[np.take_along_axis(boards, suit[:, None], 1).astype(np.int16) | held[suit]]
        free = (cards == 0).transpose(0, 2, 1).reshape(-1, 52)
        return np.maximum(strength, flushes) * (free[:, HOLE[:, 0]] & free[:, HOLE[:, 1]])

    return strengths


@numba.njit
def add_wins(wins: np.ndarray, strength: np.ndarray, order: np.ndarray, count: int) -> None:
    """On one board, from the worst hand up: each beats the worse ones that share no card."""
    worse, counted = np.zeros((53, 169), np.int32), 0  # by class: with each card, and in all
    for hand in order:
        while strength[order[counted]] < strength[hand]:
            other, counted = order[counted], counted + 1
            for row in (HOLE[other, 0], HOLE[other, 1], 52):
                worse[row, CLASS[other]] += count
        own, first, second = CLASS[hand], HOLE[hand, 0], HOLE[hand, 1]
        for kind in range(169):
            wins[own, kind] += worse[52, kind] - worse[first, kind] - worse[second, kind]
