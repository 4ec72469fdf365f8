"""One product with a phantom game's payoff, a position at a time. See `factors` for the words.

Rows are adjacent across lanes, and the lists of an opening are the same for all endings. So the
first and last stage add vectors of lanes, and the stage between them adds vectors of endings.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.simd import fill, load, store
from torchcfr._util.kernels.threads import atomic_add
from torchcfr.games.phantom.factors import Factor, Plays

WIDTH: Any = None  # lanes in a vector
TILE: Any = None  # endings in a vector


class Side(NamedTuple):
    """One player's numbers: the opponent's reach, or the own utilities."""

    sequences: np.ndarray  # [S]
    heads: np.ndarray  # [heads] those of `Factor.heads`
    table: np.ndarray  # [endings, lanes] of one position; each thread has its own
    tile: np.ndarray  # [lanes, TILE] a piece of the table, transposed; likewise


def product(
    plays: Plays,
    payoffs: np.ndarray,
    theirs: Factor,
    reach: Side,
    mine: Factor,
    utility: Side,
    taken: np.ndarray,
) -> None:
    """Add to `utility`, for the tasks that no other thread has `taken` [1]."""
    while True:
        task = atomic_add(taken, 0, 1)
        if task >= len(mine.tasks):
            return
        for index in range(mine.tasks[task - 1], mine.tasks[task]):
            position = mine.order[index]
            endings = plays.endings[position + 1] - plays.endings[position]
            _collect(theirs, reach, position, endings)
            for first in range(0, endings, TILE):
                count = min(TILE, endings - first)
                _weigh(plays, payoffs, theirs, reach, position, first, count)
                _cross(plays, theirs, reach, mine, utility, position)
                _unpack(mine, utility, position, first, count)
            _distribute(mine, utility, position)


def _collect(factor: Factor, side: Side, position: int, endings: int) -> None:
    """table[ending, lane] = the sum of its list of sequences."""
    lanes = _lanes(factor, position)
    for index in range(0, endings * lanes, WIDTH):
        store(side.table, index, fill(side.table, 0.0, WIDTH))
    origin = factor.part_lanes[factor.parts[position]]
    for part in range(factor.parts[position], factor.parts[position + 1]):
        lane = factor.part_lanes[part] - origin
        count = factor.part_lanes[part + 1] - factor.part_lanes[part]
        for entry in range(
            np.uint64(factor.part_rows[part]), np.uint64(factor.part_rows[part + 1])
        ):
            row, place = factor.rows[entry], factor.endings[entry] * lanes + lane
            if row < 0:
                _add(side.table, place, side.heads, ~row, count)
            else:
                _add(side.table, place, side.sequences, row, count)


def _distribute(factor: Factor, side: Side, position: int) -> None:
    """Add table[ending, lane] to each sequence of its list."""
    lanes, origin = _lanes(factor, position), factor.part_lanes[factor.parts[position]]
    for part in range(factor.parts[position], factor.parts[position + 1]):
        lane = factor.part_lanes[part] - origin
        count = factor.part_lanes[part + 1] - factor.part_lanes[part]
        for entry in range(
            np.uint64(factor.part_rows[part]), np.uint64(factor.part_rows[part + 1])
        ):
            row, place = factor.rows[entry], factor.endings[entry] * lanes + lane
            if row < 0:
                _add(side.heads, ~row, side.table, place, count)
            else:
                _add(side.sequences, row, side.table, place, count)


def _weigh(
    plays: Plays, payoffs: np.ndarray, factor: Factor, side: Side, position: int, first: int, n: int
) -> None:
    """Fill the tile with `n` endings of the table, times their payoffs."""
    lanes = _lanes(factor, position)
    for k in range(n):
        payoff = load(payoffs, plays.outcomes[plays.endings[position] + first + k], 1)
        for lane in range(lanes):
            reach = load(side.table, (first + k) * lanes + lane, 1)
            store(side.tile, lane * TILE + k, payoff * reach)


def _unpack(factor: Factor, side: Side, position: int, first: int, n: int) -> None:
    """Copy `n` endings from the tile to the table."""
    lanes = _lanes(factor, position)
    for k in range(n):
        for lane in range(lanes):
            store(side.table, (first + k) * lanes + lane, load(side.tile, lane * TILE + k, 1))


def _cross(
    plays: Plays, theirs: Factor, reach: Side, mine: Factor, utility: Side, position: int
) -> None:
    """For each opening, add the sum of the opponent's lanes to each of the player's."""
    zero = fill(utility.tile, 0.0, TILE)
    for lane in range(_lanes(mine, position)):
        store(utility.tile, lane * TILE, zero)
    for opening in range(plays.openings[position], plays.openings[position + 1]):
        total = zero
        for entry in range(np.uint64(theirs.lists[opening]), np.uint64(theirs.lists[opening + 1])):
            total += load(reach.tile, theirs.lanes[entry] * TILE, TILE)
        for entry in range(np.uint64(mine.lists[opening]), np.uint64(mine.lists[opening + 1])):
            place = mine.lanes[entry] * TILE
            store(utility.tile, place, load(utility.tile, place, TILE) + total)


def _lanes(factor: Factor, position: int) -> int:
    return factor.part_lanes[factor.parts[position + 1]] - factor.part_lanes[factor.parts[position]]


def _add(target: np.ndarray, to: int, source: np.ndarray, start: int, count: int) -> None:
    for k in range(0, count, WIDTH):
        store(target, to + k, load(target, to + k, WIDTH) + load(source, start + k, WIDTH))
