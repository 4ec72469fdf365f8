"""Kernels for episodes of Liar's Dice, on the nodes of `dice.py`. They check no bounds.

`columns` [2, H, 1 + dice] are the features that are set for each player's hand. Those of the A
actions come last.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.simd import item
from torchcfr.deep.environments.base import TimeStep
from torchcfr.deep.environments.dice import BIDS_AT, HAND, HAND_BITS, turn


def write_features(columns: np.ndarray, actions: int, keys: np.ndarray, rows: np.ndarray) -> None:
    """Into `rows` [n, F] of zeros."""
    arguments = columns, actions, np.require(keys, np.int64, ["C", "W"]), rows
    compile_kernel(_features, arguments)(*arguments)


def observe(columns: np.ndarray, nodes: np.ndarray, step: TimeStep) -> None:
    """Fill the players, the legal actions and the features, which are 0 so far."""
    compile_kernel(_observe, (columns, nodes, step))(columns, nodes, step)


def _observe(columns: np.ndarray, nodes: np.ndarray, step: TimeStep) -> None:
    actions = step.legal.shape[1]
    for row in range(len(nodes)):
        step.players[row] = player = turn(nodes[row])
        passed = _write(columns, actions, nodes[row], player, step.features, row)
        for action in range(actions):
            step.legal[row, action] = action >= passed
        step.legal[row, actions - 1] = passed > 0


def _features(columns: np.ndarray, actions: int, keys: np.ndarray, rows: np.ndarray) -> None:
    for row in range(len(keys)):
        _write(columns, actions, keys[row], int(keys[row] & HAND == 0), rows, row)


def _write(
    columns: np.ndarray, actions: int, node: int, player: int, rows: np.ndarray, row: int
) -> int:
    """It returns the highest action so far + 1."""
    hand, count = (node >> HAND_BITS * player & HAND) - 1, columns.shape[2]
    for place in range(count):
        rows[row, np.uint64(item(columns, (player * columns.shape[1] + hand) * count + place))] = 1
    bids, passed = node >> BIDS_AT, 0
    while bids:
        bids, passed = bids & bids - 1, trailing_zeros(bids) + 1
        rows[row, np.uint64(rows.shape[1] - actions + passed - 1)] = 1
    return passed
