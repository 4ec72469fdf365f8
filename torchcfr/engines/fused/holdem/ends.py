"""Kernels for the folds and showdowns on one board.

All of them share the hands' cards and order of strength, so up to LANES of them are the lanes of
one sweep over the hands. A hand meets the sum over all the opponent's hands, less the sums over
those that hold either of its cards.
"""

from typing import Any

from torchcfr._util.kernels.simd import fill, item, load, store
from torchcfr.engines.fused.holdem.lanes import add_to_rows, rows_to_lanes
from torchcfr.engines.fused.holdem.tables import (
    COLUMN,
    DECK,
    FOLD,
    HAND,
    HIGH,
    IN_ALL,
    LOW,
    NUMBER,
    ROW,
    SHOWDOWN,
    STRENGTH,
    TWIN,
    PlayerTree,
    Work,
    columns,
    extent,
    field,
    holders_on,
)

# Given their values by `compile_kernel`. Two vectors to a sweep hide the wait for a card's sum.
WIDTH = 8
LANES = 16


def settle(
    own: PlayerTree, other: PlayerTree, work: Work, reach: Any, scale: Any, street: int, board: int
) -> None:
    """values ← what each row wins at its ends against the opponent's `reach`, times `scale`."""
    first, width = own.boards[board, IN_ALL], columns(own, board)
    start, stop = extent(other.boards, board, HAND)
    holders, rivals = own.hands[holders_on(own, board)], other.hands[start:stop]
    for hand in range(width):
        chance = own.chances[board] * item(own.copies, first + hand)
        work.weights[hand] = item(scale, field(holders, hand, NUMBER)) * chance
    top, bottom = extent(own.streets, street, ROW)
    clear_rows(work.values[0], top, bottom, own.pitch, width)
    for column in range(width, width + -width % WIDTH):
        store(work.won, column * LANES, fill(scale, 0.0, LANES))

    (end, final), showdowns = extent(own.streets, street, FOLD), own.streets[street, SHOWDOWN]
    sweep = holders, rivals, work.weights, work.faced, work.won, work.cards
    while end < final:
        used = min(LANES, (showdowns if end < showdowns else final) - end)
        to_lanes(reach, other.ends[end : end + used], work.faced, columns(other, board))
        if end < showdowns:
            settle_folds(sweep, own.amounts[end:])
        else:
            settle_showdowns(sweep, own.amounts[end:], own.rakes[end:])
        to_rows(work.values[0], own.ends[end : end + used], work.won, width)
        end += used


def clear_rows(values: Any, first: int, last: int, pitch: int, width: int) -> None:
    for row in range(first, last, pitch):
        for column in range(0, width, WIDTH):
            store(values, row + column, fill(values, 0.0, WIDTH))


def to_lanes(reach: Any, ends: Any, faced: Any, width: int) -> None:
    for lane in range(0, len(ends), WIDTH):
        rows = ends[lane:]
        for column in range(0, width, WIDTH):
            rows_to_lanes(reach, rows, column, faced, column * LANES + lane, LANES, WIDTH)


def to_rows(values: Any, ends: Any, won: Any, width: int) -> None:
    for lane in range(0, len(ends), WIDTH):
        rows = ends[lane:]
        for column in range(0, width, WIDTH):
            add_to_rows(values, rows, column, won, column * LANES + lane, LANES, WIDTH)


def settle_folds(sweep: Any, amounts: Any) -> None:
    holders, rivals, weights, faced, won, cards = sweep
    amount, total = load(amounts, 0, LANES), clear(cards)
    for rival in range(len(rivals)):
        total += count(rivals, rival, faced, cards)
    for hand in range(len(holders)):
        gain = met(holders, hand, total, faced, cards) * amount
        store(won, slot(holders, hand, COLUMN), gain * fill(won, item(weights, hand), LANES))


def settle_showdowns(sweep: Any, amounts: Any, rakes: Any) -> None:
    holders, rivals, weights, faced, won, cards = sweep
    total, rival = clear(cards), 0
    for hand in range(len(holders)):
        strength = field(holders, hand, STRENGTH)
        while rival < len(rivals) and field(rivals, rival, STRENGTH) < strength:
            total += count(rivals, rival, faced, cards)
            rival += 1
        store(won, slot(holders, hand, COLUMN), unblocked(holders, hand, total, cards))
    if len(rakes):
        for rest in range(rival, len(rivals)):
            total += count(rivals, rest, faced, cards)
        for hand in range(len(holders)):
            paid = load(rakes, 0, LANES) * met(holders, hand, total, faced, cards)
            at = slot(holders, hand, COLUMN)
            store(won, at, load(won, at, LANES) - paid)
    amount, total, rival = load(amounts, 0, LANES), clear(cards), len(rivals) - 1
    for hand in range(len(holders) - 1, -1, -1):
        strength = field(holders, hand, STRENGTH)
        while rival >= 0 and field(rivals, rival, STRENGTH) > strength:
            total += count(rivals, rival, faced, cards)
            rival -= 1
        at = slot(holders, hand, COLUMN)
        lead = load(won, at, LANES) - unblocked(holders, hand, total, cards)
        store(won, at, lead * amount * fill(won, item(weights, hand), LANES))


def slot(hands: Any, hand: int, name: int) -> int:
    """Where the lanes of a hand's column, card or twin start."""
    return field(hands, hand, name) * LANES


def clear(cards: Any) -> Any:
    zero = fill(cards, 0.0, LANES)
    for card in range(DECK):
        store(cards, card * LANES, zero)
    return zero


def count(rivals: Any, rival: int, faced: Any, cards: Any) -> Any:
    """Add one of the opponent's hands to the sums of its two cards, and return its reach."""
    reach = load(faced, slot(rivals, rival, COLUMN), LANES)
    high, low = slot(rivals, rival, HIGH), slot(rivals, rival, LOW)
    store(cards, high, load(cards, high, LANES) + reach)
    store(cards, low, load(cards, low, LANES) + reach)
    return reach


def unblocked(holders: Any, hand: int, total: Any, cards: Any) -> Any:
    high, low = slot(holders, hand, HIGH), slot(holders, hand, LOW)
    return total - load(cards, high, LANES) - load(cards, low, LANES)


def met(holders: Any, hand: int, total: Any, faced: Any, cards: Any) -> Any:
    """`unblocked`, once all hands are counted. The very same hand was taken away twice."""
    same = load(faced, slot(holders, hand, TWIN), LANES)
    return unblocked(holders, hand, total, cards) + same
