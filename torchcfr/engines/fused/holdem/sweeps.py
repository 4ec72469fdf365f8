"""Kernels for one player's decisions on one board. A vector spans WIDTH columns."""

from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.simd import fill, load, pick, prefetch, store
from torchcfr.engines.fused.holdem import tables
from torchcfr.engines.fused.holdem.stored import read, single, write
from torchcfr.engines.fused.holdem.tables import PlayerTree, Work, columns, extent

# Given their values by `compile_kernel`.
WIDTH = 8
ROUNDED = False  # whether to score the float32 strategy that weights give
rule: Any = None


class Slots(NamedTuple):
    """A row of `PlayerTree.decisions`, with the first sequence on one board."""

    before: int
    first: int
    actions: int
    sequence: int
    stride: int


def find_reach(
    tree: PlayerTree, reach: Any, strategy: Any, street: int, board: int, every: bool
) -> None:
    """The downward sweep, for `every` row or only for those that lead on."""
    width = columns(tree, board)
    for decision in range(*extent(tree.streets, street, tables.DECISION)):
        before, first, actions, start, stride = locate(tree, decision, board)
        for action in range(0 if every else tree.decisions[decision, tables.ONWARD], actions):
            row, at = first + action * tree.pitch, start + action * stride
            for column in range(0, width, WIDTH):
                prefetch(strategy, at + column + width)  # the next board's
                above = load(reach, before + column, WIDTH)
                share = read(strategy, at + column, width - column, above)
                store(reach, row + column, share * above)


def weigh(tree: PlayerTree, reach: Any, weights: Any, street: int, board: int) -> None:
    """The downward sweep of the strategy that `weights` give."""
    width, zero, one = columns(tree, board), fill(reach, 0.0, WIDTH), fill(reach, 1.0, WIDTH)
    for decision in range(*extent(tree.streets, street, tables.DECISION)):
        before, first, actions, start, stride = locate(tree, decision, board)
        for column in range(0, width, WIDTH):
            count, above, total = width - column, load(reach, before + column, WIDTH), zero
            for action in range(actions):
                at = start + action * stride + column
                prefetch(weights, at + width)
                weight = read(weights, at, count, zero)
                store(reach, first + action * tree.pitch + column, weight)
                total = single(total + weight) if ROUNDED else total + weight
            lift = pick(zero, total, zero, one)
            total += lift * fill(reach, float(actions), WIDTH)
            if ROUNDED:
                divisor, total = total, zero
                for here in range(first + column, first + actions * tree.pitch, tree.pitch):
                    weight = single((load(reach, here, WIDTH) + lift) / divisor)
                    store(reach, here, weight)
                    total += weight
                lift = zero
            for action in range(actions):
                here, at = first + action * tree.pitch + column, start + action * stride + column
                share = (load(reach, here, WIDTH) + lift) / total
                store(reach, here, locked(tree.locks, at, count, share) * above)


def update(
    tree: PlayerTree, reach: Any, values: Any, state: Any, row: Any, street: int, board: int
) -> None:
    """The upward sweep, with the rule, the average and the new strategy."""
    if street == 0:  # the empty sequence
        one, decay = fill(row, 1.0, WIDTH), fill(row, row[0], WIDTH)
        write(state[2], 0, 1, read(state[2], 0, 1, one) * decay + one)
    width, (top, bottom) = columns(tree, board), extent(tree.streets, street, tables.DECISION)
    given = reach, values, state, row, tree.locks, tree.pitch, width
    for index in range(bottom - 1, top - 1, -1):
        decision = locate(tree, index, board)
        # Most decisions have few actions, and LLVM unrolls a loop whose length it knows.
        if decision.actions == 2:
            update_decision(given, decision, np.int64(2))
        elif decision.actions == 3:
            update_decision(given, decision, np.int64(3))
        else:
            update_decision(given, decision, decision.actions)


def update_decision(given: Any, decision: Slots, actions: int | np.int64) -> None:
    reach, values, state, row, locks, pitch, width = given
    (regret, strategy, average), (before, first, _, start, stride) = state, decision
    zero, one, decay = fill(row, 0.0, WIDTH), fill(row, 1.0, WIDTH), fill(row, row[0], WIDTH)
    for column in range(0, width, WIDTH):
        count, above = width - column, load(reach, before + column, WIDTH)
        expected, total = zero, zero
        for action in range(actions):
            here, at = first + action * pitch + column, start + action * stride + column
            prefetch(strategy, at + width)
            prefetch(average, at + width)
            share = read(strategy, at, count, zero)
            expected += share * load(values, here, WIDTH)
            write(average, at, count, read(average, at, count, zero) * decay + share * above)
        store(values, before + column, load(values, before + column, WIDTH) + expected)
        for action in range(actions):
            here, at = first + action * pitch + column, start + action * stride + column
            prefetch(regret, at + width)
            instant = load(values, here, WIDTH) - expected
            after, weight = rule(read(regret, at, count, zero), instant, row, 1, 1)
            write(regret, at, count, after)
            store(values, here, weight)
            total += weight
        lift = pick(zero, total, zero, one)
        total += lift * fill(row, float(actions), WIDTH)
        for action in range(actions):
            here, at = first + action * pitch + column, start + action * stride + column
            share = (load(values, here, WIDTH) + lift) / total
            write(strategy, at, count, locked(locks, at, count, share))


def respond(tree: PlayerTree, values: Any, street: int, board: int, result: Any) -> None:
    """The upward sweep of a best response. The first board leaves its value in `result`."""
    width, zero = columns(tree, board), fill(values, 0.0, WIDTH)
    top, bottom = extent(tree.streets, street, tables.DECISION)
    for decision in range(bottom - 1, top - 1, -1):
        before, first, actions, start, stride = locate(tree, decision, board)
        end = first + actions * tree.pitch
        for column in range(0, width, WIDTH):
            best, forced, lock = load(values, first + column, WIDTH), zero, zero
            here, at = first + column, start + column
            while here < end:
                value = load(values, here, WIDTH)
                best = pick(best, value, value, best)
                if len(tree.locks):
                    lock = read(tree.locks, at, width - column, zero)
                    forced += lock * value
                here, at = here + tree.pitch, at + stride
            if tree.tremble:
                most, tremble = best, fill(values, tree.tremble, WIDTH)
                for here in range(first + column, end, tree.pitch):
                    best += (load(values, here, WIDTH) - most) * tremble
            expected = pick(lock, zero, best, forced) if len(tree.locks) else best
            store(values, before + column, load(values, before + column, WIDTH) + expected)
    if street == 0:
        result[0] = summed(values, width)


def export(tree: PlayerTree, values: Any, street: int, board: int, utility: Any) -> None:
    """utility [S] ← what each sequence on this board earns without a further move."""
    width = columns(tree, board)
    for decision in range(*extent(tree.streets, street, tables.DECISION)):
        _, first, actions, at, stride = locate(tree, decision, board)
        for row in range(first, first + actions * tree.pitch, tree.pitch):
            for column in range(0, width, WIDTH):
                write(utility, at + column, width - column, load(values, row + column, WIDTH))
            at += stride
    if street == 0:
        utility[0] = summed(values, width)


def earned(tree: PlayerTree, work: Work, player: int, street: int, board: int) -> float:
    """The player's reach times the values that `settle` has just left."""
    total, width = fill(work.values, 0.0, WIDTH), columns(tree, board)
    for row in range(*extent(tree.streets, street, tables.ROW), tree.pitch):
        for column in range(0, width, WIDTH):
            reach = load(work.reach[player], row + column, WIDTH)
            total += reach * load(work.values, row + column, WIDTH)
    store(work.cards, 0, total)
    return summed(work.cards, WIDTH)


def summed(array: np.ndarray, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += array[index]
    return total


def locate(tree: PlayerTree, decision: int, board: int) -> Slots:
    row, offset = tree.decisions[decision], tree.boards[board, tables.IN_STREET]
    rows, sequence = (row[tables.BEFORE], row[tables.FIRST]), row[tables.SEQUENCE] + offset
    return Slots(rows[0], rows[1], row[tables.ACTIONS], sequence, row[tables.STRIDE])


def locked(locks: Any, at: int, count: int, share: Any) -> Any:
    if len(locks):
        lock = read(locks, at, count, share)
        return pick(lock, fill(locks, 0.0, WIDTH), share, lock)
    return share
