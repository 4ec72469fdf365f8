"""The entry point of the hold'em engine: a depth-first pass over the boards, for one player.

On the way down to a board, it finds both players' reach in all of the street's betting, and what
the folds and showdowns win. On the way back it has the values of the actions. Only one board of
each street is in hand at a time, so the work stays in cache.

The boards of the second street are cut into fixed parts, each with `sums` of its own. Threads take
whole parts, so no sum depends on their number.
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.threads import meet
from torchcfr.engines.fused.holdem.ends import PlayerTree, Work
from torchcfr.engines.fused.holdem.sweeps import (
    collect,
    descend,
    earned,
    export,
    leave,
    respond,
    update,
)

# Given their values by `compile_kernel`: whether to score weights, or only find utilities.
SCORING = PRODUCT = False

DOWN, UP, MEET = range(3)
KIND, STREET, BOARD, PART = range(4)  # the columns of `steps`


def traverse(
    trees: Any,  # pair of `PlayerTree`
    tables: Any,  # a `Work`
    deal: Any,  # pair of [2, H] each hand's SHARE of the range, and the SCALE of its own values
    sums: np.ndarray,  # [parts, the lines that enter the second street × pitch]
    steps: np.ndarray,  # [steps, 4]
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
            own = PlayerTree(*trees[player])
            for step in range(len(steps)):
                street, board, part = steps[step, STREET], steps[step, BOARD], steps[step, PART]
                if steps[step, KIND] == DOWN:
                    descend(trees, work, deal, strategies, player, street, board)
                    if SCORING:  # noqa: SIM102, since numba drops only a branch on a constant
                        if player == 0 or len(own.rakes):
                            outputs[0][2 * board + player] = earned(
                                own, work, player, street, board
                            )
                elif steps[step, KIND] == UP:
                    if street == 0:
                        collect(own, work.values, sums)
                    if SCORING:
                        respond(own, work.values, street, board, outputs[1][player:])
                    elif PRODUCT:
                        export(own, work.values, street, board, outputs[0])
                    else:
                        state = outputs[0][player], strategies[player], outputs[1][player]
                        update(own, work.reach[player], work.values, state, row, street, board)
                    if street > 0:
                        above = sums[part] if street == 1 else work.values
                        leave(own, work.values, above, street, board)
                elif not meet(barrier):
                    return
