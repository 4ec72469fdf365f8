"""One product with a phantom game's payoff, a group at a time. See `factors` for the words.

An ending collects the opponent's rows in a vector of lanes, multiplies that by M, and adds the
result to the player's rows. A solve's strategies reach few sequences, so each step skips zeros:
endings that pay nothing, rows and lanes without reach, and endings that have no others.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.lanes import lowest, nonzero, only
from torchcfr._util.kernels.routines import aligned
from torchcfr._util.kernels.simd import fill, item, load, prefetch, store
from torchcfr._util.kernels.team import as_team, share
from torchcfr._util.kernels.threads import atomic_add
from torchcfr.games.phantom.factors import BLOCK, GROUP, Endings, Factor, Factors

ALONE = 100_000  # entries of a game that is too small for threads
WIDTH = 1  # lanes that are added at once; given its value by `compile_kernel`

AHEAD = 24  # entries by which a row is fetched before it is added
CHUNK = 1 << 13  # sequences or rows that a thread goes through at a time


class PlayerArrays(NamedTuple):
    """One player's numbers: the opponent's reach, or the own utilities."""

    sequences: np.ndarray  # [S]
    heads: np.ndarray  # [heads] those of `Factor.heads`
    lanes: np.ndarray  # [GROUP, whole blocks] those of each ending; each thread has its own


class Support(NamedTuple):
    """Where the opponent's reach is not 0. Each thread has its own of the last two."""

    rows: np.ndarray  # [the opponent's rows] truth values
    endings: np.ndarray  # [GROUP] likewise
    entries: np.ndarray  # a list of one group's


def multiply(
    factors: Factors, player: int, payoffs: np.ndarray, reach: np.ndarray, out: np.ndarray
) -> None:
    """`out` [S] = what `player`'s sequences earn from `payoffs` [3] against `reach` [S].

    Each sum is made by one thread in a fixed order, so the number of threads changes nothing.
    """
    mine, theirs = factors.players[player], factors.players[1 - player]
    their_heads, my_heads = (np.zeros(len(factor.heads), out.dtype) for factor in (theirs, mine))
    rows, taken = np.empty(len(theirs.starts), np.int8), np.zeros(1, np.int64)
    most = max(np.diff(factor.entries).max() for factor in factors.players)

    def side(factor: Factor, sequences: np.ndarray, heads: np.ndarray) -> PlayerArrays:
        pitch = -(-factor.widths.max() // BLOCK) * BLOCK
        return PlayerArrays(sequences, heads, aligned(GROUP * pitch, out.dtype).reshape(GROUP, -1))

    def work(thread: int, team: np.ndarray) -> None:
        support = Support(rows, np.zeros(GROUP, np.int8), np.empty(most, np.int32))
        sides = theirs, side(theirs, reach, their_heads), mine, side(mine, out, my_heads)
        arguments = thread, team, *sides, factors.endings, payoffs, support, taken
        compile_kernel(product, arguments, WIDTH=factors.width, DTYPE=str(out.dtype))(*arguments)

    as_team(work, 1 if len(mine.rows) < ALONE else torch.get_num_threads())


def product(
    thread: int,
    team: np.ndarray,
    theirs: Factor,
    reach: PlayerArrays,
    mine: Factor,
    utility: PlayerArrays,
    endings: Endings,
    payoffs: np.ndarray,
    support: Support,
    taken: np.ndarray,  # [1] the tasks begun so far, which must go in their order
) -> None:
    for chunk in share(thread, team, 0, -(-len(support.rows) // CHUNK)):
        for row in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(support.rows))):
            support.rows[np.uint64(row)] = _has_reach(theirs, reach, row)
    for chunk in share(thread, team, 0, -(-len(utility.sequences) // CHUNK)):
        utility.sequences[chunk * CHUNK : (chunk + 1) * CHUNK] = 0
    for _ in share(thread, team, 0, len(mine.tasks) - 1):
        task = atomic_add(taken, 0, 1) - 1
        for group in mine.order[mine.tasks[task] : mine.tasks[task + 1]]:
            payoff, first = payoffs[endings.outcomes[group]], endings.groups[group]
            if payoff == 0 or not _collect(theirs, reach, support, group):
                continue
            for ending in range(endings.groups[group + 1] - first):
                if item(support.endings, ending):
                    matrix = item(endings.matrices, first + ending)
                    _cross(theirs, reach.lanes[ending], mine, utility.lanes[ending], matrix, payoff)
            _distribute(mine, utility, support, group)
            support.endings[:] = 0
    for _ in share(thread, team, 0, 1):  # heads of different tasks may be one sequence
        for head in range(len(mine.heads)):
            utility.sequences[np.uint64(item(mine.heads, head))] += item(utility.heads, head)


def _has_reach(factor: Factor, reach: PlayerArrays, row: int) -> bool:
    """It also fills in a row of heads."""
    start, length, found = item(factor.starts, row), item(factor.lengths, row), 0
    if start < 0:
        for head in range(~start, ~start + length):
            reach.heads[np.uint64(head)] = item(reach.sequences, item(factor.heads, head))
    values, start = _locate(reach, start)
    for at in range(start, start + length, WIDTH):
        prefetch(values, at + 512)
        found |= nonzero(load(values, at, WIDTH))
    return found != 0


def _collect(factor: Factor, reach: PlayerArrays, support: Support, group: int) -> bool:
    """Add the rows that have reach to their endings' lanes. Returns whether there were any."""
    count = _choose(factor, group, factor.rows, support.rows, support.entries)
    for index in range(count):
        ending, lane, values, start, length = _fetch(factor, reach, support.entries, index, count)
        _add(reach.lanes, lane, values, start, length)
        support.endings[np.uint64(ending)] = 1
    return count > 0


def _cross(
    theirs: Factor, reach: np.ndarray, mine: Factor, utility: np.ndarray, matrix: int, payoff: float
) -> None:
    """utility ← payoff × M reach, and reach ← 0."""
    opposing, masks = item(theirs.widths, matrix), item(mine.mask_bounds, matrix)
    zero = fill(utility, 0.0, BLOCK)
    for block in range(0, item(mine.widths, matrix), BLOCK):
        total = zero
        for first in range(0, opposing, BLOCK):
            lanes = nonzero(load(reach, first, BLOCK))
            while lanes:
                lane, lanes = first + lowest(lanes), lanes & lanes - 1
                total += only(item(mine.masks, masks + lane), fill(reach, item(reach, lane), BLOCK))
        store(utility, block, total * fill(utility, payoff, BLOCK))
        masks += opposing
    for first in range(0, opposing, BLOCK):
        store(reach, first, zero)


def _distribute(factor: Factor, utility: PlayerArrays, support: Support, group: int) -> None:
    """Add the lanes of the endings that have reach to their rows."""
    count = _choose(factor, group, factor.endings, support.endings, support.entries)
    for index in range(count):
        _, lane, values, start, length = _fetch(factor, utility, support.entries, index, count)
        _add(values, start, utility.lanes, lane, length)


def _choose(
    factor: Factor, group: int, keys: np.ndarray, wanted: np.ndarray, chosen: np.ndarray
) -> int:
    """List the group's entries whose key is wanted, without a branch. Returns their number."""
    count = 0
    for entry in range(factor.entries[group], factor.entries[group + 1]):
        chosen[np.uint64(count)] = entry
        count += item(wanted, item(keys, entry))
    return count


def _fetch(
    factor: Factor, side: PlayerArrays, chosen: np.ndarray, index: int, count: int
) -> tuple[int, int, Any, int, int]:
    """One chosen entry: its ending, its place in the lanes, and its row's array, start and length.

    Rows lie far apart, so a later one is fetched meanwhile.
    """
    later = item(factor.rows, item(chosen, min(index + AHEAD, count - 1)))
    start, length = item(factor.starts, later), item(factor.lengths, later)
    prefetch(side.sequences, start)
    prefetch(side.sequences, start + length // 2)
    prefetch(side.sequences, start + length - 1)
    entry = item(chosen, index)
    ending, row = item(factor.endings, entry), item(factor.rows, entry)
    lane = ending * side.lanes.shape[1] + item(factor.lanes, entry)
    values, start = _locate(side, item(factor.starts, row))
    return ending, lane, values, start, item(factor.lengths, row)


def _locate(side: PlayerArrays, start: int) -> tuple[Any, int]:
    """The array that has a row, and where it starts there."""
    return (side.heads, ~start) if start < 0 else (side.sequences, start)


def _add(target: np.ndarray, to: int, source: np.ndarray, start: int, count: int) -> None:
    end = to + count
    while to < end:
        store(target, to, load(target, to, WIDTH) + load(source, start, WIDTH))
        to, start = to + WIDTH, start + WIDTH
