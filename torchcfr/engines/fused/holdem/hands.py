"""The hands on each board of a hold'em layout, in the order of the kernels' sweeps."""

from typing import NamedTuple

import numpy as np

from torchcfr.engines.fused.holdem.tables import DECK, NUMBER
from torchcfr.games.holdem.layout import Layout


class Hands(NamedTuple):
    """One player's fields of a `PlayerTree`, for any precision and width of vector."""

    boards: np.ndarray
    hands: np.ndarray
    holders: np.ndarray
    chances: np.ndarray
    parents: np.ndarray  # [columns] the column on the board before


def sorted_hands(layout: Layout, player: int, absent: int) -> Hands:
    """`absent` is the twin of a hand that the opponent cannot have."""
    streets = [_street(layout, player, level, absent) for level in range(len(layout.streets))]
    counts, hands, holders, chances, parents = map(np.concatenate, zip(*streets, strict=True))
    in_street = np.concatenate([*(side.starts[:-1] for side in layout.sides(player)), [0]])
    boards = np.column_stack([in_street, np.cumsum([(0, 0), *counts.tolist()], 0)])
    return Hands(boards, hands, hands if len(holders) == len(hands) else holders, chances, parents)


def _street(layout: Layout, player: int, level: int, absent: int) -> Hands:
    """Here `boards` [B, 2] counts the columns and the hands on each."""
    street = layout.streets[level]
    side, other = street.sides[player], street.sides[1 - player]
    # Hands with the same sum of cards share none, so a sweep seldom waits for a card's sum.
    keys = side.strengths.astype(np.int32) * DECK + layout.holes[player].sum(1) % DECK
    order = keys.argsort(axis=1, kind="stable")
    held = np.take_along_axis(side.columns, order, 1) < side.width
    boards, numbers = np.nonzero(held)[0], order[held]
    columns, twins = side.columns[boards, numbers], layout.twins(player)[numbers]
    shared = twins < other.columns.shape[1]
    twins = np.where(shared, other.columns[boards, twins * shared] - other.starts[boards], absent)
    cards, strengths = layout.holes[player][numbers].T, side.strengths[boards, numbers]
    fields = columns - side.starts[boards], *cards, strengths, twins, numbers
    hands = np.stack(fields, axis=1, dtype=np.int16)

    held_on, held_by = side.holders.T
    leads = held_by[columns] == hands[:, NUMBER]
    chances = street.chances[boards[leads]] * np.bincount(columns)[columns[leads]]
    parents = np.zeros(side.width, np.int16)
    if level:
        above = layout.sides(player)[level - 1].starts[street.parents[held_on]]
        parents[:] = layout.parent_columns(player, level) - above
    counts = np.stack([np.diff(side.starts), held.sum(1)], 1)
    return Hands(counts, hands, hands[leads], chances, parents)
