"""Exact results of showdowns with all five cards to come. They are counted once, and cached.

Of the 2,598,960 boards, 134,459 differ in more than the names of the suits. Each of those is played
by every two hands, and the counts are then added up over the exchanges of suits.
"""

import hashlib
import logging
import math
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import combinations, combinations_with_replacement, permutations, product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.files import HAS_OWNERS, atomic_write, cache_folder, if_own
from torchcfr._util.precision import plain_modes
from torchcfr.games.holdem.cards import BEST, DECK, EXCHANGES, HANDS, HOLE, flop_kinds, hand_class

log = logging.getLogger("torchcfr")

CLASSES, CLASS = np.unique([*map(hand_class, range(len(HANDS)))], return_inverse=True)
RUNOUTS = math.comb(48, 5)  # the boards that two hands leave
CHUNK = 256  # boards, whose strengths stay in the processor's cache


@plain_modes
def preflop_equities() -> Tensor:
    """[1326, 1326] the share of the pot that each of `HANDS` takes against each, all-in.

    It is NaN where they share a card.
    """
    wins = _counts()["wins"]
    shares = (RUNOUTS + wins - wins.T) / (2 * RUNOUTS)
    np.copyto(shares, np.nan, where=_blocked())
    return torch.from_numpy(shares)


def matchups() -> np.ndarray:
    """[2, 1326, 1326] whether two hands can meet, and the chance that the first of them wins."""
    return np.stack([~_blocked(), _counts()["wins"] / RUNOUTS])


def _blocked() -> np.ndarray:
    """[1326, 1326] whether two hands share a card."""
    return DECK.holds[HOLE].any(1)


def flop_leads(flops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[F, 169] each class's pairs of hands on the `flops` [F, 3], and its wins less its losses.

    The opponent has any hand, and the wins are a mean over the turns and rivers.
    """
    kinds, copies = flop_kinds()
    own = kinds[tuple(np.sort(flops).T)]
    held = DECK.live(np.arange(len(HANDS)), flops) @ np.eye(len(CLASSES))[CLASS]
    return held * math.comb(47, 2), _counts()["leads"][own] / (copies[own, None] * math.comb(45, 2))


@cache
def _counts() -> dict[str, np.ndarray]:
    """`_count`, from the cache on disk. The file's name depends on the user and on this code."""
    key = hashlib.sha256(f"{HAS_OWNERS and os.geteuid()}".encode() + Path(__file__).read_bytes())
    path = cache_folder("equities") / f"{key.hexdigest()[:32]}.npz"
    with suppress(Exception), if_own(path) as own, np.load(own) as file:
        return {name: file[name] for name in ("wins", "leads")}
    log.info("Counting the equities before the flop. That takes some seconds, once.")
    counts: dict[str, Any] = _count()
    try:
        with atomic_write(path, 0o600) as draft:
            np.savez(draft, **counts)
    except OSError as error:
        log.warning(
            f"Cannot cache equities ({error.strerror}). Set TORCHCFR_CACHE to a writable folder."
        )
    return counts


def _count() -> dict[str, np.ndarray]:
    """ "wins" [1326, 1326]: the boards on which one hand beats another. "leads": `flop_leads`.

    The leads [1755, 169] are summed over all the flops of each kind.
    """
    from torchcfr._util.kernels.compiler import compile_kernel  # it loads numba

    kinds, copies = flop_kinds()
    wins = np.zeros((len(HANDS),) * 2, np.int32)
    leads = np.zeros((len(copies), len(CLASSES)), np.int64)
    scratch = (
        np.zeros(len(HANDS), np.int16),
        np.zeros(52, np.int64),
        np.zeros(len(CLASSES), np.int64),
    )
    for boards, count in _boards():
        table = _strengths(boards)
        flops = kinds[tuple(boards[:, [*combinations(range(5), 3)]].T)].T.copy()
        order = table.argsort(kind="stable")[:, -math.comb(47, 2) :].copy()
        padded = np.pad(table, ((0, -len(table) % 4), (0, 0)))
        opposing = np.where(padded > 0, padded, np.int16(BEST))
        for kernel, *arguments in (
            (add_wins, wins, padded, opposing, count, scratch[0]),
            (add_leads, leads, table, order, flops, count, HOLE, CLASS, scratch[1:]),
        ):
            compile_kernel(kernel, tuple(arguments))(*arguments)
    images = (DECK.recolour(suits)[1] for suits in EXCHANGES)
    total = sum(wins[image][:, image] for image in images) // len(EXCHANGES)
    return {"wins": total * ~_blocked(), "leads": leads}


def add_wins(wins: Any, table: Any, opposing: Any, count: int, beaten: Any) -> None:
    """Add `count` to `wins` [hand, other] for each board on which the hand beats the other.

    A hand that a board blocks is the weakest in `table` and the strongest in `opposing`, so it
    neither wins nor loses.
    """
    for hand in range(len(wins)):
        beaten[:] = 0
        for board in range(0, len(table), 4):  # four to each load and store of the counts
            a, b, c, d = table[board : board + 4, hand]
            w, x, y, z = (
                opposing[board],
                opposing[board + 1],
                opposing[board + 2],
                opposing[board + 3],
            )
            for k in range(len(beaten)):
                beaten[k] = beaten[k] + (a > w[k]) + (b > x[k]) + (c > y[k]) + (d > z[k])
        for other in range(len(beaten)):
            wins[hand, other] += count * beaten[other]


def add_leads(
    leads: Any,
    table: Any,
    order: Any,
    flops: Any,
    count: int,
    cards: Any,
    classes: Any,
    scratch: Any,
) -> None:
    """Sweep each board's hands in `order` of strength: up to count wins, and down for losses."""
    passed, lead = scratch  # `passed` counts the hands with each card
    for board in range(len(table)):
        lead[:] = 0
        for sign in (1, -1):
            ranked, done = order[board, ::sign], 0
            passed[:] = 0
            for hand in ranked:
                while table[board, ranked[done]] != table[board, hand]:
                    passed[cards[ranked[done], 0]] += 1
                    passed[cards[ranked[done], 1]] += 1
                    done += 1
                blocked = passed[cards[hand, 0]] + passed[cards[hand, 1]]
                lead[classes[hand]] += sign * (done - blocked)
        for flop in flops[board]:
            for kind in range(len(lead)):
                leads[flop, kind] += count * lead[kind]


def _boards() -> Iterator[tuple[np.ndarray, int]]:
    """Some boards [B, 5] at a time, and how many each of them stands for."""
    suits = [[sum(1 << r for r in ranks) for ranks in combinations(range(13), n)] for n in range(6)]
    found: dict[int, list[tuple[int, ...]]] = {}  # the ranks in each suit, as bits
    for sizes in (own for own in combinations_with_replacement(range(6), 4) if sum(own) == 5):
        choices = (combinations_with_replacement(suits[n], k) for n, k in Counter(sizes).items())
        for board in (sum(parts, ()) for parts in product(*choices)):
            found.setdefault(len({*permutations(board)}), []).append(board)
    for count, boards in found.items():
        for first in range(0, len(boards), CHUNK):
            held = np.array(boards[first : first + CHUNK])[:, None] >> np.arange(13)[:, None] & 1
            yield held.reshape(-1, 52).nonzero()[1].reshape(-1, 5), count


def strengths(hands: np.ndarray, boards: np.ndarray) -> np.ndarray:
    """As `cards.strengths`, for many boards: it is much faster, once it has made its tables."""
    table = np.zeros((len(boards), len(hands)), np.int16)
    for first in range(0, len(boards) if boards.shape[1] == 5 else 0, CHUNK):
        table[first : first + CHUNK] = _strengths(boards[first : first + CHUNK])[:, hands]
    return table


def _strengths(boards: np.ndarray) -> np.ndarray:
    """[B, 1326] each hand's strength on the `boards` [B, 5]; 0 where the board blocks it."""
    keys, plain, flush, (pairs, pair), held = _tables()
    ranks, suits = np.divmod(boards, 4)
    places = keys.searchsorted((5**ranks).sum(1)[:, None] + pairs)
    suit = np.sort(suits)[:, 2]  # only that of three cards can make a flush
    public = ((suits == suit[:, None]) << ranks).sum(1, dtype=np.int16)
    best = np.maximum(plain.take(places, mode="clip")[:, pair], flush[public[:, None] | held[suit]])
    return np.ascontiguousarray(best * DECK.live(np.arange(len(HANDS)), boards))


@cache
def _tables() -> tuple[Any, ...]:
    """The strength of seven cards, as two lookup tables, and each hand's part of their keys.

    Without a flush, the key is the sum of 5^rank. With one, it is that suit's ranks as bits.
    """
    from phevaluator._pheval import evaluate_7cards
    from phevaluator.evaluator import evaluate_cards

    plain, flush = {}, np.zeros(1 << 13, np.int16)
    for ranks in combinations_with_replacement(range(13), 7):
        if all(ranks[k] != ranks[k + 4] for k in range(3)):
            cards = (4 * rank + k % 4 for k, rank in enumerate(ranks))
            plain[sum(5**rank for rank in ranks)] = BEST - evaluate_7cards(*cards)
    for ranks in (ranks for n in (5, 6, 7) for ranks in combinations(range(13), n)):
        flush[sum(1 << r for r in ranks)] = BEST - evaluate_cards(*(4 * r for r in ranks))
    (keys, values), (own, suits) = np.array(sorted(plain.items())).T, np.divmod(HOLE, 4)
    held = np.stack([((suits == suit) << own).sum(1) for suit in range(4)]).astype(np.int16)
    pairs = np.unique((5**own).sum(1), return_inverse=True)
    return keys.copy(), values.astype(np.int16), flush, pairs, held
