"""The entry points of the sparse engine. Each runs some members of a batch, LANES at a time.

Shapes: B members, T iterations, K numbers in a row of the schedule. What all members share has 1
in place of B. Pairs are indexed by player, and are plain tuples, which numba takes in fastest.
"""

from typing import Any

import numpy as np

from torchcfr.engines.fused.simd import fill, load, store
from torchcfr.engines.fused.sweeps import (
    Layout,
    Work,
    find_reach,
    find_regrets,
    multiply,
    normalise,
    respond,
    update,
)

# Given their values by `compile_kernel`.
WIDTH = 8
LANES = 1


def advance(
    layouts: Any,
    works: Any,
    payoffs: Any,  # pair of [B, entries]
    states: Any,  # pair of (regret, strategy, average), each [B, S]
    packed: Any,  # the same in lanes, each [S, LANES]; with one lane, the state itself
    schedule: np.ndarray,  # [T, K, B]
    row: np.ndarray,  # [K, LANES]
    members: np.ndarray,
    alternating: bool,
) -> None:
    for first in range(0, len(members), LANES):
        group = members[first : first + LANES]
        for player in range(2):
            layout, work = Layout(*layouts[player]), Work(*works[player])
            if LANES > 1:
                pack(payoffs[player], group, work.values)
                for part in range(3):
                    pack(states[player][part], group, packed[player][part])
            find_reach(layout, work, packed[player][1])
        for t in range(len(schedule)):
            pack(schedule[t].T, group, row)
            for player in range(2):
                # Simultaneous updates take both products before either strategy changes.
                for side in range(player, player + 1 if alternating else 2 - player):
                    opponent = Work(*works[1 - side]).reach
                    multiply(Layout(*layouts[side]), Work(*works[side]), opponent)
                layout, work = Layout(*layouts[player]), Work(*works[player])
                regret, strategy, average = packed[player]
                find_regrets(layout, work, strategy)
                update(layout, work, regret, strategy, average, row)
        if LANES > 1:
            for player in range(2):
                for part in range(3):
                    unpack(packed[player][part], group, states[player][part])


def score(
    layouts: Any,
    works: Any,
    payoffs: Any,
    weights: Any,  # pair of [B, S]
    members: np.ndarray,
    scores: np.ndarray,  # [B, 3] the value, and what each player's best response earns
) -> None:
    for first in range(0, len(members), LANES):
        group = members[first : first + LANES]
        for player in range(2):
            work = Work(*works[player])
            if LANES > 1:
                pack(payoffs[player], group, work.values)
            pack(weights[player], group, work.utility)
            normalise(Layout(*layouts[player]), work, work.utility)
        for player in range(2):
            layout, work = Layout(*layouts[player]), Work(*works[player])
            multiply(layout, work, Work(*works[1 - player]).reach)
            if player == 0:
                dot(work, group, scores)
            respond(layout, work)
            for lane in range(len(group)):
                scores[group[lane], 1 + player] = work.utility[lane]


def dot(work: Work, group: np.ndarray, scores: np.ndarray) -> None:
    """The value: the first player's sequence form times the utilities."""
    total, size = fill(work.reach, 0.0, WIDTH), len(work.reach)
    for at in range(0, size, WIDTH):
        total += load(work.reach, at, WIDTH, size - at) * load(work.utility, at, WIDTH)
    store(work.worth, 0, total)
    for lane in range(len(group)):
        scores[group[lane], 0] = 0
        for at in range(lane, WIDTH, LANES):
            scores[group[lane], 0] += work.worth[at]


def pack(rows: np.ndarray, group: np.ndarray, lanes: np.ndarray) -> None:
    """lanes [n, LANES] ← the group's `rows` [B, n]. The last member fills any spare lanes."""
    for lane in range(LANES):
        member = group[min(lane, len(group) - 1)] if len(rows) > 1 else 0
        for index in range(rows.shape[1]):
            lanes[index * LANES + lane] = rows[member, index]


def unpack(lanes: np.ndarray, group: np.ndarray, rows: np.ndarray) -> None:
    for lane in range(len(group)):
        for index in range(rows.shape[1]):
            rows[group[lane], index] = lanes[index * LANES + lane]
