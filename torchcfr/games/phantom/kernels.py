"""One product with a phantom game's payoff, a position at a time. See `factors` for the words.

Rows are adjacent across lanes, and the lists of an opening are the same for all endings. So the
first and last stage add vectors of lanes, and the stage between them adds vectors of endings.
A solve's strategies reach few sequences, and only the endings that those lead to are worked on.
"""

from typing import NamedTuple

import numpy as np

from torchcfr._util.kernels.simd import fill, item, load, prefetch, store
from torchcfr._util.kernels.team import share
from torchcfr._util.kernels.threads import atomic_add
from torchcfr.games.phantom.factors import Factor, Plays
from torchcfr.games.phantom.support import CHUNK, Support, find_support, is_set

# Given their values by `compile_kernel`.
WIDTH = 1  # lanes in a vector
TILE = 16  # endings in a vector

AHEAD = 8  # rows that are fetched before they are added


class PlayerArrays(NamedTuple):
    """One player's numbers: the opponent's reach, or the own utilities."""

    sequences: np.ndarray  # [S]
    heads: np.ndarray  # [heads] those of `Factor.heads`
    table: np.ndarray  # [slots, lanes] of one position; each thread has its own
    tile: np.ndarray  # [lanes, TILE] a piece of the table, transposed; likewise


def product(
    thread: int,
    team: np.ndarray,
    plays: Plays,
    payoffs: np.ndarray,
    theirs: Factor,
    reach: PlayerArrays,
    mine: Factor,
    utility: PlayerArrays,
    support: Support,
    taken: np.ndarray,  # [1] the tasks begun so far, which must go in their order
) -> None:
    find_support(thread, team, theirs, reach.sequences, reach.heads, support)
    for chunk in share(thread, team, 0, -(-len(utility.sequences) // CHUNK)):
        utility.sequences[chunk * CHUNK : (chunk + 1) * CHUNK] = 0
    for _ in share(thread, team, 0, len(mine.tasks) - 1):
        task = atomic_add(taken, 0, 1) - 1
        for index in range(mine.tasks[task], mine.tasks[task + 1]):
            position = mine.order[index]
            slots = _collect(theirs, reach, support, position)
            for first in range(0, slots, TILE):
                count = min(TILE, slots - first)
                for k in range(count):
                    ending = plays.endings[position] + support.endings[first + k]
                    payoff = load(payoffs, plays.outcomes[ending], 1)
                    _weigh(reach, _lanes(theirs, position), first + k, k, payoff)
                _cross(plays, theirs, reach, mine, utility, position)
                for k in range(count):
                    _unpack(utility, _lanes(mine, position), first + k, k)
            if slots:
                _distribute(mine, utility, support, position)
            for slot in range(slots):
                support.slots[support.endings[slot]] = -1
    for number in share(thread, team, 0, len(mine.head_groups) - 1):
        for index in range(mine.head_groups[number], mine.head_groups[number + 1]):
            head = item(mine.head_order, index)
            utility.sequences[np.uint64(item(mine.heads, head))] += item(utility.heads, head)


def _collect(factor: Factor, side: PlayerArrays, support: Support, position: int) -> int:
    """table[slot, lane] = the sum of its list of sequences. Returns the number of slots."""
    lanes, slots, chosen = _lanes(factor, position), 0, 0
    for part in range(factor.parts[position], factor.parts[position + 1]):
        _, count = _span(factor, position, part)
        for entry in range(factor.part_rows[part], factor.part_rows[part + 1]):
            later = item(factor.rows, min(entry + 2 * AHEAD, len(factor.rows) - 1))
            prefetch(support.sequences, later >> 5)
            row, support.entries[np.uint64(chosen)] = item(factor.rows, entry), entry
            if row < 0:
                chosen += is_set(support.heads, ~row, count)
            else:
                chosen += is_set(support.sequences, row, count)
    part, end, lane, count = factor.parts[position] - 1, 0, 0, 0
    for index in range(chosen):
        while item(support.entries, index) >= end:
            part += 1
            end, (lane, count) = factor.part_rows[part + 1], _span(factor, position, part)
        row, ending = _fetch(factor, side, support, index, chosen, count)
        if item(support.slots, ending) < 0:
            support.slots[ending], support.endings[slots] = slots, ending
            for place in range(slots * lanes, (slots + 1) * lanes, WIDTH):
                store(side.table, place, fill(side.table, 0.0, WIDTH))
            slots += 1
        place = item(support.slots, ending) * lanes + lane
        if row < 0:
            _add(side.table, place, side.heads, ~row, count)
        else:
            _add(side.table, place, side.sequences, row, count)
    return slots


def _distribute(factor: Factor, side: PlayerArrays, support: Support, position: int) -> None:
    """Add table[slot, lane] to each sequence of its list."""
    lanes = _lanes(factor, position)
    for part in range(factor.parts[position], factor.parts[position + 1]):
        lane, count = _span(factor, position, part)
        chosen = 0
        for entry in range(factor.part_rows[part], factor.part_rows[part + 1]):
            support.entries[np.uint64(chosen)] = entry
            chosen += item(support.slots, item(factor.endings, entry)) >= 0
        for index in range(chosen):
            row, ending = _fetch(factor, side, support, index, chosen, count)
            place = item(support.slots, ending) * lanes + lane
            if row < 0:
                _add(side.heads, ~row, side.table, place, count)
            else:
                _add(side.sequences, row, side.table, place, count)


def _cross(
    plays: Plays,
    theirs: Factor,
    reach: PlayerArrays,
    mine: Factor,
    utility: PlayerArrays,
    position: int,
) -> None:
    """For each opening, add the sum of the opponent's lanes to each of the player's."""
    zero = fill(utility.tile, 0.0, TILE)
    for lane in range(_lanes(mine, position)):
        store(utility.tile, lane * TILE, zero)
    for opening in range(plays.openings[position], plays.openings[position + 1]):
        total = zero
        for entry in range(item(theirs.lists, opening), item(theirs.lists, opening + 1)):
            total += load(reach.tile, item(theirs.lanes, entry) * TILE, TILE)
        for entry in range(item(mine.lists, opening), item(mine.lists, opening + 1)):
            place = item(mine.lanes, entry) * TILE
            store(utility.tile, place, load(utility.tile, place, TILE) + total)


def _weigh(side: PlayerArrays, lanes: int, slot: int, column: int, payoff: float) -> None:
    for lane in range(lanes):
        store(side.tile, lane * TILE + column, payoff * load(side.table, slot * lanes + lane, 1))


def _unpack(side: PlayerArrays, lanes: int, slot: int, column: int) -> None:
    for lane in range(lanes):
        store(side.table, slot * lanes + lane, load(side.tile, lane * TILE + column, 1))


def _lanes(factor: Factor, position: int) -> int:
    return factor.part_lanes[factor.parts[position + 1]] - factor.part_lanes[factor.parts[position]]


def _span(factor: Factor, position: int, part: int) -> tuple[int, int]:
    """The first of a part's lanes, and their number."""
    first = factor.part_lanes[part]
    return first - factor.part_lanes[factor.parts[position]], factor.part_lanes[part + 1] - first


def _fetch(
    factor: Factor, side: PlayerArrays, support: Support, index: int, chosen: int, count: int
) -> tuple[int, int]:
    """The row and ending of one of the `chosen` entries. Rows lie far apart, so look ahead."""
    later = item(factor.rows, item(support.entries, min(index + AHEAD, chosen - 1)))
    prefetch(side.sequences, later)
    prefetch(side.sequences, later + count // 2)
    prefetch(side.sequences, later + count - 1)
    entry = item(support.entries, index)
    return item(factor.rows, entry), item(factor.endings, entry)


def _add(target: np.ndarray, to: int, source: np.ndarray, start: int, count: int) -> None:
    end = to + count
    while to < end:
        store(target, to, load(target, to, WIDTH) + load(source, start, WIDTH))
        to, start = to + WIDTH, start + WIDTH
