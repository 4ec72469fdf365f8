"""The treeplexes of `Game.lock` and `Game.tremble`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcfr._util.inputs import distribution, holds_tensor
from torchcfr._util.transforms import members, varies
from torchcfr.core.keys import by_action_name, find_all
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError, check_amount

if TYPE_CHECKING:
    from torchcfr.core.game import Game


def locked(game: "Game", strategies: Mapping[str, Any], player: int | None) -> tuple[Treeplex, ...]:
    strategies = strategies if player is None else _own_part(game, strategies, player)
    treeplexes = list(game.treeplexes)
    locks: dict[int, np.ndarray] = {}  # of the players whose locks change
    for name, row in strategies.items():
        owner, infosets = game.find_infoset(name, player)
        actions = game.labels[owner].actions(infosets[0])
        row = by_action_name(row, game.labels[owner], infosets[0])
        shares = -1.0 if row is None else _fixed_shares(row, actions, name)
        if owner not in locks:
            earlier = treeplexes[owner].locks
            locks[owner] = np.full(game.payoff.shape[owner], -1.0 if earlier is None else earlier)
        for infoset in infosets:
            locks[owner][treeplexes[owner].sequences_of(infoset)] = shares
    for owner, array in locks.items():
        treeplexes[owner] = replace(treeplexes[owner], locks=array if array.max() >= 0 else None)
    return tuple(treeplexes)


def trembling(game: "Game", epsilon: float) -> tuple[Treeplex, ...]:
    epsilon = check_amount("epsilon", epsilon)
    most = max(int(treeplex.action_counts.max(initial=1)) for treeplex in game.treeplexes)
    if epsilon * most >= 1:
        raise InputError(
            f"{game.name} has an infoset of {most:,} actions, which a tremble of {epsilon:g} "
            f"leaves no choice. Make epsilon less than 1/{most}."
        )
    return tuple(replace(treeplex, tremble=epsilon) for treeplex in game.treeplexes)


def unconstrained(game: "Game") -> tuple[Treeplex, ...]:
    return tuple(replace(treeplex, locks=None, tremble=0.0) for treeplex in game.treeplexes)


def _own_part(game: "Game", table: Mapping[str, Any], player: int) -> Mapping[str, Any]:
    """The player's rows, if `table` is a whole policy. In a part of one, every row is meant."""
    if len(table) < game.num_infosets:
        return table
    found = {key: find_all(game, key, player) or find_all(game, key) for key in table}
    return {key: row for key, row in table.items() if not found[key] or found[key][0][0] == player}


def _fixed_shares(row: Any, actions: list[str], infoset: str) -> np.ndarray:
    shares = distribution(row, actions, f"at infoset {infoset!r}")
    if shares.ndim > 1 or (varies(shares) and holds_tensor(row)):
        raise InputError(
            f"The lock at infoset {infoset!r} has a batch or a gradient, which locks do not carry. "
            "Give plain numbers, or make the move one of chance and use game.replace."
        )
    return np.array(members(shares).tolist())
