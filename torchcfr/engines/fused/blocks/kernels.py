"""The entry points of the block engine. Each sweeps one player's treeplex, a depth at a time.

Shapes: B members, S sequences, K numbers in a row of the schedule. The threads of a `team` share
the pieces of each depth. Each has its own `room` for a number at every infoset of a piece.
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.lanes import read, write
from torchcfr._util.kernels.simd import fill, store
from torchcfr._util.kernels.team import share
from torchcfr.engines.fused.blocks.plan import BlockLayout
from torchcfr.engines.fused.blocks.sweeps import (
    accumulate,
    choose,
    collect,
    extend,
    first_mark,
    inherit,
    learn,
    locate,
    mean,
    play,
    weigh,
)

# Given their values by `compile_kernel`.
WIDTH = 8
SCORING = False  # whether the strategies come as weights
TIED = False  # whether any treeplex has ties


def find_reach(
    members: np.ndarray,
    thread: int,
    team: np.ndarray,
    room: np.ndarray,
    tables: Any,  # a `BlockLayout`
    reaches: np.ndarray,  # [B, S]
    marks: np.ndarray,  # [B, columns] theirs
    strategies: np.ndarray,  # [B, S]
) -> None:
    """The downward sweep: reaches ← the sequence form of the strategies."""
    layout = BlockLayout(*tables)
    for member in members:
        reach, strategy = reaches[member], strategies[member]
        if thread == 0:
            reach[0] = 1
        for depth in range(len(layout.levels) - 1):
            for piece in share_depth(thread, team, layout, depth):
                inherit(layout, piece, reach, room)
                if SCORING:
                    weigh(layout, piece, reach, room, strategy)
                else:
                    extend(layout, piece, reach, marks[member], room, strategy)


def update(
    members: np.ndarray,
    thread: int,
    team: np.ndarray,
    room: np.ndarray,
    tables: Any,
    reaches: np.ndarray,  # [B, S] the player's own
    marks: np.ndarray,
    utilities: np.ndarray,  # [B, S] which this overwrites
    state: Any,  # (regret, strategy, average), each [B, S]
    rows: np.ndarray,  # [B, K], or [1, K] if the members share it
) -> None:
    """The upward sweep, with the average, the rule and the new strategy."""
    layout = BlockLayout(*tables)
    for member in members:
        reach, values, row = reaches[member], utilities[member], rows[min(member, len(rows) - 1)]
        own = state[0][member], state[1][member], state[2][member]
        if thread == 0:
            own[2][0] = own[2][0] * row[0] + reach[0]
        if TIED:
            update_tied(thread, team, layout, values, reach, marks[member], own, row)
            continue
        for depth in range(len(layout.levels) - 2, -1, -1):
            for piece in share_depth(thread, team, layout, depth):
                collect(layout, piece, values, values)
                learn(layout, piece, values, reach, marks[member], own, row)


def update_tied(
    thread: int,
    team: np.ndarray,
    layout: BlockLayout,
    values: np.ndarray,
    reach: np.ndarray,
    marks: np.ndarray,
    state: Any,
    row: np.ndarray,
) -> None:
    """The rule waits for all instantaneous regrets, so infosets leave their values in the reach."""
    regret, strategy, average = state
    for depth in range(len(layout.levels) - 2, -1, -1):
        for piece in share_depth(thread, team, layout, depth):
            collect(layout, piece, reach, values)
            start, end, stride, width, _ = locate(layout, piece)
            for first in range(start, start + width, WIDTH):
                count = start + width - first
                accumulate((first, end, stride, count), average, reach, True, row)
                expected = mean((first, end, stride, count), strategy, values)
                write(reach, first, expected, count)
                marks[first_mark(layout, piece) + (first - start) // WIDTH] = 1
                for at in range(first, end, stride):
                    write(values, at, read(values, at, count) - expected, count)
    for _ in share(thread, team, 0, 1):
        pool(layout.ties, values)
    for piece in share(thread, team, 0, len(layout.pieces)):
        start, end, stride, width, _ = locate(layout, piece)
        for first in range(start, start + width, WIDTH):
            column = first, end, stride, start + width - first
            play(layout, column, values, fill(row, 0.0, WIDTH), regret, strategy, row)


def respond(
    members: np.ndarray,
    thread: int,
    team: np.ndarray,
    room: np.ndarray,
    tables: Any,
    utilities: np.ndarray,
    reaches: np.ndarray,
    sums: np.ndarray,  # [B, pieces], or [B, 0]
) -> None:
    """The upward sweep of a best response, whose value ends in the empty sequence's utility.

    `sums` get what the sequences of each piece earn with the player's own `reaches`.
    """
    layout = BlockLayout(*tables)
    for member in members:
        values = utilities[member]
        for depth in range(len(layout.levels) - 2, -1, -1):
            for piece in share_depth(thread, team, layout, depth):
                if sums.shape[1]:
                    sums[member, piece] = dot(layout, piece, reaches[member], values, room)
                collect(layout, piece, values, values)
                choose(layout, piece, values)
        if thread == 0 and len(layout.pieces):
            for piece in range(layout.levels[1]):
                start, _, _, width, _ = locate(layout, piece)
                for at in range(start, start + width):
                    values[0] += values[at]


def dot(layout: BlockLayout, piece: int, reach: Any, values: Any, room: np.ndarray) -> float:
    (start, end, stride, width, _), total = locate(layout, piece), fill(room, 0.0, WIDTH)
    for first in range(start, start + width, WIDTH):
        total += mean((first, end, stride, start + width - first), reach, values)
    store(room, 0, total)
    earned = 0.0
    for lane in range(WIDTH):
        earned += room[lane]
    return earned


def share_depth(thread: int, team: np.ndarray, layout: BlockLayout, depth: int) -> Any:
    return share(thread, team, layout.levels[depth], layout.levels[depth + 1])


def pool(ties: np.ndarray, array: np.ndarray) -> None:
    """Give tied sequences the sum of their entries."""
    for sequence in range(len(ties)):
        if ties[sequence] != sequence:
            array[ties[sequence]] += array[sequence]
    for sequence in range(len(ties)):
        array[sequence] = array[ties[sequence]]
