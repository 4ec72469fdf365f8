"""The boards that can come, up to the symmetries of the suits."""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfr.errors import InputError, common_batch
from torchcfr.games.holdem.cards import HANDS, HOLDS, PLAYERS, card_names, live, recolour, unblocked
from torchcfr.games.holdem.ranges import numbers

Suits = tuple[int, ...]  # what each suit becomes
IDENTITY: Suits = (0, 1, 2, 3)
_CARDS_OF = HOLDS.T.astype(np.float32)  # [1326, 52]


class Deals(NamedTuple):
    """The boards of one street."""

    boards: np.ndarray  # [B, cards]
    parents: np.ndarray  # [B]
    chances: np.ndarray  # [B]
    groups: list[tuple[Suits, ...]]  # the symmetries that each board leaves


def find_symmetries(
    board: Sequence[int], ranges: Sequence[Tensor], hands: Sequence[np.ndarray]
) -> tuple[Suits, ...]:
    """The permutations of the suits that change neither the board nor a player's hands."""

    def keeps(suits: Suits) -> bool:
        images = recolour(suits)[1]
        return {card - card % 4 + suits[card % 4] for card in board} == set(board) and all(
            np.array_equal(np.sort(images[own]), own)
            and torch.equal(weights[..., images[own]], weights[..., own])
            for weights, own in zip(ranges, hands, strict=True)
        )

    return tuple(filter(keeps, permutations(IDENTITY)))


def check_deal(board: Sequence[int], ranges: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Refuse ranges from which, in any member of their batch, no two hands can be dealt.

    Returns [..., 1326] for each player, the hands that have weight and that the board allows.
    """
    shapes = {who: r.shape[:-1] for who, r in zip(PLAYERS, ranges, strict=True)}
    member = " in a member of the batch" if any(shapes.values()) and common_batch(shapes) else ""
    allowed, held, counts = unblocked(board), [], []
    for who, weights in zip(PLAYERS, ranges, strict=True):
        given = weights > 0
        held.append(given & allowed)
        counts.append(held[-1].sum(-1))
        if counts[-1].all():
            continue
        if not given.any(-1).all():
            raise InputError(f"The range of {who} is empty{member}. Give it some hands.")
        raise InputError(
            f"The board {card_names(board)} blocks every hand of {who}{member}. "
            "Widen that range, or change the board."
        )
    # A hand shares a card with at most 101, itself included, so only narrow ranges can all clash.
    if ((counts[0] <= 101) & (counts[1] <= 101)).any():
        clashes = ((held[0] @ _CARDS_OF) * (held[1] @ _CARDS_OF)).sum(-1)
        if not (counts[0] * counts[1] + (held[0] & held[1]).sum(-1) > clashes).all():
            raise InputError(
                f"Every hand of oop shares a card with every hand of ip{member}, so each range "
                "empties the other. Widen one of them."
            )
    return held


def check_saved(
    board: Sequence[int],
    ranges: Sequence[Tensor],
    hands: Sequence[np.ndarray],
    symmetries: tuple[Suits, ...],
) -> None:
    """`check_deal`, and refuse stored hands and symmetries that the board and ranges belie."""
    allowed = np.flatnonzero(unblocked(board))
    for who, weights, own in zip(PLAYERS, ranges, hands, strict=True):
        fits = np.array_equal(own, np.intersect1d(own, allowed))
        if weights.shape[-1:] != (len(HANDS),) or not fits:
            raise InputError(f"The hands of {who} do not fit the board. Build the spot again.")
    stored = (np.isin(np.arange(len(HANDS)), own) for own in hands)
    check_deal(board, [numbers(own) * mask for own, mask in zip(ranges, stored, strict=True)])
    products = {tuple(a[suit] for suit in b) for a in symmetries for b in symmetries}
    if not {IDENTITY} <= products == set(symmetries) <= set(find_symmetries(board, ranges, hands)):
        raise InputError("The suits lack the symmetries that are claimed. Build the spot again.")


def deal_streets(board: Sequence[int], symmetries: tuple[Suits, ...]) -> list[Deals]:
    streets = [Deals(np.array([board]), np.zeros(1, np.int64), np.ones(1), [symmetries])]
    for dealt in range(len(board), 5):
        before, rows = streets[-1], []
        for parent, (cards, group) in enumerate(
            zip(before.boards.tolist(), before.groups, strict=True)
        ):
            for card in sorted(set(range(52)) - set(cards)):
                suit = card % 4
                orbit = {suits[suit] for suits in group}
                if suit == min(orbit):
                    chance = before.chances[parent] * len(orbit) / (52 - 4 - dealt)
                    left = tuple(suits for suits in group if suits[suit] == suit)
                    rows.append(([*cards, card], parent, chance, left))
        boards, parents, chances, groups = zip(*rows, strict=True)
        streets.append(Deals(np.array(boards), np.array(parents), np.array(chances), list(groups)))
    return streets


def number_columns(deals: Deals, hands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `columns` and `starts` of a `StreetSide`. Symmetric hands share the first's column."""
    firsts = {
        group: np.searchsorted(hands, np.min([recolour(suits)[1][hands] for suits in group], 0))
        for group in set(deals.groups)
    }
    leading = {group: first == np.arange(len(hands)) for group, first in firsts.items()}
    playable = live(hands, deals.boards)
    leads = playable & np.stack([leading[group] for group in deals.groups])
    starts = np.append(0, leads.sum(1).cumsum())
    # In place, since a flop's temporaries would stay in the process's memory.
    columns = leads.astype(np.int32, order="C")
    columns.ravel().cumsum(out=columns.ravel())
    columns -= 1
    for row, group in zip(columns, deals.groups, strict=True):
        if len(group) > 1:
            row[:] = row[firsts[group]]
    columns[~playable] = starts[-1]
    return columns, starts
