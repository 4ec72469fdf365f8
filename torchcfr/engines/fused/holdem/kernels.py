"""The entry points of the hold'em engine: a depth-first pass over the boards, for one player.

On the way down to a board, it finds both players' reach in all of the street's betting, and what
the folds and showdowns win. On the way back it has the values of the actions. Only one board of
each street is in hand at a time, so the work stays in cache.

The boards of the second street are cut into fixed parts, each with `sums` of its own. Threads take
whole parts, so no sum depends on their number.
"""

from typing import Any

import numpy as np

from torchcfr.engines.fused.holdem.ends import COLUMN, NUMBER, Seat, Work, field, settle
from torchcfr.engines.fused.holdem.sweeps import (
    collect,
    columns,
    enter,
    expectation,
    find_reach,
    leave,
    respond,
    update,
    weigh,
)
from torchcfr.engines.fused.simd import fill, load, store
from torchcfr.engines.fused.threads import meet

# Given their values by `compile_kernel`.
WIDTH = 8
SCORING = False  # whether the strategies come as weights

DOWN, UP, MEET = range(3)


def advance(
    seats: Any,  # pair of `Seat`
    tables: Any,  # a `Work`
    deal: Any,  # pair of [2, H] each hand's share of the range, and the scale of its own values
    sums: np.ndarray,  # [parts, the lines that enter the second street × pitch]
    pitch: int,
    steps: np.ndarray,  # [steps, 4] DOWN, UP or MEET, street, board, part
    crew: np.ndarray,  # [3] shared by the threads on this spot
    players: np.ndarray,
    strategies: Any,  # pair of [S], as are the next two
    regrets: Any,
    averages: Any,
    schedule: np.ndarray,  # [T, K]
) -> None:
    work = Work(*tables)
    for row in schedule:
        for player in players:
            own = Seat(*seats[player])
            for step in range(len(steps)):
                street, board, part = steps[step, 1], steps[step, 2], steps[step, 3]
                if steps[step, 0] == DOWN:
                    descend(seats, work, deal, pitch, strategies, player, street, board)
                elif steps[step, 0] == UP:
                    if street == 0:
                        collect(own, work.values, sums, pitch)
                        empty = load(averages[player], 0, 1) * load(row, 0, 1) + fill(row, 1.0, 1)
                        store(averages[player], 0, empty)
                    state = regrets[player], strategies[player], averages[player]
                    update(own, work.reach[player], work.values, pitch, state, row, street, board)
                    if street > 0:
                        above = sums[part] if street == 1 else work.values
                        leave(own, work.values, above, pitch, street, board)
                elif not meet(crew):
                    return


def score(
    seats: Any,
    tables: Any,
    deal: Any,
    sums: np.ndarray,
    pitch: int,
    steps: np.ndarray,
    crew: np.ndarray,
    players: np.ndarray,
    weights: Any,
    earned: np.ndarray,  # [boards] the first player's, where the hand ends on each board
    best: np.ndarray,  # [2] what each player's best response earns
) -> None:
    work = Work(*tables)
    for player in players:
        own = Seat(*seats[player])
        for step in range(len(steps)):
            street, board, part = steps[step, 1], steps[step, 2], steps[step, 3]
            if steps[step, 0] == DOWN:
                descend(seats, work, deal, pitch, weights, player, street, board)
                if player == 0:
                    earned[board] = expectation(own, work, pitch, street, board)
            elif steps[step, 0] == UP:
                if street == 0:
                    collect(own, work.values, sums, pitch)
                respond(own, work.values, pitch, street, board)
                if street > 0:
                    above = sums[part] if street == 1 else work.values
                    leave(own, work.values, above, pitch, street, board)
                else:
                    best[player] = 0
                    for column in range(columns(own, board)):
                        best[player] += work.values[column]
            elif not meet(crew):
                return


def descend(
    seats: Any,
    work: Work,
    deal: Any,
    pitch: int,
    strategies: Any,
    player: int,
    street: int,
    board: int,
) -> None:
    for side in range(2):
        seat, reach = Seat(*seats[side]), work.reach[side]
        if street == 0:
            for hand in range(columns(seat, 0)):
                share = deal[side][0, field(seat.holders, hand, NUMBER)]
                reach[field(seat.holders, hand, COLUMN)] = 1 if side == player else share
        else:
            enter(seat, reach, pitch, street, board)
        if SCORING:
            weigh(seat, reach, pitch, strategies[side], street, board)
        else:
            find_reach(seat, reach, pitch, strategies[side], street, board, side != player)
    own, zero = Seat(*seats[player]), fill(work.values, 0.0, WIDTH)
    for row in range(own.streets[street, 4], own.streets[street + 1, 4], pitch):
        for column in range(0, columns(own, board), WIDTH):
            store(work.values, row + column, zero)
    settle(
        own, Seat(*seats[1 - player]), work, work.reach[1 - player], deal[player][1], street, board
    )
