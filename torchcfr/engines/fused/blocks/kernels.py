"""The entry points of the block engine. Each sweeps one player's treeplex, a depth at a time.

Shapes: B members, S sequences, K numbers in a row of the schedule. The threads of a `team` share
the pieces of each depth. Each has its own `scratch`, with a number for every infoset of a piece,
and its own bound `routine`, whose arrays are [B, S].
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.routines import run
from torchcfr._util.kernels.team import share
from torchcfr.engines.fused.blocks.plan import BlockLayout
from torchcfr.engines.fused.blocks.sweeps import (
    add_to_parents,
    dot,
    extend,
    locate,
    read_parent_reach,
)


def find_reach(
    members: np.ndarray,
    thread: int,
    team: np.ndarray,
    scratch: np.ndarray,
    routine: np.ndarray,  # the `sequence_form` of some weights; empty for that of the strategies
    tables: Any,  # a `BlockLayout`
    reaches: np.ndarray,  # [B, S]
    marks: np.ndarray,  # [B, columns] theirs
    strategies: np.ndarray,  # [B, S]
) -> None:
    """The downward sweep: reaches ← the sequence form."""
    layout = BlockLayout(*tables)
    for member in members:
        reach, shift = reaches[member], member * reaches.shape[1]
        if thread == 0:
            reach[0] = 1
        for depth in range(len(layout.levels) - 1):
            for piece in share_depth(thread, team, layout, depth):
                read_parent_reach(layout, piece, reach, scratch)
                if len(routine):
                    run(routine, layout.pieces, piece, piece + 1, shift, 0, scratch, scratch)
                else:
                    extend(layout, piece, reach, marks[member], scratch, strategies[member])


def sweep_up(
    members: np.ndarray,
    thread: int,
    team: np.ndarray,
    scratch: np.ndarray,
    routine: np.ndarray,
    tables: Any,
    marks: np.ndarray,
    # Pairs of [B, S]: where the routine passes a value up, which is at an infoset's first action,
    # and the input that it is added to. Only the first `count` of them are used.
    passed: Any,
    count: int,
    rows: np.ndarray,  # [B, K], or [1, K] if the members share it
    averages: np.ndarray,  # [B, S] whose empty sequence is to be updated, or [B, 0]
) -> None:
    """The upward sweep, with the routine at each infoset."""
    layout = BlockLayout(*tables)
    for member in members:
        row, shift = rows[min(member, len(rows) - 1)], member * passed[0][0].shape[1]
        if thread == 0 and averages.shape[1]:
            averages[member, 0] = averages[member, 0] * row[0] + np.float32(1)
        for depth in range(len(layout.levels) - 2, -1, -1):
            for piece in share_depth(thread, team, layout, depth):
                for pair in range(count):
                    add_to_parents(layout, piece, passed[pair][0][member], passed[pair][1][member])
                run(routine, layout.pieces, piece, piece + 1, shift, 0, row, marks[member])


def best_response(
    members: np.ndarray,
    thread: int,
    team: np.ndarray,
    scratch: np.ndarray,
    routine: np.ndarray,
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
                    sums[member, piece] = dot(layout, piece, reaches[member], values, scratch)
                add_to_parents(layout, piece, values, values)
                run(
                    routine,
                    layout.pieces,
                    piece,
                    piece + 1,
                    member * len(values),
                    0,
                    scratch,
                    scratch,
                )
        if thread == 0 and len(layout.pieces):
            for piece in range(layout.levels[1]):
                start, _, _, width, _ = locate(layout, piece)
                for at in range(start, start + width):
                    values[0] += values[at]


def share_depth(thread: int, team: np.ndarray, layout: BlockLayout, depth: int) -> Any:
    return share(thread, team, layout.levels[depth], layout.levels[depth + 1])


def tie(members: np.ndarray, ties: np.ndarray, arrays: np.ndarray) -> None:
    for member in members:
        sum_ties(ties, arrays[member])


def sum_ties(ties: np.ndarray, array: np.ndarray) -> None:
    """Give tied sequences the sum of their entries."""
    for sequence in range(len(ties)):
        if ties[sequence] != sequence:
            array[ties[sequence]] += array[sequence]
    for sequence in range(len(ties)):
        array[sequence] = array[ties[sequence]]
