"""Games as data, and the order in which a file lists a player's sequences.

Neither says anything of treeplex blocks, which a later release may lay out otherwise.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchcfr.game import Game
from torchcfr.games.matrix import matrix_game
from torchcfr.games.sequence_form import tree_game
from torchcfr.payoffs import DensePayoff, Payoff, SparsePayoff
from torchcfr.payoffs.terminal import TerminalPayoff
from torchcfr.tree import Tree, spans

# Listed here, not read off `Tree`, because the format must not follow a change to the class.
TREE_ARRAYS = ("move", "first_child", "utility", "player", "first_edge", "action_id", "probability")
TREE_TEXTS = ("move_names", "action_names")

Orders = tuple[np.ndarray, np.ndarray]  # [S] for each player, the sequence that is saved k-th


def saved_orders(game: Game) -> Orders:
    """A tree's sequences go by the first node that each leads to, a matrix's by row and column."""
    if game.node_sequences is not None:
        first, second = (
            np.argsort(np.unique(s, return_index=True)[1]) for s in game.node_sequences
        )
    elif isinstance(game.payoff, DensePayoff):
        first, second = (np.arange(size) for size in game.payoff.shape)
    else:
        raise NotImplementedError
    return first, second


def describe_game(game: Game, orders: Orders) -> dict[str, Any]:
    locks = [
        None if treeplex.locks is None else treeplex.locks[order]
        for treeplex, order in zip(game.treeplexes, orders, strict=True)
    ]
    common = {"name": game.name, "constant_sum": game.constant_sum, "locks": locks}
    payoff = game.payoff
    if isinstance(payoff, DensePayoff):
        rows, columns = (labels.actions(0) for labels in game.labels)
        return common | {
            "kind": "matrix",
            "utility": payoff.matrix,
            "rows": rows,
            "columns": columns,
        }
    tree = {key: getattr(game.tree, key) for key in TREE_ARRAYS}
    tree |= {key: list(getattr(game.tree, key)[:]) for key in TREE_TEXTS}
    numbers = _describe_payoff(payoff, orders)
    return common | {"kind": "tree", "openspiel": game.openspiel, "tree": tree, "payoff": numbers}


def rebuild_game(saved: Mapping[str, Any]) -> tuple[Game, Orders]:
    if saved["kind"] == "matrix":
        utility = torch.from_numpy(saved["utility"])
        names = {key: saved[key] for key in ("rows", "columns", "name")}
        game = matrix_game(utility, **names).to(dtype=utility.dtype)
    else:
        game = tree_game(_tree(saved["tree"]), saved["name"], saved["openspiel"])
    orders = saved_orders(game)
    if saved["kind"] == "tree":
        game = replace(game, payoff=_rebuild_payoff(game, saved["payoff"], orders))
    first, second = (
        treeplex if locks is None else replace(treeplex, locks=unsave(locks, order))
        for treeplex, locks, order in zip(game.treeplexes, saved["locks"], orders, strict=True)
    )
    return replace(game, treeplexes=(first, second), constant_sum=saved["constant_sum"]), orders


def unsave(saved: np.ndarray, order: np.ndarray) -> np.ndarray:
    """[..., S] from the file's order to the treeplex's."""
    if saved.shape[-1:] != order.shape:
        raise ValueError(f"an array has shape {list(saved.shape)} for {len(order)} sequences")
    result = np.empty(saved.shape, saved.dtype)
    result[..., order] = saved
    return result


def _describe_payoff(payoff: Payoff, orders: Orders) -> dict[str, Any]:
    if isinstance(payoff, TerminalPayoff):
        return {"terminals": payoff.payoffs, "chance": payoff.probabilities}
    assert isinstance(payoff, SparsePayoff)
    rows, columns = (
        np.argsort(order)[index.numpy(force=True)]
        for order, index in zip(orders, (payoff.rows, payoff.columns), strict=True)
    )
    return {"rows": rows, "columns": columns, "values": payoff.values}


def _rebuild_payoff(game: Game, saved: Mapping[str, np.ndarray], orders: Orders) -> Payoff:
    if "terminals" in saved:
        blank = game.replace().payoff
        return blank.with_parameters([torch.from_numpy(saved[k]) for k in ("terminals", "chance")])
    arrays = orders[0][saved["rows"]], orders[1][saved["columns"]], saved["values"]
    if not arrays[0].shape == arrays[1].shape == arrays[2].shape[-1:]:
        raise ValueError("the payoff's arrays differ in length")
    rows, columns, values = map(torch.from_numpy, arrays)
    return SparsePayoff(rows, columns, values, game.payoff.shape)


def _tree(saved: Mapping[str, Any]) -> Tree:
    tree = Tree(**{key: saved[key] for key in TREE_ARRAYS + TREE_TEXTS})
    inner = np.flatnonzero(tree.move >= 0)
    children = spans(tree.first_child[inner], tree.num_actions[tree.move[inner]])
    once = np.array_equal(np.sort(children), np.arange(1, len(tree.move)))
    if not once or (tree.first_child[inner] <= inner).any():
        raise ValueError("the nodes form no tree")
    return tree
