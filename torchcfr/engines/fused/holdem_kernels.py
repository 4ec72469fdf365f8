"""The entry points of the hold'em engine: a depth-first pass over the boards, for one player.

On the way down to a board, it finds both players' reach in all of the street's betting, and what
the folds and showdowns win. On the way back it has the values of the actions. Only one board of
each street is in hand at a time, so the work stays in cache. A vector spans WIDTH columns.

The boards of the second street are cut into fixed parts, each with `sums` of its own. Threads take
whole parts, so no sum depends on their number.
"""

from typing import Any

import numpy as np

from torchcfr.engines.fused.holdem_ends import COLUMN, NUMBER, Seat, Work, field, settle
from torchcfr.engines.fused.holdem_simd import item, prefetch
from torchcfr.engines.fused.simd import fill, gather, load, pick, store

# Given their values by `compile_kernel`.
WIDTH = 8
SCORING = False  # whether the strategies come as weights
rule: Any = None

DOWN, UP = range(2)


def advance(
    seats: Any,  # pair of `Seat`
    tables: Any,  # a `Work`
    deal: Any,  # pair of [2, H] each hand's share of the range, and the scale of its own values
    sums: np.ndarray,  # [parts, the first street's rows × pitch]
    pitch: int,
    steps: np.ndarray,  # [steps, 4] DOWN or UP, street, board, part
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
                    continue
                if street == 0:
                    collect(work, sums)
                    averages[player][0] = averages[player][0] * row[0] + work.values.dtype.type(1)
                state = regrets[player], strategies[player], averages[player]
                update(own, work.reach[player], work.values, pitch, state, row, street, board)
                if street > 0:
                    leave(
                        own, work, sums[part] if street == 1 else work.values, pitch, street, board
                    )


def score(
    seats: Any,
    tables: Any,
    deal: Any,
    sums: np.ndarray,
    pitch: int,
    steps: np.ndarray,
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
                continue
            if street == 0:
                collect(work, sums)
            respond(own, work, pitch, street, board)
            if street > 0:
                leave(own, work, sums[part] if street == 1 else work.values, pitch, street, board)
            else:
                best[player] = 0
                for column in range(columns(own, board)):
                    best[player] += work.values[column]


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
        find_reach(seat, reach, pitch, strategies[side], street, board)
    own, zero = Seat(*seats[player]), fill(work.values, 0.0, WIDTH)
    for row in range(own.streets[street, 4], own.streets[street + 1, 4], pitch):
        for column in range(0, columns(own, board), WIDTH):
            store(work.values, row + column, zero)
    settle(
        own, Seat(*seats[1 - player]), work, work.reach[1 - player], deal[player][1], street, board
    )


def enter(seat: Seat, reach: np.ndarray, pitch: int, street: int, board: int) -> None:
    """The reach of the lines that enter a street, from their rows on the board before."""
    row, first = seat.streets[street, 4], seat.boards[board, 1]
    for line in range(seat.streets[street, 1], seat.streets[street + 1, 1]):
        above = reach[seat.entries[line] :]
        for column in range(0, columns(seat, board), WIDTH):
            store(reach, row + column, gather(above, seat.parents, first + column, WIDTH, 1))
        row += pitch


def leave(seat: Seat, work: Work, above: np.ndarray, pitch: int, street: int, board: int) -> None:
    """Add the values of the lines that entered a street to their rows on the board before."""
    row, first = seat.streets[street, 4], seat.boards[board, 1]
    for line in range(seat.streets[street, 1], seat.streets[street + 1, 1]):
        entry = seat.entries[line]
        for column in range(columns(seat, board)):
            at = np.uint64(entry + item(seat.parents, first + column))
            above[at] += item(work.values, row + column)
        row += pitch


def collect(work: Work, sums: np.ndarray) -> None:
    zero = fill(sums, 0.0, WIDTH)
    for part in sums:
        for at in range(0, len(part), WIDTH):
            store(work.values, at, load(work.values, at, WIDTH) + load(part, at, WIDTH))
            store(part, at, zero)


def find_reach(
    seat: Seat, reach: np.ndarray, pitch: int, strategy: np.ndarray, street: int, board: int
) -> None:
    width, zero, one = columns(seat, board), fill(strategy, 0.0, WIDTH), fill(strategy, 1.0, WIDTH)
    for decision in range(seat.streets[street, 0], seat.streets[street + 1, 0]):
        before, first, actions, start, stride = locate(seat, decision, board)
        for column in range(0, width, WIDTH):
            count, above = width - column, load(reach, before + column, WIDTH)
            lift, total = zero, one
            if SCORING:
                total = zero
                for action in range(actions):
                    total += load(strategy, start + action * stride + column, WIDTH, count)
                lift, total = lifted(strategy, total, actions)
            for action in range(actions):
                at = start + action * stride + column
                prefetch(strategy, at + width)  # the next board's
                share = load(strategy, at, WIDTH, count)
                if SCORING:
                    share = locked(seat, at, count, (share + lift) / total)
                store(reach, first + action * pitch + column, share * above)


def update(
    seat: Seat,
    reach: np.ndarray,
    values: np.ndarray,
    pitch: int,
    state: Any,
    row: np.ndarray,
    street: int,
    board: int,
) -> None:
    """The upward sweep, with the rule, the average and the new strategy."""
    regret, strategy, average = state
    width, zero, decay = columns(seat, board), fill(row, 0.0, WIDTH), fill(row, row[0], WIDTH)
    for decision in range(seat.streets[street + 1, 0] - 1, seat.streets[street, 0] - 1, -1):
        before, first, actions, start, stride = locate(seat, decision, board)
        for column in range(0, width, WIDTH):
            count, worth, total = width - column, zero, zero
            for action in range(actions):
                share = load(strategy, start + action * stride + column, WIDTH, count)
                worth += share * load(values, first + action * pitch + column, WIDTH)
            store(values, before + column, load(values, before + column, WIDTH) + worth)
            for action in range(actions):
                at, here = start + action * stride + column, first + action * pitch + column
                prefetch(regret, at + width)
                prefetch(average, at + width)
                instant = load(values, here, WIDTH) - worth
                after, weight = rule(load(regret, at, WIDTH, count), instant, row, 1, 1)
                store(regret, at, after, count)
                store(values, here, weight)
                total += weight
                played = load(reach, here, WIDTH)
                store(average, at, load(average, at, WIDTH, count) * decay + played, count)
            lift, total = lifted(row, total, actions)
            for action in range(actions):
                at = start + action * stride + column
                share = (load(values, first + action * pitch + column, WIDTH) + lift) / total
                store(strategy, at, locked(seat, at, count, share), count)


def respond(seat: Seat, work: Work, pitch: int, street: int, board: int) -> None:
    """The upward sweep of a best response."""
    values, width, zero = work.values, columns(seat, board), fill(work.values, 0.0, WIDTH)
    for decision in range(seat.streets[street + 1, 0] - 1, seat.streets[street, 0] - 1, -1):
        before, first, actions, start, stride = locate(seat, decision, board)
        for column in range(0, width, WIDTH):
            best, forced, lock = load(values, first + column, WIDTH), zero, zero
            for action in range(actions):
                value = load(values, first + action * pitch + column, WIDTH)
                best = pick(best, value, value, best)
                if len(seat.locks):
                    lock = load(seat.locks, start + action * stride + column, WIDTH, width - column)
                    forced += lock * value
            worth = pick(lock, zero, best, forced) if len(seat.locks) else best
            store(values, before + column, load(values, before + column, WIDTH) + worth)


def expectation(seat: Seat, work: Work, pitch: int, street: int, board: int) -> float:
    """The first player's reach times the values that `settle` has just left."""
    total, width = fill(work.values, 0.0, WIDTH), columns(seat, board)
    for row in range(seat.streets[street, 4], seat.streets[street + 1, 4], pitch):
        for column in range(0, width, WIDTH):
            reach = load(work.reach[0], row + column, WIDTH, width - column)
            total += reach * load(work.values, row + column, WIDTH, width - column)
    store(work.cards, 0, total)
    earned = 0.0
    for lane in range(WIDTH):
        earned += work.cards[lane]
    return earned


def columns(seat: Seat, board: int) -> int:
    return seat.boards[board + 1, 1] - seat.boards[board, 1]


def locate(seat: Seat, decision: int, board: int) -> tuple[int, int, int, int, int]:
    """A row of `Seat.decisions`, with the first sequence on this board."""
    row = seat.decisions[decision]
    return row[0], row[1], row[2], row[3] + seat.boards[board, 0], row[4]


def lifted(like: np.ndarray, total: Any, actions: int) -> tuple[Any, Any]:
    """What to add to each weight so that play is uniform where all are 0, and their new total."""
    zero = fill(like, 0.0, WIDTH)
    lift = pick(zero, total, zero, fill(like, 1.0, WIDTH))
    return lift, total + lift * fill(like, float(actions), WIDTH)


def locked(seat: Seat, at: int, count: int, share: Any) -> Any:
    if len(seat.locks):
        lock = load(seat.locks, at, WIDTH, count)
        return pick(lock, fill(seat.locks, 0.0, WIDTH), share, lock)
    return share
