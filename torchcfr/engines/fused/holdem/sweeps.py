"""Kernels for one player's decisions on one board. A vector spans WIDTH columns."""

from typing import Any

import numpy as np

from torchcfr.engines.fused.holdem.ends import Seat, Work
from torchcfr.engines.fused.holdem.lanes import item, prefetch
from torchcfr.engines.fused.simd import fill, gather, load, pick, store

# Given their values by `compile_kernel`.
WIDTH = 8
rule: Any = None


def enter(seat: Seat, reach: np.ndarray, pitch: int, street: int, board: int) -> None:
    """The reach of the lines that enter a street, from their rows on the board before."""
    row, first = seat.streets[street, 4], seat.boards[board, 1]
    for line in range(seat.streets[street, 1], seat.streets[street + 1, 1]):
        above = reach[seat.entries[line] :]
        for column in range(0, columns(seat, board), WIDTH):
            store(reach, row + column, gather(above, seat.parents, first + column, WIDTH, 1))
        row += pitch


def leave(
    seat: Seat, values: np.ndarray, above: np.ndarray, pitch: int, street: int, board: int
) -> None:
    """Add the values of the lines that entered a street to a part's sums, or the board before."""
    row, first = seat.streets[street, 4], seat.boards[board, 1]
    for line in range(seat.streets[street, 1], seat.streets[street + 1, 1]):
        entry = row - seat.streets[1, 4] if street == 1 else seat.entries[line]
        for column in range(columns(seat, board)):
            at = np.uint64(entry + item(seat.parents, first + column))
            above[at] += item(values, row + column)
        row += pitch


def collect(seat: Seat, values: np.ndarray, sums: np.ndarray, pitch: int) -> None:
    """Move the parts' sums to their rows on the first board."""
    zero = fill(sums, 0.0, WIDTH)
    for part in sums:
        for line in range(len(part) // pitch):
            row = seat.entries[seat.streets[1, 1] + line]
            for column in range(0, pitch, WIDTH):
                here, at = row + column, line * pitch + column
                store(values, here, load(values, here, WIDTH) + load(part, at, WIDTH))
                store(part, at, zero)


def find_reach(
    seat: Seat,
    reach: np.ndarray,
    pitch: int,
    strategy: np.ndarray,
    street: int,
    board: int,
    every: bool,
) -> None:
    """The downward sweep, for `every` row or only for those that lead on."""
    width = columns(seat, board)
    for decision in range(seat.streets[street, 0], seat.streets[street + 1, 0]):
        before, row, end, at, stride = locate(seat, decision, board)
        while row < end:
            if every or seat.leads_on[np.uint32(row) // np.uint32(pitch)]:
                for column in range(0, width, WIDTH):
                    prefetch(strategy, at + column + width)  # the next board's
                    share = load(strategy, at + column, WIDTH, width - column)
                    store(reach, row + column, share * load(reach, before + column, WIDTH))
            row, at = row + pitch, at + stride


def weigh(
    seat: Seat, reach: np.ndarray, pitch: int, weights: np.ndarray, street: int, board: int
) -> None:
    """The downward sweep of the strategy that `weights` give."""
    width, zero, one = columns(seat, board), fill(weights, 0.0, WIDTH), fill(weights, 1.0, WIDTH)
    for decision in range(seat.streets[street, 0], seat.streets[street + 1, 0]):
        before, first, end, start, stride = locate(seat, decision, board)
        for column in range(0, width, WIDTH):
            count, above = width - column, load(reach, before + column, WIDTH)
            total, actions, here, at = zero, zero, first + column, start + column
            while here < end:
                prefetch(weights, at + width)
                total += load(weights, at, WIDTH, count)
                actions, here, at = actions + one, here + pitch, at + stride
            lift = pick(zero, total, zero, one)
            total, here, at = total + lift * actions, first + column, start + column
            while here < end:
                share = (load(weights, at, WIDTH, count) + lift) / total
                store(reach, here, locked(seat, at, count, share) * above)
                here, at = here + pitch, at + stride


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
    (regret, strategy, average), width = state, columns(seat, board)
    zero, one, decay = fill(row, 0.0, WIDTH), fill(row, 1.0, WIDTH), fill(row, row[0], WIDTH)
    for decision in range(seat.streets[street + 1, 0] - 1, seat.streets[street, 0] - 1, -1):
        before, first, end, start, stride = locate(seat, decision, board)
        for column in range(0, width, WIDTH):
            count, worth, actions = width - column, zero, zero
            above, here, at = load(reach, before + column, WIDTH), first + column, start + column
            while here < end:
                prefetch(strategy, at + width)
                prefetch(average, at + width)
                share = load(strategy, at, WIDTH, count)
                worth += share * load(values, here, WIDTH)
                store(average, at, load(average, at, WIDTH, count) * decay + share * above, count)
                actions, here, at = actions + one, here + pitch, at + stride
            store(values, before + column, load(values, before + column, WIDTH) + worth)
            total, here, at = zero, first + column, start + column
            while here < end:
                prefetch(regret, at + width)
                instant = load(values, here, WIDTH) - worth
                after, weight = rule(load(regret, at, WIDTH, count), instant, row, 1, 1)
                store(regret, at, after, count)
                store(values, here, weight)
                total, here, at = total + weight, here + pitch, at + stride
            lift = pick(zero, total, zero, one)
            total, here, at = total + lift * actions, first + column, start + column
            while here < end:
                share = (load(values, here, WIDTH) + lift) / total
                store(strategy, at, locked(seat, at, count, share), count)
                here, at = here + pitch, at + stride


def respond(seat: Seat, values: np.ndarray, pitch: int, street: int, board: int) -> None:
    """The upward sweep of a best response."""
    width, zero = columns(seat, board), fill(values, 0.0, WIDTH)
    for decision in range(seat.streets[street + 1, 0] - 1, seat.streets[street, 0] - 1, -1):
        before, first, end, start, stride = locate(seat, decision, board)
        for column in range(0, width, WIDTH):
            best, forced, lock = load(values, first + column, WIDTH), zero, zero
            here, at = first + column, start + column
            while here < end:
                value = load(values, here, WIDTH)
                best = pick(best, value, value, best)
                if len(seat.locks):
                    lock = load(seat.locks, at, WIDTH, width - column)
                    forced += lock * value
                here, at = here + pitch, at + stride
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


def locked(seat: Seat, at: int, count: int, share: Any) -> Any:
    if len(seat.locks):
        lock = load(seat.locks, at, WIDTH, count)
        return pick(lock, fill(seat.locks, 0.0, WIDTH), share, lock)
    return share
