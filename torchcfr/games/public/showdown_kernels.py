"""The folds and showdowns on one board as kernels, for every engine on the CPU.

They all share the hands' blockers and order of strength, so up to LANES of them are the lanes of
one sweep over the hands. `showdown.py` has the same in torch. A sweep has these arrays:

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

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.simd import fill, item, load, store, width_of
from torchcfr.games.public.showdown import RankedLayout, RankedStreet

LANES = 8  # the boards traversal gives it a value of its own
# The fields of a hand. Its column counts from the board's first; its twin is the opponent's column
# for the same cards, or a column of zeros.
COLUMN, HIGH, LOW, STRENGTH, TWIN, NUMBER, FIELDS = range(7)
# What an end pays for the opponent's reach with a worse hand, takes for that with a better one, and
# pays for that with any.
WINS, LOSES, FLAT = range(3)


def by_strength(
    layout: RankedLayout, player: int, level: int, some: slice, absent: int
) -> tuple[np.ndarray, np.ndarray]:
    """[n] the boards and [n, FIELDS] the hands, for all that the player can hold on `some` boards.

    `absent` is the twin of a hand that the opponent cannot have.
    """
    street, blockers, twins = layout.streets[level], layout.blockers(player), layout.twins(player)
    side, other, count = street.sides[player], street.sides[1 - player], len(layout.deck.holds)
    columns, strengths = side.columns[some], street.strengths[player][some]
    hands = np.empty((*columns.shape, FIELDS), np.int16)
    hands[..., COLUMN] = columns - side.starts[some, None]
    hands[..., HIGH : LOW + 1], hands[..., STRENGTH] = blockers, strengths
    hands[..., TWIN] = other.columns[some].take(twins, 1, mode="clip") - other.starts[some, None]
    hands[:, twins == other.columns.shape[1], TWIN] = absent
    hands[..., NUMBER] = np.arange(len(twins))
    # Hands with the same sum of cards share none, so a sweep seldom waits for a card's sum.
    keys = strengths * np.int64(count) + (blockers[:, 0] + blockers[:, 1]) % count
    order = keys.argsort(1, kind="stable") + np.arange(0, keys.size, len(twins))[:, None]
    order = order[columns.take(order) < side.width]
    return some.start + order // len(twins), hands.reshape(-1, FIELDS).take(order, 0)


def pays_on(street: RankedStreet, player: int) -> np.ndarray:
    """[3, ends] what each of its folds and then its showdowns WINS, LOSES and pays FLAT."""
    stakes, folds = street.stakes[player], street.num_folds
    pays = np.zeros((3, folds + len(stakes)))
    pays[FLAT, :folds] = street.winnings[player]
    pays[:, folds:] = stakes * street.gains[player], stakes, -stakes * street.rakes[player]
    return pays


def settle_hands(sweep: Any, pays: Any, end: int, shown: bool) -> None:
    """Up through the hands, for the ends from `end` on. Unless any is `shown`, all are folds."""
    own, rivals, weights, faced, won, cards, zero = sweep
    wins, loses = load(pays[WINS], end, zero), load(pays[LOSES], end, zero)
    total, rival, first = clear(cards, zero), 0, 0
    while shown and first < len(own):  # the hands of one strength
        strength, last = field(own, first, STRENGTH), first
        while rival < len(rivals) and field(rivals, rival, STRENGTH) < strength:
            total += count(rivals, rival, faced, cards, zero)
            rival += 1
        while last < len(own) and field(own, last, STRENGTH) == strength:
            store(won, slot(own, last, COLUMN, zero), wins * unblocked(own, last, total, cards))
            last += 1
        while rival < len(rivals) and field(rivals, rival, STRENGTH) == strength:
            total += count(rivals, rival, faced, cards, zero)
            rival += 1
        for hand in range(first, last):
            at = slot(own, hand, COLUMN, zero)
            store(won, at, load(won, at, zero) + loses * unblocked(own, hand, total, cards))
        first = last
    for rest in range(rival, len(rivals)):
        total += count(rivals, rest, faced, cards, zero)
    # The better hands are all but those that are no better, which have been counted in.
    flat = load(pays[FLAT], end, zero)
    for hand in range(len(own)):
        at, met = slot(own, hand, COLUMN, zero), unblocked(own, hand, total, cards)
        same = load(faced, slot(own, hand, TWIN, zero), zero)  # it was taken away twice
        lead = load(won, at, zero) - loses * met if shown else zero
        store(won, at, (lead + flat * (met + same)) * fill(won, item(weights, hand), zero))


def settle_matchups(sweep: Any, pays: Any, end: int, table: Any) -> None:
    """The same, from a `table` [columns, opponent's columns, 3] of `outcomes`."""
    own, _, weights, faced, won, _, zero = sweep
    for hand in range(len(own)):
        row = table[field(own, hand, COLUMN)]
        total = worse = better = zero
        for column in range(len(row)):
            reach = load(faced, column * width_of(zero), zero)
            total += reach * fill(won, row[column, 0], zero)
            worse += reach * fill(won, row[column, 1], zero)
            better += reach * fill(won, row[column, 2], zero)
        lead = worse * load(pays[WINS], end, zero) - better * load(pays[LOSES], end, zero)
        lead += total * load(pays[FLAT], end, zero)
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


_streets: WeakKeyDictionary[RankedLayout, list[Any]] = WeakKeyDictionary()
_kernels: dict[str, Any] = {}  # by precision. `compile_kernel` takes as long as a river's product


def multiply(layout: RankedLayout, player: int, reach: np.ndarray, out: np.ndarray) -> None:
    """out [..., N + S] ← what the player earns against the rooted vector `reach`."""
    most = max(map(len, layout.hands))
    if layout not in _streets:
        _streets[layout] = [_street(layout, level, most) for level in range(len(layout.streets))]
    if reach.shape[:-1] != out.shape[:-1]:
        reach = np.broadcast_to(reach, (*out.shape[:-1], reach.shape[-1]))
    out.fill(0)
    earned = out.reshape(-1, out.shape[-1])
    faced = np.require(reach, out.dtype, ["C", "W"]).reshape(len(earned), -1)
    sizes = most, (most + 1) * LANES, most * LANES, len(layout.deck.holds) * LANES
    room = tuple([np.zeros(size, out.dtype) for size in sizes])
    for street, (sides, pays) in zip(layout.streets, _streets[layout], strict=True):
        numbers = pays[player].astype(out.dtype, "C"), street.chances.astype(out.dtype, "C")
        both = sides[player], sides[1 - player]
        arguments = both, street.num_folds, numbers, room, faced, earned
        if (kernel := _kernels.get(char := out.dtype.char)) is None:
            kernel = _kernels[char] = compile_kernel(settle_street, arguments, DTYPE=char)
        kernel(*arguments)


def settle_street(sides: Any, folds: int, numbers: Any, room: Any, reach: Any, earned: Any) -> None:
    own, other = RootedSide(*sides[0]), RootedSide(*sides[1])
    (pays, chances), (weights, faced, won, _) = numbers, room
    for member in range(len(earned)):
        for board in range(len(chances)):
            mine = slice(own.starts[board], own.starts[board + 1])
            theirs = slice(other.starts[board], other.starts[board + 1])
            sweep, end = (own.hands[mine], other.hands[theirs], *room, fill(won, 0.0, LANES)), 0
            weights[:] = chances[board]
            while end < len(own.terminals):
                used = min(LANES, len(own.terminals) - end)
                for lane in range(used):
                    columns = other.columns[other.terminals[end + lane, 0]][theirs]
                    source = reach[member][other.terminals[end + lane, 1] :]
                    for column in range(len(columns)):
                        faced[column * LANES + lane] = item(source, columns[column])
                settle_hands(sweep, pays, end, end + used > folds)
                for lane in range(used):
                    columns = own.columns[own.terminals[end + lane, 0]][mine]
                    target = earned[member][own.terminals[end + lane, 1] :]
                    for column in range(len(columns)):
                        target[columns[column]] += won[column * LANES + lane]
                end += used


def _street(layout: RankedLayout, level: int, absent: int) -> tuple[list[Any], list[np.ndarray]]:
    """Each player's `RootedSide`, and `pays_on` with room for a sweep to read a whole vector."""
    pays = [np.pad(pays_on(layout.streets[level], p), ((0, 0), (0, LANES))) for p in (0, 1)]
    return [_side(layout, p, level, absent) for p in (0, 1)], pays


def _side(layout: RankedLayout, player: int, level: int, absent: int) -> tuple[np.ndarray, ...]:
    side, columns = layout.sides(player)[level], layout.earlier_columns(player, level)
    columns[0] = layout.hands[player][side.representatives[1]]
    terminals = layout.rows(player, level)[side.terminals]
    terminals[:, 1] += np.where(terminals[:, 0], len(layout.deck.hands), 1)
    hands = by_strength(layout, player, level, slice(0, len(side.columns)), absent)[1]
    return side.starts, hands, terminals, columns.astype(np.uint32)
