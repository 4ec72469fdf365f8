"""The entry points of the sparse engine. Each runs some members of a batch, LANES at a time.

Shapes: B members, T iterations, K numbers in a row of the schedule. What all members share has 1
in place of B. The threads of a `team` share a `Space`. Each has its own `room`, with a row for each
input that the routines get from the traversal, and its own bound `routines`.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.simd import fill, load, spread, store
from torchcfr._util.kernels.team import share
from torchcfr.engines.fused.sparse.packing import interleave, load_payoffs, pack, unpack
from torchcfr.engines.fused.sparse.sweeps import (
    START,
    SparseLayout,
    at_infosets,
    collect,
    inherit,
    multiply,
    pool,
    span,
)

# Given their values by `compile_kernel`.
WIDTH = 8
LANES = 1
REACH = False  # whether an update reads the counterfactual reach

SEQUENCES, LOCK, REGRET, STRATEGY, AVERAGE = range(5)  # a table's rows; a minimizer's own follow
UTILITY, OTHERS, VALUES = range(3)  # a room's; those of the other values that are passed up follow


class Space(NamedTuple):
    """What a group of members is solved in. A pair has something for each player."""

    layouts: Any  # pair of `SparseLayout`
    tables: Any  # pair of [rows, positions]
    payoffs: np.ndarray  # the distinct vectors of the first player's
    passed: np.ndarray  # [rows, tiles × WIDTH] what each infoset passes up to a room's row
    reach: np.ndarray  # [tiles × WIDTH] each infoset's own, in a downward sweep
    sums: np.ndarray  # [pieces × WIDTH] each one's part of the game's value
    others: Any  # with REACH, a pair of the layout and the payoffs whose product that is
    uses: np.ndarray  # [turns, rows] whether the update reads each row of a room


def advance(
    thread: int,
    team: np.ndarray,
    room: np.ndarray,
    shared: Any,  # a `Space`
    payoffs: np.ndarray,  # [B, n]
    members: np.ndarray,
    routines: np.ndarray,  # each player's `mean`, each turn's way up, then each turn's way down
    states: Any,  # pair of (regret, strategy, average, and the minimizer's own), each [B, S]
    row: np.ndarray,  # [K, LANES] the thread's own room for a row of the schedule
    alternating: bool,
    schedule: np.ndarray,  # [T, K, B]
) -> None:
    space = Space(*shared)
    downs = 2 + len(space.uses)
    for first in range(0, len(members), LANES):
        group = members[first : first + LANES]
        load_payoffs(thread, team, payoffs, group, space.payoffs)
        for player in range(2):
            layout, table = SparseLayout(*space.layouts[player]), space.tables[player]
            own = states[player]
            pack(thread, team, layout, own[STRATEGY - REGRET], group, table[STRATEGY])
            descend(thread, team, space, player, routines[downs + player], row)
            for part in range(len(own)):  # only now, since the sweep adds to the average
                if REGRET + part != STRATEGY:
                    pack(thread, team, layout, own[part], group, table[REGRET + part])
        for t in range(len(schedule)):
            interleave(schedule[t].T, group, row)
            for turn in range(len(space.uses)):
                climb(thread, team, room, routines, space, turn, row)
                for side in movers(turn % 2, alternating):
                    down = routines[downs + turn - turn % 2 + side]
                    descend(thread, team, space, side, down, row)
        for player in range(2):
            layout, table = SparseLayout(*space.layouts[player]), space.tables[player]
            for part in range(len(states[player])):
                unpack(thread, team, layout, table[REGRET + part], group, states[player][part])


def score(
    thread: int,
    team: np.ndarray,
    room: np.ndarray,
    shared: Any,
    payoffs: np.ndarray,
    members: np.ndarray,
    routines: np.ndarray,  # each player's `sequence_form`, then each one's `best_response`
    weights: Any,  # pair of [B, S]
    scores: np.ndarray,  # [B, 3] the value, and what each player's best response earns
) -> None:
    space = Space(*shared)
    for first in range(0, len(members), LANES):
        group = members[first : first + LANES]
        load_payoffs(thread, team, payoffs, group, space.payoffs)
        for player in range(2):
            layout, table = SparseLayout(*space.layouts[player]), space.tables[player]
            pack(thread, team, layout, weights[player], group, table[STRATEGY])
            tie(thread, team, layout, table[STRATEGY])
            descend(thread, team, space, player, routines[player], space.sums)
        for player in range(2):
            layout = SparseLayout(*space.layouts[player])
            reach, opponent = space.tables[player][SEQUENCES], space.tables[1 - player][SEQUENCES]
            for level in range(len(layout.levels) - 2, -1, -1):
                for piece in share_level(thread, team, layout, level):
                    values = room[VALUES][in_room(layout, piece) :]
                    multiply(layout, piece, space.payoffs, opponent, values)
                    if player == 0:
                        store(space.sums, piece * WIDTH, dot(layout, piece, reach, values))
                    collect(layout, piece, space.passed[VALUES], values)
                    at_infosets(layout, piece, routines[2 + player], space.sums)
                    for lane in range(len(group) if piece == 0 else 0):
                        scores[group[lane], 1 + player] = values[lane]
                    if piece == 0 and player == 0:
                        add_sums(layout, space.sums, group, scores)


def climb(
    thread: int,
    team: np.ndarray,
    room: np.ndarray,
    routines: np.ndarray,
    space: Space,
    turn: int,
    row: np.ndarray,
) -> None:
    """The upward sweep, from the opponent's sequence form to the new state."""
    layout, used = SparseLayout(*space.layouts[turn % 2]), space.uses[turn]
    update = routines[2 + turn]
    first = routines[turn % 2] if len(layout.ties) else update  # tied updates wait for all values
    for level in range(len(layout.levels) - 2, 0, -1):
        for piece in share_level(thread, team, layout, level):
            find_inputs(layout, piece, room, space, turn % 2, used)
            at_infosets(layout, piece, first, row)
    if len(layout.ties):
        for name in range(len(used)):
            if used[name]:
                tie(thread, team, layout, room[name])
        for piece in share(thread, team, 1, len(layout.pieces) - 1):
            at_infosets(layout, piece, update, row)
    for _ in share(thread, team, 0, int(turn < 2)):  # the empty sequence
        average, decay = space.tables[turn][AVERAGE], spread(row, 0, WIDTH, LANES)
        store(average, 0, load(average, 0, WIDTH) * decay + fill(row, 1.0, WIDTH))


def find_inputs(
    layout: SparseLayout, piece: int, room: np.ndarray, space: Space, player: int, used: np.ndarray
) -> None:
    """Fill the rows of the room that are `used`."""
    (start, stop), opponent = span(layout, piece, START), space.tables[1 - player][SEQUENCES]
    values = room[VALUES][in_room(layout, piece) :]
    multiply(layout, piece, space.payoffs, opponent, values)
    if used[UTILITY]:
        utility = room[UTILITY][in_room(layout, piece) :]
        for at in range(0, stop - start, WIDTH):
            store(utility, at, load(values, at, WIDTH))
    if REACH and used[OTHERS]:
        terms, chances = space.others[player]
        others = room[OTHERS][in_room(layout, piece) :]
        multiply(SparseLayout(*terms), piece, chances, opponent, others)
    for name in range(VALUES, len(used)):
        if used[name]:
            below = room[name][in_room(layout, piece) :]
            for at in range(0, (stop - start) * (name > VALUES), WIDTH):
                store(below, at, fill(below, 0.0, WIDTH))
            collect(layout, piece, space.passed[name], below)


def descend(
    thread: int, team: np.ndarray, space: Space, player: int, routine: np.ndarray, row: np.ndarray
) -> None:
    """The downward sweep, whose `routine` finds the sequence form from each infoset's reach."""
    layout = SparseLayout(*space.layouts[player])
    for level in range(1, len(layout.levels) - 1):
        for piece in share_level(thread, team, layout, level):
            inherit(layout, piece, space.tables[player][SEQUENCES], space.reach)
            at_infosets(layout, piece, routine, row)


def in_room(layout: SparseLayout, piece: int) -> int:
    """Where a piece starts in a room."""
    return span(layout, piece, START)[0] * layout.whole


def movers(player: int, alternating: bool) -> range:
    """Whose reach follows the strategy after this player's update. At once, both wait for it."""
    return range(player, player + 1) if alternating else range(2 * player)


def tie(thread: int, team: np.ndarray, layout: SparseLayout, array: np.ndarray) -> None:
    for number in share(thread, team, 0, len(layout.pools) - 1):
        pool(layout, number, array)


def share_level(thread: int, team: np.ndarray, layout: SparseLayout, level: int) -> Any:
    return share(thread, team, layout.levels[level], layout.levels[level + 1])


def dot(layout: SparseLayout, piece: int, reach: np.ndarray, utility: np.ndarray) -> Any:
    """The piece's part of the value: the first player's sequence form times the utilities."""
    (start, stop), total = span(layout, piece, START), fill(utility, 0.0, WIDTH)
    for at in range(start, stop, WIDTH):
        total += load(reach, at, WIDTH) * load(utility, at - start, WIDTH)
    return total


def add_sums(layout: SparseLayout, sums: np.ndarray, group: np.ndarray, scores: np.ndarray) -> None:
    for lane in range(len(group)):
        scores[group[lane], 0] = 0
        for at in range(lane, (len(layout.pieces) - 1) * WIDTH, LANES):
            scores[group[lane], 0] += sums[at]
