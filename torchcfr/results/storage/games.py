"""Games as data, and the order in which a file lists a player's sequences.

Neither says anything of treeplex blocks, which a later release may lay out otherwise.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchcfr.core.game import Game
from torchcfr.core.payoffs import DensePayoff, Payoff, SparsePayoff
from torchcfr.core.payoffs.terminal import TerminalPayoff
from torchcfr.core.tree import Tree, spans
from torchcfr.errors import InputError
from torchcfr.games.holdem import Holdem
from torchcfr.games.matrix import matrix_game
from torchcfr.games.trees.sequence_form import announce_ties, log, tree_game

# Listed here, not read off `Tree`, because the format must not follow a change to the class.
TREE_ARRAYS = ("move", "first_child", "utility", "player", "first_edge", "action_id", "probability")
TREE_TEXTS = ("move_names", "action_names")

Order = Sequence[slice | np.ndarray]  # a player's sequences as a file lists them, piece by piece


def saved_orders(game: Game) -> list[Order]:
    """A tree's sequences go by the first node that each leads to, a matrix's by row and column."""
    if isinstance(game, Holdem):
        return [game.saved_spans(player) for player in (0, 1)]
    if game.node_sequences is not None and isinstance(game.payoff, SparsePayoff):
        return [[np.argsort(np.unique(s, return_index=True)[1])] for s in game.node_sequences]
    if isinstance(game.payoff, DensePayoff) and game.num_infosets == 2:
        return [[slice(None)]] * 2
    raise InputError(
        f"{game.name} is no tree, matrix or hold'em spot, so no file holds it. "
        "Keep its strategies with torch.save."
    )


def to_saved(array: np.ndarray, order: Order) -> np.ndarray:
    """[..., S] from the treeplex's order to the file's."""
    return np.concatenate([array[..., piece] for piece in order], -1)


def from_saved(saved: np.ndarray, order: Order, size: int) -> np.ndarray:
    if saved.shape[-1:] != (size,):
        raise ValueError(f"an array has shape {list(saved.shape)} for {size} sequences")
    array, start = np.empty(saved.shape, saved.dtype), 0
    for piece in order:
        length = len(range(size)[piece] if isinstance(piece, slice) else piece)
        array[..., piece] = saved[..., start : start + length]
        start += length
    return array


def describe_game(game: Game, orders: list[Order]) -> dict[str, Any]:
    locks = [
        None if treeplex.locks is None else to_saved(treeplex.locks, order)
        for treeplex, order in zip(game.treeplexes, orders, strict=True)
    ]
    saved = {"name": game.name, "constant_sum": game.constant_sum, "locks": locks}
    if isinstance(game, Holdem):
        data, arrays = game.description()
        return saved | data | {"kind": "holdem", "ranges": arrays}
    if isinstance(game.payoff, DensePayoff):
        rows, columns = (labels.actions(0) for labels in game.labels)
        names = {"rows": rows, "columns": columns}
        return saved | names | {"kind": "matrix", "utility": game.payoff.matrix}
    tree = {key: getattr(game.tree, key) for key in TREE_ARRAYS}
    tree |= {key: list(getattr(game.tree, key)[:]) for key in TREE_TEXTS}
    payoff = _describe_payoff(game.payoff, orders)
    return saved | {"kind": "tree", "openspiel": game.openspiel, "tree": tree, "payoff": payoff}


def rebuild_game(saved: Mapping[str, Any]) -> tuple[Game, list[Order]]:
    game: Game
    if saved["kind"] == "holdem":
        game = Holdem.from_description(saved, saved["ranges"])
    elif saved["kind"] == "matrix":
        utility = torch.from_numpy(saved["utility"])
        names = {key: saved[key] for key in ("rows", "columns", "name")}
        game = matrix_game(utility, **names).to(dtype=utility.dtype)
    else:
        game = _tree_game(saved)
    orders = saved_orders(game)
    if game.tree is not None:
        game = replace(game, payoff=_rebuild_payoff(game, saved["payoff"], orders))
    first, second = (
        plex if locks is None else replace(plex, locks=from_saved(locks, order, plex.num_sequences))
        for plex, locks, order in zip(game.treeplexes, saved["locks"], orders, strict=True)
    )
    return replace(game, treeplexes=(first, second), constant_sum=saved["constant_sum"]), orders


def _describe_payoff(payoff: Payoff, orders: list[Order]) -> dict[str, Any]:
    if isinstance(payoff, TerminalPayoff):
        return {"terminals": payoff.payoffs, "chance": payoff.probabilities}
    assert isinstance(payoff, SparsePayoff)
    rows, columns = (
        from_saved(np.arange(size), order, size)[index.numpy(force=True)]
        for order, size, index in zip(
            orders, payoff.shape, (payoff.rows, payoff.columns), strict=True
        )
    )
    return {"rows": rows, "columns": columns, "values": payoff.values}


def _rebuild_payoff(game: Game, saved: Mapping[str, np.ndarray], orders: list[Order]) -> Payoff:
    if "terminals" in saved:
        parameters = [torch.from_numpy(saved[key]) for key in ("terminals", "chance")]
        return game.replace().payoff.with_parameters(parameters)
    rows, columns = (
        torch.from_numpy(to_saved(np.arange(size), order)[saved[key]])
        for order, size, key in zip(orders, game.payoff.shape, ("rows", "columns"), strict=True)
    )
    if not rows.shape == columns.shape == saved["values"].shape[-1:]:
        raise ValueError("the payoff's arrays differ in length")
    return SparsePayoff(rows, columns, torch.from_numpy(saved["values"]), game.payoff.shape)


def _tree_game(saved: Mapping[str, Any]) -> Game:
    """Without the notice of imperfect recall, which came when the game was first loaded."""

    def is_news(record: logging.LogRecord) -> bool:
        return record.funcName != announce_ties.__name__

    log.addFilter(is_news)
    try:
        return tree_game(_tree(saved["tree"]), saved["name"], saved["openspiel"])
    finally:
        log.removeFilter(is_news)


def _tree(saved: Mapping[str, Any]) -> Tree:
    tree = Tree(**{key: saved[key] for key in TREE_ARRAYS + TREE_TEXTS})
    inner = np.flatnonzero(tree.move >= 0)
    children = spans(tree.first_child[inner], tree.num_actions[tree.move[inner]])
    once = np.array_equal(np.sort(children), np.arange(1, len(tree.move)))
    if not once or (tree.first_child[inner] <= inner).any():
        raise ValueError("the nodes form no tree")
    return tree
