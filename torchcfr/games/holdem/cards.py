"""Cards and hands as numbers.

A card is 4 × rank + suit, from 2c = 0 to As = 51. The 1,326 hands are in PioSOLVER's order:
2d2c, 2h2c, 2h2d, 2s2c, ... AsAh.
"""

import re
from collections.abc import Sequence
from functools import cache
from itertools import combinations, permutations, repeat

import numpy as np

from torchcfr.errors import InputError
from torchcfr.games.public.deck import Deck

RANKS = "23456789TJQKA"
SUITS = "cdhs"
STREETS = ("flop", "turn", "river")
PREFLOP = -1  # as the number of a street, where the flop is 0
STREET_NAMES = dict(enumerate(("preflop", *STREETS), PREFLOP))
PLAYERS = ("oop", "ip")

DECK = Deck(RANKS, SUITS, hand_size=2)
CARDS, IDENTITY = DECK.card_names, DECK.identity
HANDS = DECK.hand_names
EXCHANGES = [*permutations(IDENTITY)]  # of the suits
BEST = 7463  # the evaluator counts from 1, a royal flush, to 7,462
card_names, recolour, unblocked = DECK.name, DECK.recolour, DECK.unblocked
HOLE = DECK.hands  # [1326, 2] the higher and the lower card
HOLDS = DECK.holds  # [52, 1326] the hands with each card


def hand_class(hand: int) -> str:
    """The hand's cell of the 13×13 grid, such as AA, AKs or AKo."""
    high, high_suit, low, low_suit = tuple(HANDS[hand])
    return high + low + ("" if high == low else "s" if high_suit == low_suit else "o")


def grid_class(row: int, column: int) -> str:
    """The class at a place of the 13×13 grid: AA is first, and suited hands are above the pairs."""
    ranks = RANKS[12 - min(row, column)] + RANKS[12 - max(row, column)]
    return ranks + ("" if row == column else "s" if row < column else "o")


def plain_cards(text: str) -> str:
    """`text` with T for 10, and with letters for the signs of the suits."""
    return text.replace("10", "T").translate(str.maketrans("♣♦♥♠", SUITS, "\ufe0f"))


def is_deal(step: str) -> bool:
    """Whether a step of a line, by its full name, is a card or a flop."""
    return step[:2] in CARDS


def parse_cards(text: str | Sequence[str]) -> list[int]:
    """The different cards in "QsJh2h", "Qs Jh 2h", "Qs,Jh,2h" or a list."""
    joined = " ".join(map(str, text)) if isinstance(text, list | tuple) else str(text)
    cards = []
    for name in re.findall(r"[^\s,]{1,2}", plain_cards(joined)):
        if name.capitalize() not in CARDS:
            raise InputError(
                f"{name!r} in {joined[:40]!r} is not a card. Write a rank (AKQJT98765432) and "
                "then a suit (cdhs), as in QsJh2h."
            )
        if (card := CARDS.index(name.capitalize())) in cards:
            raise InputError(f"{joined[:40]!r} has {CARDS[card]} twice. Give each card once.")
        cards.append(card)
    return cards


@cache
def flop_kinds() -> tuple[np.ndarray, np.ndarray]:
    """The 1,755 kinds of flop, which differ in more than an exchange of suits.

    Returns [52, 52, 52] the kind of any three ascending cards, and [1755] how many flops each has.
    """
    flops, kinds = np.array([*combinations(range(52), 3)]), np.zeros((52,) * 3, np.int64)
    keys = DECK.keys(flops, [3], EXCHANGES).min(0)
    _, kinds[tuple(flops.T)], copies = np.unique(keys, return_inverse=True, return_counts=True)
    return kinds, copies


def strengths(hands: np.ndarray, boards: np.ndarray) -> np.ndarray:
    """[B, H] higher for a better hand; 0 where the board blocks it, and before the river."""
    from phevaluator._pheval import evaluate_7cards

    table, playable = np.zeros((len(boards), len(hands)), np.int16), DECK.live(hands, boards)
    if boards.shape[1] < 5:
        return table
    for row, board, mask in zip(table, boards.tolist(), playable, strict=True):
        ranks = map(evaluate_7cards, *map(repeat, board), *HOLE[hands[mask]].T.tolist())
        row[mask] = BEST - np.fromiter(ranks, np.int16)
    return table
