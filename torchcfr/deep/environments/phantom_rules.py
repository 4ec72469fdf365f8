"""The phantom games' compiled rules. A node is the codes of the mover and of the other player.

A code of `games/phantom/codes.py` has four bits for each try, and so room for 9 cells. Boards of up
to 12 take a *wide* one, which numbers the order of the tries. Saved runs hold those too.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr.deep.environments.compiled_rules import CompiledRules, Node
from torchcfr.games.phantom.board import MAX_CELLS, MAX_SAMPLED_CELLS, SIZES, Board
from torchcfr.games.phantom.codes import (
    CELLS,
    PLAYER_AT,
    STONES_AT,
    TRIES_AT,
    is_over,
    move,
    outcome,
    player_of,
)
from torchcfr.games.simulator import TERMINAL, State


class Phantom(NamedTuple):
    cells: int
    abrupt: bool
    wins: np.ndarray
    payoffs: np.ndarray  # the first player's: a win, a draw, a loss
    untried: np.ndarray  # [sets of tried cells, cells] the untried cells first, ascending


def compiled_rules(board: Board, payoffs: Any = (1, 0, -1)) -> CompiledRules:
    tried = np.arange(1 << board.cells)[:, None] >> np.arange(board.cells) & 1
    untried = tried.argsort(1, kind="stable").astype(np.int8)
    tables = Phantom(board.cells, bool(board.abrupt), board.wins, np.array(payoffs, float), untried)
    rules = CompiledRules(tables, (0, 1 << PLAYER_AT), _turn, _child, _draw, _payoff)
    if board.cells <= MAX_CELLS:
        return rules
    return rules._replace(constants=WIDE, keys=partial(_keys_at, tables))


def _turn(tables: Any, node: Node) -> tuple[int, int, int]:
    player = TERMINAL if is_over(tables, *node) else player_of(node[0])
    return player, node[0], tables.cells - SIZES[node[0] & CELLS]


def _child(tables: Any, node: Node, k: int) -> Node:
    return move(tables, node[0], node[1], np.int64(tables.untried[node[0] & CELLS, k]))


def _draw(tables: Phantom, node: Node, u: float) -> tuple[Node, float]:
    """Chance never moves."""
    return node, 1.0


def _payoff(tables: Any, node: Node, player: int) -> float:
    return tables.payoffs[outcome(tables, node[1])] * (1 - 2 * player)


def _wide_after(code: int, cell: int, placed: bool) -> int:
    """The wide code after a try. The try is a digit: its rank among the cells that were left."""
    left, player = ~code & CELLS, code >> PLAYER_AT << PLAYER_AT
    order = ((code ^ player) >> TRIES_AT) * SIZES[left] + SIZES[left & (1 << cell) - 1]
    cells = code & (1 << TRIES_AT) - 1 | 1 << cell | placed * (1 << cell) << STONES_AT
    return player | order << TRIES_AT | cells


WIDE = {"STONES_AT": MAX_SAMPLED_CELLS, "TRIES_AT": 2 * MAX_SAMPLED_CELLS, "after": _wide_after}
WIDE |= {"CELLS": (1 << MAX_SAMPLED_CELLS) - 1}  # 12! orders fit below PLAYER_AT


def _keys_at(tables: Phantom, state: State) -> np.ndarray:
    """[n] the wide codes at OpenSpiel's states."""
    histories = [node.history() for node in state.data]
    tries = np.array([cell for history in histories for cell in history], np.int64)
    keys = np.array([*map(len, histories)], np.int64)
    compile_kernel(_replay, (tables, tries, keys), **WIDE)(tables, tries, keys)
    return keys


def _replay(tables: Any, tries: np.ndarray, keys: np.ndarray) -> None:
    """Replace each of the `keys`, which is the length of a history in `tries`, by its code."""
    first = 0
    for row in range(len(keys)):
        mover, other = 0, 1 << PLAYER_AT
        for place in range(first, first + keys[row]):
            mover, other = move(tables, mover, other, tries[place])
        first, keys[row] = first + keys[row], mover
