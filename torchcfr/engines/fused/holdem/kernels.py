"""The kernel of the boards traversal: a depth-first pass over the boards, for one player.

On the way down to a board, it finds both players' reach in all of the street's betting, and what
the folds and showdowns win. On the way back it has the values of the actions. Only one board of
each street is in hand at a time, so the work stays in cache. Threads share the boards of the second
street, as `traversal.py` plans. Only the first street is left to one thread.

A table in *rows* is [rows, pitch], and a vector spans WIDTH of its columns. A table in *lanes* is
[lines / WIDTH, pitch, WIDTH]. The lines that enter a street are kept so: a board's columns are some
of those of the board before, and one instruction then picks a column for WIDTH lines.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.routines import run
from torchcfr._util.kernels.simd import fill, item, load, prefetch, store, width_of
from torchcfr._util.kernels.stored import read, write
from torchcfr._util.kernels.threads import meet
from torchcfr.engines.fused.holdem.lanes import add_to_rows, rows_to_lanes
from torchcfr.games.public.showdown_kernels import (
    COLUMN,
    NUMBER,
    field,
    settle_hands,
    settle_matchups,
)

# Given their values by `compile_kernel`.
WIDTH = 8
HALF, LANES = 16, 32  # the widths of a sweep beside WIDTH; wide ones hide the wait for a sum
SCORING = False  # whether to score weights, and not to update
MATCHING = False  # whether the state has no strategy, and routines find it from the regrets
BORDERED = False  # whether the payoff has a border (`games/public/bordered.py`)

# The columns of `PlayerTree.streets`, `decisions` and `boards`.
DECISION, LINE, SHOWDOWN, FOLD, ROW, LEADING = range(6)
BEFORE, FIRST, ACTIONS, SEQUENCE, STRIDE, ONWARD, PITCH = range(7)
IN_STREET, IN_ALL, HAND, REPRESENTATIVE = range(4)


class PlayerTree(NamedTuple):
    """What does not change in a solve, for one player. A row is given by its start in `Work`."""

    # [streets + 1, 6] its first decision, line, showdown, fold and row; the end of the lines that
    # lead on to a decision of this player's or a deal
    streets: np.ndarray
    # [decisions, 7] the row before, its first row, its actions, its first sequence, the stride of
    # its sequences, the first action that a decision of this player's or a deal can follow, and the
    # pitch. They are the spans of the routines.
    decisions: np.ndarray
    entries: np.ndarray  # [lines] the row, on the street before, of each, in whole groups of WIDTH
    ends: np.ndarray  # [ends] the row at each showdown and fold, in whole groups of WIDTH
    pays: np.ndarray  # [3, ends] their `pays_on`
    outcomes: np.ndarray  # the first street's `pooled_outcomes`
    # [boards + 1, 4] its first column in its street and in all; its first hand and representative
    boards: np.ndarray
    hands: np.ndarray  # [hands, FIELDS] on each board, from the worst to the best
    copies: np.ndarray  # [columns] how many hands each representative stands for
    chances: np.ndarray  # [boards]
    parents: np.ndarray  # [columns + WIDTH] the column on the board before, times WIDTH
    pitch: int  # from one row to the next
    zero_sum: bool


class PlayerBorder(NamedTuple):
    """One player's border. Its rows end the tables of `Work`, where a *place* is an index.

    Shapes: n prices that the player pays, in G *groups*. Those of a group lie on one board, and are
    paid against one sequence of the opponent's.
    """

    start: int  # the row before the added infosets. Its first place is the empty sequence's
    infosets: int
    decisions: np.ndarray  # [0 or 1, 7] their span
    entries: np.ndarray  # [columns] the place that each column of the first board follows
    groups: np.ndarray  # [boards + 1] the first on each board
    against: np.ndarray  # [G] the place of each one's opposing sequence
    firsts: np.ndarray  # [G + 1] each one's first price
    places: np.ndarray  # [n] of the sequences that have a price
    prices: np.ndarray  # [2, n] each; what the other gets, over the SHARE that the reach includes
    paid: np.ndarray  # [G] in float64, what the player's reach pays in the current pass


class Work(NamedTuple):
    """One thread's tables, with the rows of one board of each street."""

    # [1 or 2, rows × pitch] the opponent's, until a board's ends are settled; then the player's.
    # With a border, which later boards read, each player has a table.
    reach: np.ndarray
    # [inputs, rows × pitch] the values of the player whose turn it is, and then any other input of
    # its update that comes from below
    values: np.ndarray
    entering: np.ndarray  # [2, lanes] each player's reach at the lines that enter each street
    leaving: np.ndarray  # [inputs, lanes] those of the lines that enter each street from the third
    # Those of a sweep in `showdown_kernels.py`.
    weights: np.ndarray
    faced: np.ndarray
    won: np.ndarray
    cards: np.ndarray


def extent(table: np.ndarray, index: int, name: int) -> tuple[int, int]:
    return table[index, name], table[index + 1, name]


def columns(tree: PlayerTree, board: int) -> int:
    return tree.boards[board + 1, IN_ALL] - tree.boards[board, IN_ALL]


def representatives_on(tree: PlayerTree, board: int) -> slice:
    """The rows of `hands` that have one hand for each of the board's columns."""
    first = tree.boards[board, REPRESENTATIVE]
    return slice(first, first + columns(tree, board))


DOWN, UP, POOL, MEET = range(4)
KIND, STREET, BOARD, SUM = range(4)  # the columns of `steps`
START, STOP, ADDED = 1, 2, 4  # a POOL moves these vectors of the sum ADDED to the SUM
SHARE, SCALE = range(2)  # the rows of a `deal`


def traverse(
    trees: Any,  # pair of `PlayerTree`
    tables: Any,  # a `Work`
    deal: Any,  # pair of [2, H] each hand's SHARE of the range, and the SCALE of its own values
    borders: Any,  # pair of `PlayerBorder`, if BORDERED
    sums: np.ndarray,  # [sums, inputs, lanes] of the lines that enter the second street
    steps: np.ndarray,  # [steps, 5]
    barrier: np.ndarray,  # shared by the threads on this spot
    # The update of each turn. In SCORING, each player's best response, and then the routines that
    # take each one's weights to a reach, in their order. In MATCHING, those follow the updates.
    routines: np.ndarray,
    turns: np.ndarray,  # those to take; in SCORING, the players who respond
    utility: bool,  # whether it has a table apart from the values
    strategies: Any,  # pair of [S]; not read in SCORING or MATCHING
    # The averages, a pair of [S]. In SCORING: [boards × 2] what each player earns where the hand
    # ends on each board (if zero-sum, only the first), and [2] what each best response earns.
    outputs: Any,
    schedule: np.ndarray,  # [T, K]; in SCORING, one row
) -> None:
    work = Work(*tables)
    inputs = 1 if SCORING else len(work.values)
    for row in schedule:
        for turn in turns:
            player = turn % 2
            own, other = PlayerTree(*trees[player]), PlayerTree(*trees[1 - player])
            # In a zero-sum game, the first player's value gives the second's.
            valued = not SCORING or player == 0 or not own.zero_sum
            for step in range(len(steps)):
                street, board, into = steps[step, STREET], steps[step, BOARD], steps[step, SUM]
                if steps[step, KIND] == DOWN:
                    for number in range(1 + valued):  # the opponent, and then the player
                        side, opposes = (player + 1 + number) % 2, number == 0
                        tree, reach = PlayerTree(*trees[side]), work.reach[side * BORDERED]
                        given = strategies[side], routines[2 + side :: 2]
                        if street == 0:
                            deal_hands(tree, reach, deal[side], opposes)
                        if BORDERED and street == 0:
                            descend_border(borders[side], reach, given)
                        descend(tree, (reach, work.entering[side]), given, opposes, street, board)
                        if opposes:
                            settle(own, other, work, reach, deal[player][SCALE], street, board)
                        if BORDERED and opposes:
                            pay(borders[player], borders[side], work.values[0], reach, board)
                    if not SCORING:
                        start_inputs(own, work.values, utility, street, board)
                    elif valued:
                        outputs[0][2 * board + player] = earned(own, work, player, street, board)
                elif steps[step, KIND] == UP:
                    job = routines[turn], row
                    ascend(own, work, inputs, job, sums, into, street, board)
                    if street > 0:
                        continue
                    roots, count = work.values[0], columns(own, board)
                    if BORDERED:
                        border = PlayerBorder(*borders[player])
                        receive(PlayerBorder(*borders[1 - player]), work.values[0])
                        if SCORING and valued:
                            outputs[0][player] += earned_in_border(border, work, player)
                        ascend_border(border, work.values[:inputs], utility, job)
                        roots, count = roots[border.start :], border.infosets
                    if SCORING:
                        outputs[1][player] = summed(roots, count)
                    elif turn < 2:
                        average_empty_sequence(outputs[turn], row)
                elif steps[step, KIND] == POOL:
                    added, start, stop = steps[step, ADDED], steps[step, START], steps[step, STOP]
                    for name in range(inputs):
                        pool(sums[into, name], sums[added, name], start, stop)
                elif not meet(barrier):
                    return


def deal_hands(tree: PlayerTree, reach: Any, deal: Any, opposes: bool) -> None:
    """One side's reach before its first decision. That of the opponent includes the deal."""
    hands = tree.hands[representatives_on(tree, 0)]
    for hand in range(len(hands)):
        share = deal[SHARE, field(hands, hand, NUMBER)]
        reach[field(hands, hand, COLUMN)] = share if opposes else 1


def descend(
    tree: PlayerTree, held: Any, given: Any, opposes: bool, street: int, board: int
) -> None:
    """One side's reach on this board."""
    reach, entering = held
    if street > 0:
        enter(tree, reach, entering, street, board, opposes or SCORING)
    sweep_down(spans_on(tree, street, board), reach, given, opposes)
    if street + 2 < len(tree.streets):
        offer(tree, reach, entering, street, board)


def ascend(
    tree: PlayerTree,
    work: Work,
    inputs: int,
    job: Any,
    sums: Any,
    into: int,
    street: int,
    board: int,
) -> None:
    """Gather the later boards' values, run a routine up the decisions, and hand the values on."""
    routine, row = job
    for name in range(inputs if street + 2 < len(tree.streets) else 0):
        below = work.leaving[name][later_start(tree, street + 1) :] if street else sums[0, name]
        collect(tree, work.values[name], below, street, board)
    sweep_up(spans_on(tree, street, board), routine, row)
    for name in range(inputs if street > 0 else 0):
        above = work.leaving[name][later_start(tree, street) :] if street > 1 else sums[into, name]
        leave(tree, work.values[name], above, street, board)


def spans_on(tree: PlayerTree, street: int, board: int) -> tuple[np.ndarray, int, int]:
    """The street's decisions, and the board's first column and number of columns in each."""
    first, last = extent(tree.streets, street, DECISION)
    return tree.decisions[first:last], tree.boards[board, IN_STREET], columns(tree, board)


def sweep_down(spans: Any, reach: Any, given: Any, every: bool) -> None:
    """Find the reach of `every` row, or at least of those that lead on."""
    (decisions, offset, width), (strategy, routines) = spans, given
    if SCORING:
        for routine in routines:
            run(routine, decisions, 0, len(decisions), offset, width, reach, reach)
    elif MATCHING:
        for number in range(len(decisions)):
            if every or decisions[number, ONWARD] < decisions[number, ACTIONS]:
                run(routines[0], decisions, number, number + 1, offset, width, reach, reach)
    else:
        find_reach(spans, reach, strategy, every)


def find_reach(spans: Any, reach: Any, strategy: Any, every: bool) -> None:
    decisions, offset, width = spans
    for number in range(len(decisions)):
        decision = decisions[number]
        before, start, pitch = decision[BEFORE], decision[SEQUENCE] + offset, decision[PITCH]
        for action in range(0 if every else decision[ONWARD], decision[ACTIONS]):
            row = decision[FIRST] + action * pitch
            at = start + action * decision[STRIDE]
            for column in range(0, width, WIDTH):
                prefetch(strategy, at + column + width + 2 * WIDTH)  # all of the next board
                above = load(reach, before + column, WIDTH)
                if column + WIDTH <= width:  # masks are slow on many processors
                    share = read(strategy, at + column, above)
                else:
                    share = read(strategy, at + column, above, width - column)
                store(reach, row + column, share * above)


def sweep_up(spans: Any, routine: np.ndarray, row: np.ndarray) -> None:
    decisions, offset, width = spans
    run(routine, decisions, len(decisions) - 1, -1, offset, width, row, row)


def average_empty_sequence(average: Any, row: np.ndarray) -> None:
    """No routine sees it. Its reach is 1."""
    one, decay = fill(row, 1.0, WIDTH), fill(row, row[0], WIDTH)
    write(average, 0, read(average, 0, one, 1) * decay + one, 1)


def start_inputs(tree: PlayerTree, values: Any, utility: bool, street: int, board: int) -> None:
    """After `settle`: the other inputs are 0, but for the `utility`, which comes first."""
    for name in range(1, len(values)):
        for row in range(*extent(tree.streets, street, ROW), tree.pitch):
            for at in range(row, row + columns(tree, board), WIDTH):
                settled = load(values[0], at, WIDTH)
                store(
                    values[name], at, settled if utility and name == 1 else fill(values, 0.0, WIDTH)
                )


def earned(tree: PlayerTree, work: Work, player: int, street: int, board: int) -> float:
    """The player's reach times the values that `settle` has just left."""
    total, width = fill(work.values, 0.0, WIDTH), columns(tree, board)
    for row in range(*extent(tree.streets, street, ROW), tree.pitch):
        for column in range(0, width, WIDTH):
            reach = load(work.reach[player * BORDERED], row + column, WIDTH)
            total += reach * load(work.values[0], row + column, WIDTH)
    store(work.cards, 0, total)
    return summed(work.cards, WIDTH)


def summed(array: np.ndarray, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += array[index]
    return total


def settle(
    own: PlayerTree, other: PlayerTree, work: Work, reach: Any, scale: Any, street: int, board: int
) -> None:
    """values ← what each row wins at its ends against the opponent's `reach`, times `scale`."""
    first, width = own.boards[board, IN_ALL], columns(own, board)
    start, stop = extent(other.boards, board, HAND)
    hands, rivals = own.hands[representatives_on(own, board)], other.hands[start:stop]
    chance = own.chances[board]
    for hand in range(width):
        copies = np.float32(item(own.copies, first + hand))  # an integer would make it float64
        work.weights[hand] = item(scale, field(hands, hand, NUMBER)) * (chance * copies)
    top, bottom = extent(own.streets, street, ROW)
    clear_rows(work.values[0], top, bottom, own.pitch, width)

    sweep = hands, rivals, work.weights, work.faced, work.won, work.cards
    rows, (end, final) = (reach, work.values[0]), extent(own.streets, street, SHOWDOWN)
    while end < final:  # folds are cheaper, so they only fill up the last sweep of showdowns
        folds, place = own.streets[street, FOLD], (street, board, end, final)
        left = (folds if end < folds else final) - end
        if left > HALF:
            end += settle_ends(own, other, (*sweep, fill(scale, 0.0, LANES)), rows, place)
        elif left > WIDTH:
            end += settle_ends(own, other, (*sweep, fill(scale, 0.0, HALF)), rows, place)
        else:
            end += settle_ends(own, other, (*sweep, fill(scale, 0.0, WIDTH)), rows, place)


def settle_ends(own: PlayerTree, other: PlayerTree, sweep: Any, rows: Any, place: Any) -> int:
    """One sweep, for as many ends from `end` on as it has lanes. Returns their number."""
    (reach, values), (street, board, end, final) = rows, place
    hands, _, _, faced, won, _, zero = sweep
    width, lanes = len(hands), width_of(zero)
    used = min(lanes, final - end)
    to_lanes(reach, other.ends[end : end + used], faced, columns(other, board), lanes)
    store(faced, (len(faced) // LANES - 1) * lanes, zero)  # the twin of a hand that has none
    for column in range(width, width + -width % WIDTH):
        store(won, column * lanes, zero)
    if street == 0 and len(own.outcomes):
        settle_matchups(sweep, own.pays, end, own.outcomes)
    else:
        settle_hands(sweep, own.pays, end, end < own.streets[street, FOLD])
    to_rows(values, own.ends[end : end + used], won, width, lanes)
    return used


def clear_rows(values: Any, first: int, last: int, pitch: int, width: int) -> None:
    for row in range(first, last, pitch):
        for column in range(0, width, WIDTH):
            store(values, row + column, fill(values, 0.0, WIDTH))


def to_lanes(reach: Any, ends: Any, faced: Any, width: int, lanes: int) -> None:
    for lane in range(0, len(ends), WIDTH):
        rows = ends[lane:]
        for column in range(0, width, WIDTH):
            rows_to_lanes(reach, rows, column, faced, column * lanes + lane, lanes, WIDTH)


def to_rows(values: Any, ends: Any, won: Any, width: int, lanes: int) -> None:
    for lane in range(0, len(ends), WIDTH):
        rows = ends[lane:]
        for column in range(0, width, WIDTH):
            add_to_rows(values, rows, column, won, column * lanes + lane, lanes, WIDTH)


def offer(tree: PlayerTree, reach: Any, entering: Any, street: int, board: int) -> None:
    """entering ← the reach, on this board, of the lines that enter the next street."""
    for line in range(*extent(tree.streets, street + 1, LINE), WIDTH):
        rows = tree.entries[line:]
        for column in range(0, columns(tree, board), WIDTH):
            start = line * tree.pitch + column * WIDTH
            rows_to_lanes(reach, rows, column, entering, start, WIDTH, WIDTH)


def enter(
    tree: PlayerTree, reach: Any, entering: Any, street: int, board: int, every: bool
) -> None:
    """The reach, on this board, of `every` line that enters its street, or those that lead on."""
    first, last = extent(tree.streets, street, LINE)
    last = last if every else tree.streets[street, LEADING]
    for column in range(0, columns(tree, board), WIDTH):
        parents = tree.parents[tree.boards[board, IN_ALL] + column :]
        for line in range(first, last, WIDTH):
            start = tree.streets[street, ROW] + (line - first) * tree.pitch + column
            rows_to_lanes(entering, parents, line * tree.pitch, reach, start, tree.pitch, WIDTH)


def later_start(tree: PlayerTree, street: int) -> int:
    """Where the lines that enter a street, from the third on, begin in `Work.leaving`."""
    return (tree.streets[street, LINE] - tree.streets[2, LINE]) * tree.pitch


def leave(tree: PlayerTree, values: Any, sums: Any, street: int, board: int) -> None:
    """Add the values of those lines to their `sums`. Past the last column, the values are 0."""
    first, last = extent(tree.streets, street, LINE)
    for column in range(0, columns(tree, board), WIDTH):
        parents = tree.parents[tree.boards[board, IN_ALL] + column :]
        for row in range(0, (last - first) * tree.pitch, WIDTH * tree.pitch):
            start = tree.streets[street, ROW] + row + column
            add_to_rows(sums, parents, row, values, start, tree.pitch, WIDTH)


def collect(tree: PlayerTree, values: Any, sums: Any, street: int, board: int) -> None:
    """Move the `sums` of the lines that enter the next street to their rows on this board."""
    first, last = extent(tree.streets, street + 1, LINE)
    for line in range(first, last, WIDTH):
        rows = tree.entries[line:]
        for column in range(0, columns(tree, board), WIDTH):
            start = (line - first) * tree.pitch + column * WIDTH
            add_to_rows(values, rows, column, sums, start, WIDTH, WIDTH)
    for at in range(0, (last - first) * tree.pitch, WIDTH):
        store(sums, at, fill(sums, 0.0, WIDTH))


def pool(total: Any, added: Any, start: int, stop: int) -> None:
    """Move these vectors of `added` to `total`."""
    for at in range(start * WIDTH, stop * WIDTH, WIDTH):
        store(total, at, load(total, at, WIDTH) + load(added, at, WIDTH))
        store(added, at, fill(total, 0.0, WIDTH))


def descend_border(own_border: Any, reach: Any, given: Any) -> None:
    """The reach of the added sequences, and of the hands that follow them."""
    border = PlayerBorder(*own_border)
    reach[border.start : border.start + border.infosets] = 1
    sweep_down((border.decisions, 0, border.infosets), reach, given, True)
    for column in range(len(border.entries)):
        reach[column] *= item(reach, border.entries[column])


def pay(own_border: Any, other_border: Any, values: Any, faced: Any, board: int) -> None:
    """Take the player's prices on this board off its `values`, and note what the opponent pays."""
    own, other = PlayerBorder(*own_border), PlayerBorder(*other_border)
    if board == 0:
        values[own.start :] = 0
    for group in range(own.groups[board], own.groups[board + 1]):
        reach = faced[own.against[group]]
        for price in range(own.firsts[group], own.firsts[group + 1]):
            values[own.places[price]] -= item(own.prices[0], price) * reach
    for group in range(other.groups[board], other.groups[board + 1]):
        if SCORING or other.against[group] != own.start:  # no update reads the empty sequence
            total = 0.0
            for price in range(other.firsts[group], other.firsts[group + 1]):
                total += item(other.prices[1], price) * faced[other.places[price]]
            other.paid[group] = total


def receive(other: PlayerBorder, values: Any) -> None:
    """Add what the opponent has paid on all boards, in an order that no thread changes."""
    for group in range(len(other.paid)):
        values[other.against[group]] += other.paid[group]


def earned_in_border(border: PlayerBorder, work: Work, player: int) -> float:
    """As `earned`, once the player has received what the opponent pays."""
    total = 0.0
    for place in range(border.start, work.values.shape[1]):
        total += work.reach[player, place] * work.values[0, place]
    return total


def ascend_border(border: PlayerBorder, inputs: Any, utility: bool, job: Any) -> None:
    """Hand the hands' `inputs` to the sequences that they follow, and run the routine there."""
    for name in range(len(inputs) - 1, -1, -1):  # the values last, since the utility starts as them
        table = inputs[name]
        for place in range(border.start, len(table) if name else 0):
            table[place] = inputs[0, place] if utility and name == 1 else 0
        for column in range(len(border.entries)):
            table[border.entries[column]] += table[column]
    routine, row = job
    sweep_up((border.decisions, 0, border.infosets), routine, row)
