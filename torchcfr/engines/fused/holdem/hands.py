"""The hands on each board of a hold'em layout, in the order of the kernels' sweeps."""

from typing import NamedTuple

import numpy as np

from torchcfr.core.tree import spans
from torchcfr.engines.fused.holdem.tables import DECK, FIELDS
from torchcfr.games.holdem.layout import Layout

CHUNK = 8192  # hands that are sorted at a time, so that the temporaries stay small


class Hands(NamedTuple):
    """One player's fields of a `PlayerTree`, for any precision and width of vector."""

    boards: np.ndarray
    hands: np.ndarray
    copies: np.ndarray
    parents: np.ndarray  # [columns] the column on the board before


def sorted_hands(layout: Layout, player: int, absent: int) -> Hands:
    """`absent` is the twin of a hand that the opponent cannot have."""
    sides = layout.sides(player)
    counts = [(np.diff(side.starts), (side.columns < side.width).sum(1)) for side in sides]
    sizes = np.vstack([(0, 0), *map(np.column_stack, counts)])
    starts, (widths, held) = sizes.cumsum(0), sizes[1:].T
    in_street = np.concatenate([*(side.starts[:-1] for side in sides), [0]])
    width, count = starts[-1]
    # Where no symmetry is left, a board's holders are its hands. The others follow all hands.
    apart = count + np.append(0, (widths * (widths < held)).cumsum())
    holders = np.where(np.append(widths < held, True), apart, starts[:, 1])
    hands = np.empty((apart[-1], FIELDS), np.int16)
    copies, parents = np.empty(width, np.int8), np.empty(width, np.int16)
    done, step = 0, max(1, CHUNK // len(layout.hands[player]))
    for level, side in enumerate(sides):
        for first in range(0, len(side.columns), step):
            last = min(first + step, len(side.columns))
            columns, rows = map(slice, starts[done + first], starts[done + last])
            leads = spans(*(array[done + first : done + last] for array in (holders, widths)))
            found = _sorted(layout, player, level, slice(first, last), absent)
            hands[rows], hands[leads], copies[columns], parents[columns] = found
        done += len(side.columns)
    return Hands(np.column_stack([in_street, starts, holders]), hands, copies, parents)


def _sorted(
    layout: Layout, player: int, level: int, some: slice, absent: int
) -> tuple[np.ndarray, ...]:
    """The hands, holders, copies and parents on `some` boards of one street."""
    street = layout.streets[level]
    side, other = street.sides[player], street.sides[1 - player]
    # Hands with the same sum of cards share none, so a sweep seldom waits for a card's sum.
    keys = side.strengths[some].astype(np.int32) * DECK + layout.holes[player].sum(1) % DECK
    order = keys.argsort(axis=1, kind="stable")
    held = np.take_along_axis(side.columns[some], order, 1) < side.width
    boards, numbers = some.start + np.nonzero(held)[0], order[held]
    columns, twins = side.columns[boards, numbers], layout.twins(player)[numbers]
    shared = twins < other.columns.shape[1]
    twins = np.where(shared, other.columns[boards, twins * shared] - other.starts[boards], absent)
    cards, strengths = layout.holes[player][numbers].T, side.strengths[boards, numbers]
    fields = columns - side.starts[boards], *cards, strengths, twins, numbers
    hands = np.stack(fields, axis=1, dtype=np.int16)

    columns = columns - side.starts[some.start]
    copies = np.bincount(columns)
    firsts = np.full(len(copies), numbers.max(initial=0))  # each column's first hand
    np.minimum.at(firsts, columns, numbers)
    leads, parents = firsts[columns] == numbers, np.zeros(len(copies), np.int16)
    if level:
        before, above = layout.sides(player)[level - 1], street.parents[boards[leads]]
        parents[columns[leads]] = before.columns[above, numbers[leads]] - before.starts[above]
    return hands, hands[leads], copies[columns[leads]], parents
