"""The entry points of the sparse engine. Each runs some members of a batch, LANES at a time.

Shapes: B members, T iterations, K numbers in a row of the schedule. What all members share has 1
in place of B. The threads of a `team` share the work spaces, and each has its own `room`.
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.simd import fill, load, spread, store
from torchcfr._util.kernels.team import share
from torchcfr.engines.fused.sparse.packing import interleave, load_payoffs, pack, unpack
from torchcfr.engines.fused.sparse.sweeps import (
    START,
    SparseLayout,
    SparseWork,
    accumulate,
    collect,
    extend,
    find_instant,
    learn,
    multiply,
    normalise,
    pool,
    respond,
    span,
)

# Given their values by `compile_kernel`.
WIDTH = 8
LANES = 1


def advance(
    thread: int,
    team: np.ndarray,
    room: np.ndarray,  # for the values of one piece
    space: Any,  # a pair of `SparseLayout` and a pair of `SparseWork`
    payoffs: np.ndarray,  # [B, n]
    members: np.ndarray,
    states: Any,  # pair of (regret, strategy, average), each [B, S]
    schedule: np.ndarray,  # [T, K, B]
    row: np.ndarray,  # [K, LANES] the thread's own room for one iteration of it
    alternating: bool,
) -> None:
    layouts, works = space
    for first in range(0, len(members), LANES):
        group = members[first : first + LANES]
        load_payoffs(thread, team, payoffs, group, SparseWork(*works[0]).payoffs)
        for player in range(2):
            layout, work = SparseLayout(*layouts[player]), SparseWork(*works[player])
            for part in range(3):
                pack(thread, team, layout, states[player][part], group, state_of(work)[part])
            descend(thread, team, layout, work, row, False)
        for t in range(len(schedule)):
            interleave(schedule[t].T, group, row)
            for player in range(2):
                layout, work = SparseLayout(*layouts[player]), SparseWork(*works[player])
                climb(thread, team, room, layout, work, SparseWork(*works[1 - player]).reach, row)
                for side in movers(player, alternating):
                    layout, work = SparseLayout(*layouts[side]), SparseWork(*works[side])
                    descend(thread, team, layout, work, row, True)
        for player in range(2):
            layout, work = SparseLayout(*layouts[player]), SparseWork(*works[player])
            for part in range(3):
                unpack(thread, team, layout, state_of(work)[part], group, states[player][part])


def score(
    thread: int,
    team: np.ndarray,
    room: np.ndarray,
    space: Any,
    payoffs: np.ndarray,
    members: np.ndarray,
    weights: Any,  # pair of [B, S]
    scores: np.ndarray,  # [B, 3] the value, and what each player's best response earns
) -> None:
    layouts, works = space
    for first in range(0, len(members), LANES):
        group = members[first : first + LANES]
        load_payoffs(thread, team, payoffs, group, SparseWork(*works[0]).payoffs)
        for player in range(2):
            layout, work = SparseLayout(*layouts[player]), SparseWork(*works[player])
            pack(thread, team, layout, weights[player], group, work.strategy)
            tie(thread, team, layout, work.strategy)
            for level in range(1, len(layout.levels) - 1):
                for piece in share_level(thread, team, layout, level):
                    normalise(layout, piece, work.strategy)
                    extend(layout, piece, work, fill(room, 0.0, WIDTH), False)
        for player in range(2):
            layout, work = SparseLayout(*layouts[player]), SparseWork(*works[player])
            opponent = SparseWork(*works[1 - player]).reach
            for level in range(len(layout.levels) - 2, -1, -1):
                for piece in share_level(thread, team, layout, level):
                    multiply(layout, piece, work.payoffs, opponent, room)
                    if player == 0:
                        dot(layout, piece, work, room)
                    collect(layout, piece, work.expected, room)
                    respond(layout, piece, work.expected, room)
                    for lane in range(len(group) if piece == 0 else 0):
                        scores[group[lane], 1 + player] = room[lane]
                    if piece == 0 and player == 0:
                        add_sums(layout, work, group, scores)


def climb(
    thread: int,
    team: np.ndarray,
    room: np.ndarray,
    layout: SparseLayout,
    work: SparseWork,
    opponent: np.ndarray,
    row: np.ndarray,
) -> None:
    """The upward sweep, from the opponent's sequence form to the new regrets and strategy."""
    for level in range(len(layout.levels) - 2, 0, -1):
        for piece in share_level(thread, team, layout, level):
            multiply(layout, piece, work.payoffs, opponent, room)
            collect(layout, piece, work.expected, room)
            if len(layout.ties):
                find_instant(layout, piece, work, room)
            else:
                learn(layout, piece, work, room, row, False)
    if len(layout.ties):
        tie(thread, team, layout, work.instant)
        for piece in share(thread, team, 1, len(layout.pieces) - 1):
            learn(layout, piece, work, room, row, True)


def descend(
    thread: int, team: np.ndarray, layout: SparseLayout, work: SparseWork, row: Any, played: bool
) -> None:
    """The downward sweep: `extend` for all pieces."""
    decay = spread(row, 0, WIDTH, LANES)
    for level in range(1, len(layout.levels) - 1):
        for piece in share_level(thread, team, layout, level):
            extend(layout, piece, work, decay, played)
    if played:
        for _ in share(thread, team, 0, 1):
            accumulate(work, 0, decay)


def movers(player: int, alternating: bool) -> range:
    """Whose reach follows the strategy after this player's update. At once, both wait for it."""
    return range(player, player + 1) if alternating else range(2 * player)


def tie(thread: int, team: np.ndarray, layout: SparseLayout, array: np.ndarray) -> None:
    for number in share(thread, team, 0, len(layout.pools) - 1):
        pool(layout, number, array)


def share_level(thread: int, team: np.ndarray, layout: SparseLayout, level: int) -> Any:
    return share(thread, team, layout.levels[level], layout.levels[level + 1])


def state_of(work: SparseWork) -> tuple[np.ndarray, ...]:
    return work.regret, work.strategy, work.average


def dot(layout: SparseLayout, piece: int, work: SparseWork, utility: np.ndarray) -> None:
    """The piece's part of the value: the first player's sequence form times the utilities."""
    (start, stop), total = span(layout, piece, START), fill(utility, 0.0, WIDTH)
    for at in range(start, stop, WIDTH):
        total += load(work.reach, at, WIDTH) * load(utility, at - start, WIDTH)
    store(work.sums, piece * WIDTH, total)


def add_sums(layout: SparseLayout, work: SparseWork, group: np.ndarray, scores: np.ndarray) -> None:
    for lane in range(len(group)):
        scores[group[lane], 0] = 0
        for at in range(lane, (len(layout.pieces) - 1) * WIDTH, LANES):
            scores[group[lane], 0] += work.sums[at]
