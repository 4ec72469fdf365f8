"""The entry point of the hold'em engine: a depth-first pass over the boards, for one player.

On the way down to a board, it finds both players' reach in all of the street's betting, and what
the folds and showdowns win. On the way back it has the values of the actions. Only one board of
each street is in hand at a time, so the work stays in cache.

Threads share the boards of the second street, as `steps.py` plans. Only the first street is left to
one thread.
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.threads import meet
from torchcfr.engines.fused.holdem.deals import collect, enter, leave, offer, pool
from torchcfr.engines.fused.holdem.ends import settle
from torchcfr.engines.fused.holdem.sweeps import earned, export, find_reach, respond, update, weigh
from torchcfr.engines.fused.holdem.tables import COLUMN, NUMBER, PlayerTree, Work, field, holders_on

# Given their values by `compile_kernel`: whether to score weights, or only find utilities.
SCORING = PRODUCT = False

DOWN, UP, POOL, MEET = range(4)
KIND, STREET, BOARD, SUM = range(4)  # the columns of `steps`
START, STOP, ADDED = 1, 2, 4  # a POOL moves these vectors of the sum ADDED to the SUM
SHARE, SCALE = range(2)  # the rows of a `deal`


def traverse(
    trees: Any,  # pair of `PlayerTree`
    tables: Any,  # a `Work`
    deal: Any,  # pair of [2, H] each hand's SHARE of the range, and the SCALE of its own values
    sums: np.ndarray,  # [sums, lanes] the values of the lines that enter the second street
    steps: np.ndarray,  # [steps, 5]
    barrier: np.ndarray,  # shared by the threads on this spot
    players: np.ndarray,
    strategies: Any,  # pair of [S]
    # The regrets and the averages, each a pair of [S]. In SCORING: [boards × 2] what each player
    # earns where the hand ends on each board (without rake, only the first), and [2] what each
    # player's best response earns. In PRODUCT: [S] the utilities.
    outputs: Any,
    schedule: np.ndarray,  # [T, K]; in SCORING, one row
) -> None:
    work = Work(*tables)
    for row in schedule:
        for player in players:
            own, other = PlayerTree(*trees[player]), PlayerTree(*trees[1 - player])
            # Without rake, the first player's value gives the second's.
            valued = not PRODUCT and (not SCORING or player == 0 or len(own.rakes) > 0)
            for step in range(len(steps)):
                street, board, into = steps[step, STREET], steps[step, BOARD], steps[step, SUM]
                if steps[step, KIND] == DOWN:
                    for side in range(2):
                        if valued or side != player:
                            tree, held = (
                                PlayerTree(*trees[side]),
                                (work.reach[side], work.entering[side]),
                            )
                            given = deal[side], strategies[side]
                            descend(tree, held, given, side != player, street, board)
                    faced, scale = work.reach[1 - player], deal[player][SCALE]
                    settle(own, other, work, faced, scale, street, board)
                    if SCORING:  # noqa: SIM102, since numba drops only a branch on a constant
                        if valued:
                            won = earned(own, work, player, street, board)
                            outputs[0][2 * board + player] = won
                elif steps[step, KIND] == UP:
                    if street + 2 < len(own.streets):
                        below = work.leaving if street else sums[0]
                        collect(own, work.values, below, street, board)
                    if SCORING:
                        respond(own, work.values, street, board, outputs[1][player:])
                    elif PRODUCT:
                        export(own, work.values, street, board, outputs[0])
                    else:
                        state = outputs[0][player], strategies[player], outputs[1][player]
                        update(own, work.reach[player], work.values, state, row, street, board)
                    if street > 0:
                        above = sums[into] if street == 1 else work.leaving
                        leave(own, work.values, above, street, board)
                elif steps[step, KIND] == POOL:
                    pool(
                        sums[into], sums[steps[step, ADDED]], steps[step, START], steps[step, STOP]
                    )
                elif not meet(barrier):
                    return


def descend(
    tree: PlayerTree, held: Any, given: Any, opposes: bool, street: int, board: int
) -> None:
    """One side's reach on this board. That of the opponent includes the deal."""
    (reach, entering), (deal, strategy) = held, given
    if street == 0:
        holders = tree.hands[holders_on(tree, board)]
        for hand in range(len(holders)):
            share = deal[SHARE, field(holders, hand, NUMBER)]
            reach[field(holders, hand, COLUMN)] = share if opposes else 1
    else:
        enter(tree, reach, entering, street, board)
    if SCORING:
        weigh(tree, reach, strategy, street, board)
    else:
        find_reach(tree, reach, strategy, street, board, opposes)
    if street + 2 < len(tree.streets):
        offer(tree, reach, entering, street, board)
