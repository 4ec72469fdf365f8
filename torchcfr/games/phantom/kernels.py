"""One product with a phantom game's payoff, a position at a time. See `factors` for the words.

Rows are adjacent across lanes, and the lists of an opening are the same for all endings. So the
first and last stage add vectors of lanes, and the stage between them adds vectors of endings.
A solve's strategies reach few sequences, and only the endings that those lead to are worked on.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.lanes import nonzero
from torchcfr._util.kernels.simd import fill, item, load, prefetch, store
from torchcfr._util.kernels.team import as_team, share
from torchcfr._util.kernels.threads import atomic_add
from torchcfr.games.phantom.factors import Factor, Factors, Plays

ALONE = 100_000  # rows of a game that is too small for threads
# Given their values by `compile_kernel`.
WIDTH = 1  # lanes in a vector
TILE = 16  # endings in a vector

AHEAD = 8  # rows that are fetched before they are added
CHUNK = 1 << 15  # numbers that a thread goes through at a time


class PlayerArrays(NamedTuple):
    """One player's numbers: the opponent's reach, or the own utilities."""

    sequences: np.ndarray  # [S]
    heads: np.ndarray  # [heads] those of `Factor.heads`
    table: np.ndarray  # [slots, lanes] of one position; each thread has its own
    tile: np.ndarray  # [lanes, TILE] a piece of the table, transposed; likewise


class Support(NamedTuple):
    """Where the opponent's reach is not 0. Each thread has its own of the last three."""

    sequences: np.ndarray  # a bit for each, in words of 32
    heads: np.ndarray  # likewise
    slots: np.ndarray  # [endings] the place of each in the tables, or -1
    endings: np.ndarray  # [slots]
    entries: np.ndarray  # those of one position's rows that count


def multiply(
    factors: Factors, player: int, payoffs: np.ndarray, reach: np.ndarray, out: np.ndarray
) -> None:
    """`out` [S] = what `player`'s sequences earn from `payoffs` [3] against `reach` [S].

    Each sum is made by one thread in a fixed order, so the number of threads changes nothing.
    """
    plays, mine, theirs = factors.plays, factors.players[player], factors.players[1 - player]
    threads = 1 if len(mine.rows) < ALONE else torch.get_num_threads()
    their_heads, my_heads = (np.zeros(len(factor.heads), out.dtype) for factor in (theirs, mine))
    bits = [np.zeros(len(values) // 32 + 2, np.uint32) for values in (reach, their_heads)]
    endings, taken = np.diff(plays.endings), np.zeros(1, np.int64)
    tile = 8 if endings.mean() < 8 else 16

    def side(factor: Factor, sequences: np.ndarray, heads: np.ndarray) -> PlayerArrays:
        lanes = np.diff(factor.part_lanes[factor.parts])
        table = np.empty((lanes * endings).max(), out.dtype)
        return PlayerArrays(sequences, heads, table, _aligned(lanes.max() * tile, out.dtype))

    def work(thread: int, team: np.ndarray) -> None:
        slots, listed = np.full((2, endings.max()), -1, np.int32)
        most = max(np.diff(factor.part_rows[factor.parts]).max() for factor in factors.players)
        opponent, own = side(theirs, reach, their_heads), side(mine, out, my_heads)
        support = Support(bits[0], bits[1], slots, listed, np.empty(most, np.int32))
        arguments = thread, team, plays, payoffs, theirs, opponent, mine, own, support, taken
        constants = {"WIDTH": factors.width, "TILE": tile, "DTYPE": str(out.dtype)}
        compile_kernel(product, arguments, **constants)(*arguments)

    as_team(work, threads)


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line."""
    zeros = np.zeros(size + 64, dtype)
    return zeros[-zeros.ctypes.data % 64 // zeros.itemsize :][:size]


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


def find_support(
    thread: int,
    team: np.ndarray,
    factor: Factor,
    reach: np.ndarray,
    heads: np.ndarray,
    support: Support,
) -> None:
    """Fill `heads` with their reach, and set the bits of both."""
    for chunk in share(thread, team, 0, -(-len(reach) // CHUNK)):
        _set_bits(reach, support.sequences, chunk)
    for chunk in share(thread, team, 0, -(-len(heads) // CHUNK)):
        for head in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(heads))):
            at = item(factor.heads, head)
            heads[np.uint64(head)] = item(reach, at) if is_set(support.sequences, at, 1) else 0
        _set_bits(heads, support.heads, chunk)


def is_set(bits: np.ndarray, start: int, count: int) -> bool:
    """Whether any of `count` bits from `start` is."""
    found = 0
    while count > 0:
        word = item(bits, start >> 5) & 0xFFFFFFFF | item(bits, (start >> 5) + 1) << 32
        found |= word >> (start & 31) & (1 << min(count, 32)) - 1
        start, count = start + 32, count - 32
    return found != 0


def _set_bits(values: np.ndarray, bits: np.ndarray, chunk: int) -> None:
    for at in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(values)), 32):
        prefetch(values, at + 512)
        prefetch(values, at + 528)
        whole = at + 32 <= len(values)
        vector = load(values, at, 32) if whole else load(values, at, 32, len(values) - at)
        bits[np.uint64(at >> 5)] = nonzero(vector)
