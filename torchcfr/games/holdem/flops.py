"""Subsets of the flops, of which each stands for all that are like it.

In a game from before the flop, a flop is drawn by its weight together with the hands, from the
deals that share no card. So a pair of hands is as likely as the flops that it leaves possible, also
where play ends before the flop.
"""

import re
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from itertools import combinations
from math import comb
from typing import Any

import numpy as np

from torchcfr._util.inputs import show
from torchcfr.errors import InputError, check_count
from torchcfr.games.holdem import equities
from torchcfr.games.holdem.boards import Boards, read_boards, textures
from torchcfr.games.holdem.cards import DECK, EXCHANGES, HANDS, card_names, flop_kinds, parse_cards
from torchcfr.games.public.deck import Deals

FLOPS = 1755  # flops that differ by more than an exchange of suits
FREQUENCY = 0.5  # how much an error in a class's frequency counts, beside one in its lead
Listed = tuple[tuple[str, float], ...]  # the items of `Boards`


def read_flops(source: Any) -> Boards:
    """Flops and their weights, from a table of those, or entries of `read_boards`, or text."""
    if isinstance(source, Mapping):
        source = [f"{flop}:{weight}" for flop, weight in source.items()]
    elif isinstance(source, str):  # a comma before a card separates flops, but for "Qs,7h,2d"
        source = re.split(r"(?i)[\n;]|(?<!\b\w[cdhs])[,\s]+(?=(?:10|\w)[cdhs♣♦♥♠])", source)
    if not isinstance(source, list | tuple):
        raise InputError(
            f"flops is {show(source)}. Give 'none', a whole number, or flops with any weights, "
            "such as 'Qs7h2d:2, AhKh3c'."
        )
    flops = {flop: weight for flop, weight in read_boards(map(str, source)).items() if weight}
    seen: dict[tuple[int, ...], str] = {}
    for flop in flops:
        if len(cards := parse_cards(flop)) != 3:
            raise InputError(f"{flop} in flops has {len(cards)} cards. Give three.")
        if (twin := seen.setdefault(min(isomorphic(cards)), flop)) != flop:
            raise InputError(
                f"{twin} and {flop} differ only by an exchange of suits, and a flop stands for all "
                "such. Give one of them, with the weight of both."
            )
    return flops


def flop_subset(count: int) -> Boards:
    """`count` flops, each weighted by how many of the 22,100 it stands for.

    The middle flop of each of the `flop_runs` stands for its whole run.
    """
    runs, weights = flop_runs(count)
    return named_flops([run[len(run) // 2] for run in runs], weights)


def matching_subset(count: int) -> Boards:
    """`count` flops, on which the 169 classes have about the equities that they have on all.

    One flop is taken from each of the `flop_runs`, with the run's weight, so the textures keep
    their shares. Each run in turn takes its best flop given the others, until none changes.
    """
    runs, weights = flop_runs(count)
    every, copies = flop_runs(FLOPS)
    pairs, leads = (copies @ own / copies.sum() for own in equities.flop_leads(np.vstack(every)))

    def errors(flops: np.ndarray) -> np.ndarray:
        """[F, 2 × 169] in each class's lead and frequency. A class counts by its hands."""
        met, won = equities.flop_leads(flops)
        both = won - met * leads / pairs, FREQUENCY * (met - pairs)
        return np.hstack(both) / np.tile(pairs**0.5, 2)

    options = [errors(run) * weight for run, weight in zip(runs, weights, strict=True)]
    chosen, before = [len(run) // 2 for run in runs], None
    while chosen != before:
        before, total = [*chosen], sum(own[k] for own, k in zip(options, chosen, strict=True))
        for run, own in enumerate(options):
            totals = total - own[chosen[run]] + own
            squares = (totals**2).sum(1)
            if squares.min() < (1 - 1e-9) * squares[chosen[run]]:
                chosen[run] = int(squares.argmin())
            total = totals[chosen[run]]
    return named_flops([run[k] for run, k in zip(runs, chosen, strict=True)], weights)


def named_flops(flops: Sequence[np.ndarray], weights: np.ndarray) -> Boards:
    """`flops` by name with their `weights`, the highest first."""
    found = sorted(zip(map(np.ndarray.tolist, flops), weights.tolist(), strict=True), reverse=True)
    return {card_names(flop): weight for flop, weight in found}


def flop_runs(count: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The 1,755 flops by texture, in `count` runs [n, 3] of about equal weight; those weights."""
    if (count := check_count("The number of flops", count, 1)) > FLOPS:
        raise InputError(f"There are {FLOPS:,} different flops, not {count:,}. Ask for fewer.")
    (flops, totals), ends = _by_texture(), [0]
    for left in range(count, 0, -1):
        start = totals[ends[-1]]
        end = int(np.searchsorted(totals, start + (totals[-1] - start) / left))
        ends.append(min(end, FLOPS - left + 1))  # which leaves a flop for each later run
    return np.split(flops, ends[1:-1]), np.diff(totals[ends]).astype(float)


@cache
def _by_texture() -> tuple[np.ndarray, np.ndarray]:
    """[1755, 3] a flop of each kind, by texture; [1756] how many of all 22,100 come before."""
    kinds, copies = flop_kinds()
    every = np.array([*combinations(range(51, -1, -1), 3)])
    firsts = np.unique(kinds[tuple(every.T[::-1])], return_index=True)[1]
    order = sorted(firsts.argsort(), key=lambda kind: _likeness(every[firsts[kind]].tolist()))
    return every[firsts[order]], np.append(0, copies[order].cumsum())


def _likeness(flop: Sequence[int]) -> tuple[Any, ...]:
    pairing, suits, connection, _ = textures(flop)
    high, *others = (card // 4 for card in flop)
    return pairing, suits, high, connection, others


def isomorphic(flop: Sequence[int]) -> set[tuple[int, ...]]:
    """All the flops, ascending, that differ from this one only by an exchange of suits."""
    return {tuple(sorted(c - c % 4 + suits[c % 4] for c in flop)) for suits in EXCHANGES}


@lru_cache(8)
def deals_of(flops: Listed) -> Deals:
    """Every flop that `flops` stand for, with weights that add up to the 22,100 of all flops."""
    alike = [(isomorphic(parse_cards(flop)), weight) for flop, weight in flops]
    most = max(weight for _, weight in flops)
    found = sorted((one, weight / most / len(own)) for own, weight in alike for one in own)
    cards, weights = map(np.array, zip(*found, strict=True))
    return Deals(cards, weights * comb(52, 3) / weights.sum())


@lru_cache(2)
def matchups_on(flops: Listed) -> np.ndarray:
    """`equities.matchups`, weighted by the flops that each pair of hands leaves possible.

    An all-in has its equity over all boards, whatever the flops.
    """
    if not flops:
        return equities.matchups()
    cards, weights = deals_of(flops)
    live = DECK.live(np.arange(len(HANDS)), cards).astype(float)
    left = live.T * (weights / comb(48, 3)) @ live
    return equities.matchups() * ((left + left.T) / 2)
