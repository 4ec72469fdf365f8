"""Games in files, and the order in which a file lists a player's sequences."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchcfr.core.game import KINDS, Game, Order
from torchcfr.errors import InputError


def to_saved(array: np.ndarray, order: Order) -> np.ndarray:
    """[..., S] from the treeplex's order to the file's."""
    pieces = [array[..., piece] for piece in order]
    return np.ascontiguousarray(pieces[0]) if len(pieces) == 1 else np.concatenate(pieces, -1)


def from_saved(saved: np.ndarray, order: Order, size: int) -> np.ndarray:
    if saved.shape[-1:] != (size,):
        raise ValueError(f"an array has shape {list(saved.shape)} for {size} sequences")
    if len(order) == 1 and isinstance(order[0], slice) and order[0] == slice(None):
        return saved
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
    data: dict[str, Any] = {"name": game.name, "constant_sum": game.constant_sum, "locks": locks}
    if tremble := game.treeplexes[0].tremble:  # which a reader of version 1 would overlook
        data |= {"tremble": tremble, "version": 2}
    return data | game.to_data()


def rebuild_game(saved: Mapping[str, Any]) -> tuple[Game, list[Order]]:
    if (kind := saved["kind"]) not in KINDS:
        raise InputError(f"The file has a game of the kind {kind!r}. Import its class, or upgrade.")
    game = KINDS[kind].from_data(saved)
    orders = [game.saved_order(player) for player in game.players]
    treeplexes = tuple(
        plex if locks is None else replace(plex, locks=from_saved(locks, order, plex.num_sequences))
        for plex, locks, order in zip(game.treeplexes, saved["locks"], orders, strict=True)
    )
    game = replace(game, treeplexes=treeplexes, constant_sum=saved["constant_sum"])
    return game.tremble(saved["tremble"]) if "tremble" in saved else game, orders
