"""The entry points of the block engine. Each sweeps one player's treeplex, a depth at a time.

Shapes: B members, S sequences, K numbers in a row of the schedule. The threads of a `barrier` share
the pieces of each depth, and meet before the next.
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.simd import fill
from torchcfr._util.kernels.threads import THREADS, meet
from torchcfr.engines.fused.blocks.plan import BlockLayout
from torchcfr.engines.fused.blocks.sweeps import (
    back_up,
    choose,
    extend,
    inherit,
    learn,
    locate,
    pass_up,
    weigh,
)

# Given their values by `compile_kernel`.
WIDTH = 8
SCORING = False  # whether the strategies come as weights


def find_reach(
    members: np.ndarray,
    thread: int,
    barrier: np.ndarray,
    tables: Any,  # a `BlockLayout`
    reaches: np.ndarray,  # [B, S]
    strategies: np.ndarray,  # [B, S]
) -> None:
    """The downward sweep: reaches ← the sequence form of the strategies."""
    layout = BlockLayout(*tables)
    for member in members:
        reach, strategy = reaches[member], strategies[member]
        reach[0] = 1
        for depth in range(len(layout.levels) - 1):
            for piece in share(layout.levels[depth], layout.levels[depth + 1], thread, barrier):
                inherit(layout, piece, reach, depth == 0)
                if SCORING:
                    weigh(layout, piece, reach, strategy)
                else:
                    extend(layout, piece, reach, strategy)
            if not meet(barrier):
                return


def update(
    members: np.ndarray,
    thread: int,
    barrier: np.ndarray,
    tables: Any,
    reaches: np.ndarray,  # [B, S] the player's own, which this overwrites
    utilities: np.ndarray,  # [B, S] likewise
    state: Any,  # (regret, strategy, average), each [B, S]
    rows: np.ndarray,  # [B, K], or [1, K] if the members share it
) -> None:
    """The upward sweep, with the average, the rule and the new strategy."""
    layout = BlockLayout(*tables)
    for member in members:
        reach, values, row = reaches[member], utilities[member], rows[min(member, len(rows) - 1)]
        regret, strategy, average = state[0][member], state[1][member], state[2][member]
        decay = fill(row, row[0], WIDTH)
        if thread == 0:
            average[0] = average[0] * row[0] + reach[0]
        for depth in range(len(layout.levels) - 2, -1, -1):
            for piece in share(layout.levels[depth], layout.levels[depth + 1], thread, barrier):
                back_up(layout, piece, values, reach, strategy, average, decay)
                if not len(layout.ties):
                    learn(layout, piece, values, regret, strategy, row)
            if not climb(layout, depth, reach, values, thread, barrier):
                return
        if len(layout.ties):
            if thread == 0:
                pool(layout.ties, values)
            if not meet(barrier):
                return
            for piece in share(0, len(layout.pieces), thread, barrier):
                learn(layout, piece, values, regret, strategy, row)


def respond(
    members: np.ndarray, thread: int, barrier: np.ndarray, tables: Any, utilities: np.ndarray
) -> None:
    """The upward sweep of a best response, whose value ends in the empty sequence's utility."""
    layout = BlockLayout(*tables)
    for member in members:
        values = utilities[member]
        for depth in range(len(layout.levels) - 2, -1, -1):
            for piece in share(layout.levels[depth], layout.levels[depth + 1], thread, barrier):
                choose(layout, piece, values)
            if not climb(layout, depth, values, values, thread, barrier):
                return
        if thread == 0 and len(layout.pieces):
            for piece in range(layout.levels[1]):
                start, _, _, width, _ = locate(layout, piece)
                for at in range(start, start + width):
                    values[0] += values[at]


def climb(
    layout: BlockLayout,
    depth: int,
    expected: np.ndarray,
    values: np.ndarray,
    thread: int,
    barrier: np.ndarray,
) -> bool:
    """Pass the values of one depth's infosets to the depth above. False if a thread has stopped."""
    if not meet(barrier):
        return False
    if depth == 0:
        return True
    for piece in range(layout.levels[depth], layout.levels[depth + 1]):
        pass_up(layout, piece, expected, values, thread, barrier[THREADS])
    return meet(barrier)


def share(first: int, end: int, thread: int, barrier: np.ndarray) -> range:
    """One thread's pieces."""
    count, threads = end - first, barrier[THREADS]
    return range(first + count * thread // threads, first + count * (thread + 1) // threads)


def pool(ties: np.ndarray, array: np.ndarray) -> None:
    """Give tied sequences the sum of their entries."""
    for sequence in range(len(ties)):
        if ties[sequence] != sequence:
            array[ties[sequence]] += array[sequence]
    for sequence in range(len(ties)):
        array[sequence] = array[ties[sequence]]
