"""Kernels for one player's decisions on one board. A vector spans WIDTH columns."""

from typing import Any

import numpy as np

from torchcfr._util.kernels.simd import convert, fill, gather, item, load, pick, prefetch, store
from torchcfr.engines.fused.holdem import ends
from torchcfr.engines.fused.holdem.ends import PlayerTree, Work, columns, extent, field, settle

# Given their values by `compile_kernel`.
WIDTH = 8
SCORING = False
rule: Any = None

SHARE, SCALE = range(2)  # the rows of a `deal`


def descend(
    trees: Any, work: Work, deal: Any, strategies: Any, player: int, street: int, board: int
) -> None:
    for side in range(2):
        tree, reach = PlayerTree(*trees[side]), work.reach[side]
        if street == 0:
            for hand in range(columns(tree, 0)):
                share = deal[side][SHARE, field(tree.holders, hand, ends.NUMBER)]
                reach[field(tree.holders, hand, ends.COLUMN)] = 1 if side == player else share
        else:
            enter(tree, reach, street, board)
        if SCORING:
            weigh(tree, reach, strategies[side], street, board)
        else:
            find_reach(tree, reach, strategies[side], street, board, side != player)
    own, other = PlayerTree(*trees[player]), PlayerTree(*trees[1 - player])
    settle(own, other, work, work.reach[1 - player], deal[player][SCALE], street, board)


def enter(tree: PlayerTree, reach: Any, street: int, board: int) -> None:
    """The reach of the lines that enter a street, from their rows on the board before."""
    row, first = tree.streets[street, ends.ROW], tree.boards[board, ends.IN_ALL]
    for line in range(*extent(tree.streets, street, ends.LINE)):
        above = reach[tree.entries[line] :]
        for column in range(0, columns(tree, board), WIDTH):
            store(reach, row + column, gather(above, tree.parents, first + column, WIDTH, 1))
        row += tree.pitch


def leave(tree: PlayerTree, values: Any, above: Any, street: int, board: int) -> None:
    """Add the values of the lines that entered a street to a part's sums, or the board before."""
    row, first = tree.streets[street, ends.ROW], tree.boards[board, ends.IN_ALL]
    for line in range(*extent(tree.streets, street, ends.LINE)):
        entry = row - tree.streets[1, ends.ROW] if street == 1 else tree.entries[line]
        for column in range(columns(tree, board)):
            at = np.uint64(entry + item(tree.parents, first + column))
            above[at] += item(values, row + column)
        row += tree.pitch


def collect(tree: PlayerTree, values: Any, sums: Any) -> None:
    """Move the parts' sums to their rows on the first board."""
    zero = fill(sums, 0.0, WIDTH)
    for part in sums:
        for line in range(len(part) // tree.pitch):
            row = tree.entries[tree.streets[1, ends.LINE] + line]
            for column in range(0, tree.pitch, WIDTH):
                here, at = row + column, line * tree.pitch + column
                store(values, here, load(values, here, WIDTH) + load(part, at, WIDTH))
                store(part, at, zero)


def find_reach(
    tree: PlayerTree, reach: Any, strategy: Any, street: int, board: int, every: bool
) -> None:
    """The downward sweep, for `every` row or only for those that lead on."""
    width = columns(tree, board)
    for decision in range(*extent(tree.streets, street, ends.DECISION)):
        before, row, end, at, stride = locate(tree, decision, board)
        while row < end:
            if every or tree.leads_on[np.uint32(row) // np.uint32(tree.pitch)]:
                for column in range(0, width, WIDTH):
                    prefetch(strategy, at + column + width)  # the next board's
                    share = load(strategy, at + column, WIDTH, width - column)
                    store(reach, row + column, share * load(reach, before + column, WIDTH))
            row, at = row + tree.pitch, at + stride


def weigh(tree: PlayerTree, reach: Any, weights: Any, street: int, board: int) -> None:
    """The downward sweep of the strategy that `weights` give."""
    width, zero, one = columns(tree, board), fill(reach, 0.0, WIDTH), fill(reach, 1.0, WIDTH)
    for decision in range(*extent(tree.streets, street, ends.DECISION)):
        before, first, end, start, stride = locate(tree, decision, board)
        for column in range(0, width, WIDTH):
            count, above = width - column, load(reach, before + column, WIDTH)
            total, actions, here, at = zero, zero, first + column, start + column
            while here < end:
                prefetch(weights, at + width)
                total += convert(reach, load(weights, at, WIDTH, count))
                actions, here, at = actions + one, here + tree.pitch, at + stride
            lift = pick(zero, total, zero, one)
            total, here, at = total + lift * actions, first + column, start + column
            while here < end:
                share = (convert(reach, load(weights, at, WIDTH, count)) + lift) / total
                store(reach, here, locked(tree, at, count, share) * above)
                here, at = here + tree.pitch, at + stride


def update(
    tree: PlayerTree, reach: Any, values: Any, state: Any, row: Any, street: int, board: int
) -> None:
    """The upward sweep, with the rule, the average and the new strategy."""
    (regret, strategy, average), width = state, columns(tree, board)
    zero, one, decay = fill(row, 0.0, WIDTH), fill(row, 1.0, WIDTH), fill(row, row[0], WIDTH)
    if street == 0:  # the empty sequence
        store(average, 0, load(average, 0, 1) * load(row, 0, 1) + fill(row, 1.0, 1))
    top, bottom = extent(tree.streets, street, ends.DECISION)
    for decision in range(bottom - 1, top - 1, -1):
        before, first, end, start, stride = locate(tree, decision, board)
        for column in range(0, width, WIDTH):
            count, expected, actions = width - column, zero, zero
            above, here, at = load(reach, before + column, WIDTH), first + column, start + column
            while here < end:
                prefetch(strategy, at + width)
                prefetch(average, at + width)
                share = load(strategy, at, WIDTH, count)
                expected += share * load(values, here, WIDTH)
                store(average, at, load(average, at, WIDTH, count) * decay + share * above, count)
                actions, here, at = actions + one, here + tree.pitch, at + stride
            store(values, before + column, load(values, before + column, WIDTH) + expected)
            total, here, at = zero, first + column, start + column
            while here < end:
                prefetch(regret, at + width)
                instant = load(values, here, WIDTH) - expected
                after, weight = rule(load(regret, at, WIDTH, count), instant, row, 1, 1)
                store(regret, at, after, count)
                store(values, here, weight)
                total, here, at = total + weight, here + tree.pitch, at + stride
            lift = pick(zero, total, zero, one)
            total, here, at = total + lift * actions, first + column, start + column
            while here < end:
                share = (load(values, here, WIDTH) + lift) / total
                store(strategy, at, locked(tree, at, count, share), count)
                here, at = here + tree.pitch, at + stride


def respond(tree: PlayerTree, values: Any, street: int, board: int, result: Any) -> None:
    """The upward sweep of a best response. The first board leaves its value in `result`."""
    width, zero = columns(tree, board), fill(values, 0.0, WIDTH)
    top, bottom = extent(tree.streets, street, ends.DECISION)
    for decision in range(bottom - 1, top - 1, -1):
        before, first, end, start, stride = locate(tree, decision, board)
        for column in range(0, width, WIDTH):
            best, forced, lock = load(values, first + column, WIDTH), zero, zero
            here, at = first + column, start + column
            while here < end:
                value = load(values, here, WIDTH)
                best = pick(best, value, value, best)
                if len(tree.locks):
                    lock = load(tree.locks, at, WIDTH, width - column)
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
    for decision in range(*extent(tree.streets, street, ends.DECISION)):
        _, first, end, at, stride = locate(tree, decision, board)
        for row in range(first, end, tree.pitch):
            for column in range(0, width, WIDTH):
                store(utility, at + column, load(values, row + column, WIDTH), width - column)
            at += stride
    if street == 0:
        utility[0] = summed(values, width)


def earned(tree: PlayerTree, work: Work, player: int, street: int, board: int) -> float:
    """The player's reach times the values that `settle` has just left."""
    total, width = fill(work.values, 0.0, WIDTH), columns(tree, board)
    for row in range(*extent(tree.streets, street, ends.ROW), tree.pitch):
        for column in range(0, width, WIDTH):
            reach = load(work.reach[player], row + column, WIDTH, width - column)
            total += reach * load(work.values, row + column, WIDTH, width - column)
    store(work.cards, 0, total)
    return summed(work.cards, WIDTH)


def summed(array: np.ndarray, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += array[index]
    return total


def locate(tree: PlayerTree, decision: int, board: int) -> tuple[int, int, int, int, int]:
    """A row of `PlayerTree.decisions`, with the first sequence on this board."""
    row, offset = tree.decisions[decision], tree.boards[board, ends.IN_STREET]
    first = row[ends.SEQUENCE] + offset
    return row[ends.BEFORE], row[ends.START], row[ends.END], first, row[ends.STRIDE]


def locked(tree: PlayerTree, at: int, count: int, share: Any) -> Any:
    if len(tree.locks):
        lock = load(tree.locks, at, WIDTH, count)
        return pick(lock, fill(tree.locks, 0.0, WIDTH), share, lock)
    return share
