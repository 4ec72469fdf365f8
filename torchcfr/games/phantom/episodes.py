"""Kernels for episodes: features from codes, and one move in each of many. They check no bounds."""

from typing import Any

import numpy as np

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.simd import item, load, store
from torchcfr.games.limits import feature_table
from torchcfr.games.phantom.board import FOUND, OWN, UNTRIED
from torchcfr.games.phantom.codes import (
    PLAYER_AT,
    TRIES_AT,
    Tables,
    is_over,
    move,
    outcome,
    player_of,
    stones_of,
)

WIDTH = 8  # features in a vector. Every board has more


def features_of(tables: Tables, codes: np.ndarray) -> np.ndarray:
    """[n, F] in float32."""
    rows = feature_table(len(codes), tables.num_features)
    arguments = tables, np.require(codes, np.int64, ["C", "W"]), rows
    compile_kernel(_fill_features, arguments)(*arguments)
    return rows


def advance(
    tables: Tables, payoffs: np.ndarray, nodes: np.ndarray, actions: np.ndarray, step: Any
) -> None:
    """Fill the `step` of `Environment.advance`. `nodes` [n, 2] has the mover's code first."""
    arguments = tables, payoffs, nodes, actions, step
    compile_kernel(_advance, arguments)(*arguments)


def _advance(
    tables: Tables, payoffs: np.ndarray, nodes: np.ndarray, actions: np.ndarray, step: Any
) -> None:
    for row in range(len(actions)):
        mover, other = move(tables, nodes[row, 0], nodes[row, 1], actions[row])
        step.done[row] = over = is_over(tables, mover, other)
        payoff = item(payoffs, outcome(tables, other)) * over
        step.payoffs[row, 0], step.payoffs[row, 1] = 0 + payoff, 0 - payoff
        nodes[row, 0] = mover = mover * (1 - over)
        nodes[row, 1] = other * (1 - over) + (over << PLAYER_AT)
        step.players[row] = player_of(mover)
        for cell in range(tables.cells):
            step.legal[row, cell] = mover >> cell & 1 == 0
        _write_features(tables, mover, step.features, row)


def _fill_features(tables: Tables, codes: np.ndarray, rows: np.ndarray) -> None:
    for row in range(len(codes)):
        _write_features(tables, codes[row], rows, row)


def _write_features(tables: Tables, code: int, rows: np.ndarray, row: int) -> None:
    """Those of the empty board, and then each try's changes."""
    width, player = rows.shape[1], player_of(code)
    for first in range(0, width, WIDTH):
        at = min(first, width - WIDTH)
        store(rows, row * width + at, load(tables.empty, at, WIDTH))
    tries, start = (code ^ player << PLAYER_AT) >> TRIES_AT, tables.view_width
    while tries:
        cell = (tries & 15) - 1
        known = FOUND + (OWN - FOUND) * (stones_of(code) >> cell & 1)
        kinds = 3 * (player * tables.cells + cell)
        rows[row, np.uint64(item(tables.columns, kinds + UNTRIED))] = 0
        rows[row, np.uint64(item(tables.columns, kinds + known))] = 1
        rows[row, np.uint64(start + cell)] = 1
        tries, start = tries >> 4, start + tables.cells
