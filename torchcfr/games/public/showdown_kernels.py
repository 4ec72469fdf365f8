"""The folds and showdowns on one board as kernels, for every engine on the CPU.

They all share the hands' blockers and order of strength, so up to LANES of them are the lanes of
one sweep over the hands. The arithmetic is that of `showdown.py`. A sweep has these arrays:

- own, rivals [hands, FIELDS]: a hand for each of the player's columns, and all of the opponent's
  hands, each from the worst to the best;
- weights [own hands]: the factor of each one's winnings;
- faced [columns + 1, LANES]: the opponent's reach at each terminal;
- won [columns, LANES]: the result, which is what each column wins there;
- cards [blockers, LANES]: room for the opponent's reach with each blocker;
- zero: a vector as wide as the sweep. If that is less than LANES, the arrays are packed closer.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.simd import fill, item, load, store, width_of
from torchcfr.games.public.showdown import RankedLayout

LANES = 8  # the boards traversal gives it a value of its own
# The fields of a hand. Its column counts from the board's first; its twin is the opponent's column
# for the same cards, or a column of zeros.
COLUMN, HIGH, LOW, STRENGTH, TWIN, NUMBER, FIELDS = range(7)


def by_strength(
    layout: RankedLayout, player: int, level: int, some: slice, absent: int
) -> tuple[np.ndarray, np.ndarray]:
    """[n] the boards and [n, FIELDS] the hands, for all that the player can hold on `some` boards.

    `absent` is the twin of a hand that the opponent cannot have.
    """
    street, blockers = layout.streets[level], layout.blockers(player)
    side, other, count = street.sides[player], street.sides[1 - player], len(layout.deck.holds)
    # Hands with the same sum of cards share none, so a sweep seldom waits for a card's sum.
    keys = street.strengths[player][some].astype(np.int32) * count + blockers.sum(1) % count
    order = keys.argsort(axis=1, kind="stable")
    held = np.take_along_axis(side.columns[some], order, 1) < side.width
    boards, numbers = some.start + np.nonzero(held)[0], order[held]
    columns, twins = side.columns[boards, numbers], layout.twins(player)[numbers]
    shared = twins < other.columns.shape[1]
    twins = np.where(shared, other.columns[boards, twins * shared] - other.starts[boards], absent)
    strengths = street.strengths[player][boards, numbers]
    fields = columns - side.starts[boards], *blockers[numbers].T, strengths, twins, numbers
    return boards, np.stack(fields, axis=1, dtype=np.int16)


def settle_folds(sweep: Any, amounts: Any) -> None:
    """won ← the `amounts` [lanes], from each hand that is met."""
    own, rivals, weights, faced, won, cards, zero = sweep
    amount, total = load(amounts, 0, zero), clear(cards, zero)
    for rival in range(len(rivals)):
        total += count(rivals, rival, faced, cards, zero)
    for hand in range(len(own)):
        gain = met(own, hand, total, faced, cards) * amount
        store(won, slot(own, hand, COLUMN, zero), gain * fill(won, item(weights, hand), zero))


def settle_showdowns(sweep: Any, amounts: Any, rakes: Any, gains: Any) -> None:
    """Up through the hands for the worse ones, and down for the better.

    `rakes` and `gains` are empty where the stake is all that is paid.
    """
    own, rivals, weights, faced, won, cards, zero = sweep
    total, rival = clear(cards, zero), 0
    for hand in range(len(own)):
        strength = field(own, hand, STRENGTH)
        while rival < len(rivals) and field(rivals, rival, STRENGTH) < strength:
            total += count(rivals, rival, faced, cards, zero)
            rival += 1
        store(won, slot(own, hand, COLUMN, zero), unblocked(own, hand, total, cards))
    if len(rakes):
        for rest in range(rival, len(rivals)):
            total += count(rivals, rest, faced, cards, zero)
        for hand in range(len(own)):
            paid = load(rakes, 0, zero) * met(own, hand, total, faced, cards)
            at = slot(own, hand, COLUMN, zero)
            store(won, at, load(won, at, zero) * load(gains, 0, zero) - paid)
    amount, total, rival = load(amounts, 0, zero), clear(cards, zero), len(rivals) - 1
    for hand in range(len(own) - 1, -1, -1):
        strength = field(own, hand, STRENGTH)
        while rival >= 0 and field(rivals, rival, STRENGTH) > strength:
            total += count(rivals, rival, faced, cards, zero)
            rival -= 1
        at = slot(own, hand, COLUMN, zero)
        lead = load(won, at, zero) - unblocked(own, hand, total, cards)
        store(won, at, lead * amount * fill(won, item(weights, hand), zero))


def settle_matchups(sweep: Any, table: Any, amounts: Any, shown: Any) -> None:
    """Folds or showdowns from a `table` [columns, opponent's columns, 3] of `outcomes`.

    `shown` has whether they are showdowns, and then their rakes and gains.
    """
    (own, _, weights, faced, won, _, zero), (showdowns, rakes, gains) = sweep, shown
    for hand in range(len(own)):
        row = table[field(own, hand, COLUMN)]
        total = worse = better = zero
        for column in range(len(row)):
            reach = load(faced, column * width_of(zero), zero)
            total += reach * fill(won, row[column, 0], zero)
            worse += reach * fill(won, row[column, 1], zero)
            better += reach * fill(won, row[column, 2], zero)
        if showdowns and len(rakes):
            worse = worse * load(gains, 0, zero) - total * load(rakes, 0, zero)
        lead = (worse - better if showdowns else total) * load(amounts, 0, zero)
        store(won, slot(own, hand, COLUMN, zero), lead * fill(won, item(weights, hand), zero))


def pooled_outcomes(layout: RankedLayout, player: int) -> np.ndarray:
    """The `table` of `settle_matchups`. It is empty if the layout has no matchups."""
    if layout.matchups is None:
        return np.zeros((0, 0, 3))
    own, other = (layout.streets[0].sides[p] for p in (player, 1 - player))
    table = np.zeros((other.width, own.width, 3))
    np.add.at(table, other.columns[0], layout.outcomes(player)[:, own.representatives[1]].T)
    return table.swapaxes(0, 1)


def slot(hands: Any, hand: int, name: int, zero: Any) -> int:
    """Where the lanes of a hand's column, blocker or twin start."""
    return field(hands, hand, name) * width_of(zero)


def clear(cards: Any, zero: Any) -> Any:
    for card in range(len(cards) // LANES):
        store(cards, card * width_of(zero), zero)
    return zero


def count(rivals: Any, rival: int, faced: Any, cards: Any, zero: Any) -> Any:
    """Add one of the opponent's hands to the sums of its two blockers, and return its reach."""
    reach = load(faced, slot(rivals, rival, COLUMN, zero), zero)
    high, low = slot(rivals, rival, HIGH, zero), slot(rivals, rival, LOW, zero)
    store(cards, high, load(cards, high, zero) + reach)
    store(cards, low, load(cards, low, zero) + reach)
    return reach


def unblocked(own: Any, hand: int, total: Any, cards: Any) -> Any:
    high, low = slot(own, hand, HIGH, total), slot(own, hand, LOW, total)
    return total - load(cards, high, total) - load(cards, low, total)


def met(own: Any, hand: int, total: Any, faced: Any, cards: Any) -> Any:
    """`unblocked`, once all hands are counted. The very same hand was taken away twice."""
    same = load(faced, slot(own, hand, TWIN, total), total)
    return unblocked(own, hand, total, cards) + same


def field(hands: np.ndarray, hand: int, name: int) -> int:
    return item(hands, hand * FIELDS + name)


class RootedSide(NamedTuple):
    """One player's side of a street without symmetry, for the product of a `RootedPayoff`."""

    starts: np.ndarray  # [B + 1] each board's first column, and its first row of `hands`
    hands: np.ndarray  # [W, FIELDS]
    # At a terminal, a column's entry in a rooted vector is the terminal's offset plus the column's
    # number on the street of the player's last action. Before any, that is the hand's number.
    terminals: np.ndarray  # [T, 2] the row of `columns` that applies, and the offset
    columns: np.ndarray  # [streets so far + 1, W]


_sides: WeakKeyDictionary[RankedLayout, list[list[Any]]] = WeakKeyDictionary()


def multiply(layout: RankedLayout, player: int, reach: Tensor, out: Tensor) -> None:
    """out [..., N + S] ← what the player earns against the rooted vector `reach`."""
    most = max(map(len, layout.hands))
    if layout not in _sides:
        levels = range(len(layout.streets))
        _sides[layout] = [[_side(layout, p, level, most) for p in (0, 1)] for level in levels]
    earned = out.zero_().numpy().reshape(-1, out.shape[-1])
    faced = np.ascontiguousarray(reach.expand(*out.shape[:-1], -1).numpy()).reshape(len(earned), -1)
    sizes = most, (most + 1) * LANES, most * LANES, len(layout.deck.holds) * LANES
    room = tuple(np.zeros(size, earned.dtype) for size in sizes)
    for street, sides in zip(layout.streets, _sides[layout], strict=True):
        spare = np.zeros(LANES)  # a sweep reads a whole vector
        amounts = np.hstack([street.winnings[player], street.stakes[player], spare])
        uneven = (
            spare[:0] if street.is_even else np.hstack([own[player], spare])
            for own in (street.rakes, street.gains)
        )
        numbers = tuple(own.astype(earned.dtype) for own in (amounts, *uneven, street.chances))
        both = sides[player], sides[1 - player]
        arguments = both, street.num_folds, numbers, room, faced, earned
        compile_kernel(settle_street, arguments, DTYPE=earned.dtype.char)(*arguments)


def settle_street(sides: Any, folds: int, numbers: Any, room: Any, reach: Any, earned: Any) -> None:
    own, other = RootedSide(*sides[0]), RootedSide(*sides[1])
    (amounts, rakes, gains, chances), (weights, faced, won, _) = numbers, room
    for member in range(len(earned)):
        for board in range(len(chances)):
            mine = slice(own.starts[board], own.starts[board + 1])
            theirs = slice(other.starts[board], other.starts[board + 1])
            sweep, end = (own.hands[mine], other.hands[theirs], *room, fill(won, 0.0, LANES)), 0
            weights[:] = chances[board]
            while end < len(own.terminals):
                used = min(LANES, (folds if end < folds else len(own.terminals)) - end)
                for lane in range(used):
                    columns = other.columns[other.terminals[end + lane, 0]][theirs]
                    source = reach[member][other.terminals[end + lane, 1] :]
                    for column in range(len(columns)):
                        faced[column * LANES + lane] = item(source, columns[column])
                if end < folds:
                    settle_folds(sweep, amounts[end:])
                else:
                    settle_showdowns(
                        sweep, amounts[end:], rakes[end - folds :], gains[end - folds :]
                    )
                for lane in range(used):
                    columns = own.columns[own.terminals[end + lane, 0]][mine]
                    target = earned[member][own.terminals[end + lane, 1] :]
                    for column in range(len(columns)):
                        target[columns[column]] += won[column * LANES + lane]
                end += used


def _side(layout: RankedLayout, player: int, level: int, absent: int) -> tuple[np.ndarray, ...]:
    side, columns = layout.sides(player)[level], layout.earlier_columns(player, level)
    columns[0] = layout.hands[player][side.representatives[1]]
    terminals = layout.rows(player, level)[side.terminals]
    terminals[:, 1] += np.where(terminals[:, 0], len(layout.deck.hands), 1)
    hands = by_strength(layout, player, level, slice(0, len(side.columns)), absent)[1]
    return side.starts, hands, terminals, columns.astype(np.uint32)
