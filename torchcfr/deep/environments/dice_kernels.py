"""Kernels for episodes of Liar's Dice, on the nodes of `dice.py`. They check no bounds.

`columns` [2, H, 1 + dice] are the features that are set for each player's hand. Those of the A
actions come last.
"""

import numpy as np

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.simd import item, trailing_zeros
from torchcfr.deep.environments.base import TimeStep

HAND_BITS = 16  # given its value by `compile_kernel`


def write_features(
    columns: np.ndarray, hand_bits: int, actions: int, keys: np.ndarray, rows: np.ndarray
) -> None:
    """Write the features of the `keys` into `rows` [n, F], which are 0 so far."""
    arguments = columns, actions, np.require(keys, np.int64, ["C", "W"]), rows
    compile_kernel(_features, arguments, HAND_BITS=hand_bits)(*arguments)


def observe(columns: np.ndarray, hand_bits: int, nodes: np.ndarray, step: TimeStep) -> None:
    """Fill the players, the legal actions and the features, which are 0 so far."""
    compile_kernel(_observe, (columns, nodes, step), HAND_BITS=hand_bits)(columns, nodes, step)


def _observe(columns: np.ndarray, nodes: np.ndarray, step: TimeStep) -> None:
    actions = step.legal.shape[1]
    for row in range(len(nodes)):
        passed, player = _write_bids(actions, nodes[row], step.features, row)
        _write_hand(columns, nodes[row], player, step.features, row)
        step.players[row] = player
        for action in range(actions):
            step.legal[row, action] = action >= passed
        step.legal[row, actions - 1] = passed > 0


def _features(columns: np.ndarray, actions: int, keys: np.ndarray, rows: np.ndarray) -> None:
    for row in range(len(keys)):
        _write_bids(actions, keys[row], rows, row)
        _write_hand(columns, keys[row], int(_hand(keys[row], 0) < 0), rows, row)


def _write_bids(actions: int, node: int, rows: np.ndarray, row: int) -> tuple[int, int]:
    """Returns the highest action so far + 1, and whose turn it is."""
    bids, passed, player = node >> 2 * HAND_BITS, 0, 0
    while bids:
        bids, passed, player = bids & bids - 1, trailing_zeros(bids) + 1, 1 - player
        rows[row, np.uint64(rows.shape[1] - actions + passed - 1)] = 1
    return passed, player


def _write_hand(columns: np.ndarray, node: int, player: int, rows: np.ndarray, row: int) -> None:
    first = (player * columns.shape[1] + _hand(node, player)) * columns.shape[2]
    for place in range(columns.shape[2]):
        rows[row, np.uint64(item(columns, first + place))] = 1


def _hand(node: int, player: int) -> int:
    return (node >> HAND_BITS * player & (1 << HAND_BITS) - 1) - 1
