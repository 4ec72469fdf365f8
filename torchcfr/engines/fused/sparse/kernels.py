"""The entry points of the sparse engine. Each runs some members of a batch, LANES at a time.

Shapes: B members, T iterations, K numbers in a row of the schedule. What all members share has 1
in place of B.
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.simd import fill, load, store
from torchcfr.engines.fused.sparse.sweeps import (
    SparseLayout,
    SparseWork,
    find_reach,
    find_values,
    multiply,
    normalise,
    respond,
    update,
)

# Given their values by `compile_kernel`.
WIDTH = 8
LANES = 1


def advance(
    space: Any,  # a pair of `SparseLayout` and a pair of `SparseWork`
    payoffs: np.ndarray,  # [B, n]
    members: np.ndarray,
    states: Any,  # pair of (regret, strategy, average), each [B, S]
    schedule: np.ndarray,  # [T, K, B]
    row: np.ndarray,  # [K, LANES] room for one iteration of it
    alternating: bool,
) -> None:
    layouts, works = space
    for first in range(0, len(members), LANES):
        group = members[first : first + LANES]
        load_payoffs(payoffs, group, works)
        for player in range(2):
            layout, work = SparseLayout(*layouts[player]), SparseWork(*works[player])
            for part in range(3):
                pack(layout, states[player][part], group, state_of(work)[part])
            find_reach(layout, work)
        for t in range(len(schedule)):
            interleave(schedule[t].T, group, row)
            for player in range(2):
                # Simultaneous updates take both products before either strategy changes.
                for side in range(player, player + 1 if alternating else 2 - player):
                    opponent = SparseWork(*works[1 - side]).reach
                    multiply(SparseLayout(*layouts[side]), SparseWork(*works[side]), opponent)
                layout, work = SparseLayout(*layouts[player]), SparseWork(*works[player])
                find_values(layout, work)
                update(layout, work, row)
        for player in range(2):
            for part in range(3):
                packed = state_of(SparseWork(*works[player]))[part]
                unpack(SparseLayout(*layouts[player]), packed, group, states[player][part])


def score(
    space: Any,  # a pair of `SparseLayout` and a pair of `SparseWork`
    payoffs: np.ndarray,
    members: np.ndarray,
    weights: Any,  # pair of [B, S]
    scores: np.ndarray,  # [B, 3] the value, and what each player's best response earns
) -> None:
    layouts, works = space
    for first in range(0, len(members), LANES):
        group = members[first : first + LANES]
        load_payoffs(payoffs, group, works)
        for player in range(2):
            layout, work = SparseLayout(*layouts[player]), SparseWork(*works[player])
            pack(layout, weights[player], group, work.strategy)
            normalise(layout, work)
        for player in range(2):
            layout, work = SparseLayout(*layouts[player]), SparseWork(*works[player])
            multiply(layout, work, SparseWork(*works[1 - player]).reach)
            if player == 0:
                dot(work, group, scores)
            respond(layout, work)
            for lane in range(len(group)):
                scores[group[lane], 1 + player] = work.utility[lane]


def load_payoffs(payoffs: np.ndarray, group: np.ndarray, works: Any) -> None:
    """Put the group's payoffs in the lanes. Those that all members share are there already."""
    if len(payoffs) > 1:
        interleave(payoffs, group, SparseWork(*works[0]).payoffs)


def state_of(work: SparseWork) -> tuple[np.ndarray, ...]:
    return work.regret, work.strategy, work.average


def dot(work: SparseWork, group: np.ndarray, scores: np.ndarray) -> None:
    """The value: the first player's sequence form times the utilities."""
    total = fill(work.reach, 0.0, WIDTH)
    for at in range(0, len(work.reach), WIDTH):
        total += load(work.reach, at, WIDTH) * load(work.utility, at, WIDTH)
    store(work.expected, 0, total)
    for lane in range(len(group)):
        scores[group[lane], 0] = 0
        for at in range(lane, WIDTH, LANES):
            scores[group[lane], 0] += work.expected[at]


def interleave(rows: np.ndarray, group: np.ndarray, lanes: np.ndarray) -> None:
    """lanes [n, LANES] ← the group's `rows` [B, n]. The last member fills any spare lanes."""
    for lane in range(LANES):
        member = group[min(lane, len(group) - 1)] if len(rows) > 1 else 0
        for index in range(rows.shape[1]):
            lanes[index * LANES + lane] = rows[member, index]


def pack(layout: SparseLayout, rows: np.ndarray, group: np.ndarray, packed: np.ndarray) -> None:
    """Like `interleave`, from the order of the treeplex [B, S] to that of the tiles."""
    for lane in range(LANES):
        row, target = rows[group[min(lane, len(group) - 1)]], packed[lane:]
        for sequence in range(len(row)):
            target[layout.positions[sequence]] = row[sequence]


def unpack(layout: SparseLayout, packed: np.ndarray, group: np.ndarray, rows: np.ndarray) -> None:
    for lane in range(len(group)):
        row, source = rows[group[lane]], packed[lane:]
        for sequence in range(len(row)):
            row[sequence] = source[layout.positions[sequence]]
