"""The entry point of the hold'em engine: a depth-first pass over the boards, for one player.

On the way down to a board, it finds both players' reach in all of the street's betting, and what
the folds and showdowns win. On the way back it has the values of the actions. Only one board of
each street is in hand at a time, so the work stays in cache.

Threads share the boards of the second street, as `steps.py` plans. Only the first street is left to
one thread.
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.simd import fill
from torchcfr._util.kernels.stored import read, write
from torchcfr._util.kernels.threads import meet
from torchcfr.engines.fused.holdem.deals import collect, enter, leave, offer, pool
from torchcfr.engines.fused.holdem.ends import settle
from torchcfr.engines.fused.holdem.sweeps import (
    at_decisions,
    earned,
    find_reach,
    start_inputs,
    summed,
)
from torchcfr.engines.fused.holdem.tables import (
    COLUMN,
    NUMBER,
    PlayerTree,
    Work,
    columns,
    field,
    holders_on,
)

# Given their values by `compile_kernel`.
WIDTH = 8
SCORING = False  # whether to score weights, and not to update

DOWN, UP, POOL, MEET = range(4)
KIND, STREET, BOARD, SUM = range(4)  # the columns of `steps`
START, STOP, ADDED = 1, 2, 4  # a POOL moves these vectors of the sum ADDED to the SUM
SHARE, SCALE = range(2)  # the rows of a `deal`


def traverse(
    trees: Any,  # pair of `PlayerTree`
    tables: Any,  # a `Work`
    deal: Any,  # pair of [2, H] each hand's SHARE of the range, and the SCALE of its own values
    sums: np.ndarray,  # [sums, inputs, lanes] of the lines that enter the second street
    steps: np.ndarray,  # [steps, 5]
    barrier: np.ndarray,  # shared by the threads on this spot
    # The update of each turn. In SCORING, each player's best response, and then the routines that
    # take each one's weights to a reach, in their order.
    routines: np.ndarray,
    turns: np.ndarray,  # those to take; in SCORING, the players who respond
    utility: bool,  # whether the updates read it
    strategies: Any,  # pair of [S]; not read in SCORING
    # The averages, a pair of [S]. In SCORING: [boards × 2] what each player earns where the hand
    # ends on each board (without rake, only the first), and [2] what each best response earns.
    outputs: Any,
    schedule: np.ndarray,  # [T, K]; in SCORING, one row
) -> None:
    work = Work(*tables)
    inputs = 1 if SCORING else len(work.values)
    for row in schedule:
        for turn in turns:
            player = turn % 2
            own, other = PlayerTree(*trees[player]), PlayerTree(*trees[1 - player])
            # Without rake, the first player's value gives the second's.
            valued = not SCORING or player == 0 or len(own.rakes) > 0
            for step in range(len(steps)):
                street, board, into = steps[step, STREET], steps[step, BOARD], steps[step, SUM]
                if steps[step, KIND] == DOWN:
                    for side in range(2):
                        if valued or side != player:
                            tree = PlayerTree(*trees[side])
                            held = work.reach[side], work.entering[side]
                            given = deal[side], strategies[side], routines[2 + side :: 2]
                            descend(tree, held, given, side != player, street, board)
                    faced, scale = work.reach[1 - player], deal[player][SCALE]
                    settle(own, other, work, faced, scale, street, board)
                    if not SCORING:
                        start_inputs(own, work.values, utility, street, board)
                    elif valued:
                        outputs[0][2 * board + player] = earned(own, work, player, street, board)
                elif steps[step, KIND] == UP:
                    for name in range(inputs if street + 2 < len(own.streets) else 0):
                        below = work.leaving[name] if street else sums[0, name]
                        collect(own, work.values[name], below, street, board)
                    at_decisions(own, routines[turn], row, street, board, True)
                    for name in range(inputs if street > 0 else 0):
                        above = sums[into, name] if street == 1 else work.leaving[name]
                        leave(own, work.values[name], above, street, board)
                    if SCORING:
                        if street == 0:
                            outputs[1][player] = summed(work.values[0], columns(own, board))
                    elif street == 0 and turn < 2:  # the empty sequence
                        one, decay = fill(row, 1.0, WIDTH), fill(row, row[0], WIDTH)
                        write(outputs[turn], 0, read(outputs[turn], 0, one, 1) * decay + one, 1)
                elif steps[step, KIND] == POOL:
                    added, start, stop = steps[step, ADDED], steps[step, START], steps[step, STOP]
                    for name in range(inputs):
                        pool(sums[into, name], sums[added, name], start, stop)
                elif not meet(barrier):
                    return


def descend(
    tree: PlayerTree, held: Any, given: Any, opposes: bool, street: int, board: int
) -> None:
    """One side's reach on this board. That of the opponent includes the deal."""
    (reach, entering), (deal, strategy, routines) = held, given
    if street == 0:
        holders = tree.hands[holders_on(tree, board)]
        for hand in range(len(holders)):
            share = deal[SHARE, field(holders, hand, NUMBER)]
            reach[field(holders, hand, COLUMN)] = share if opposes else 1
    else:
        enter(tree, reach, entering, street, board)
    if SCORING:
        for routine in routines:
            at_decisions(tree, routine, reach, street, board, False)
    else:
        find_reach(tree, reach, strategy, street, board, opposes)
    if street + 2 < len(tree.streets):
        offer(tree, reach, entering, street, board)
