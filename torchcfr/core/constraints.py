"""Locks and trembles: the constraints on play that `Game.lock` and `Game.tremble` add."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchcfr._util.devices import with_float64
from torchcfr._util.inputs import SUM_TOLERANCE, as_name, distribution, holds_tensor, real_tensor
from torchcfr._util.transforms import anywhere, members, varies
from torchcfr.core.labels import by_action_name, find_all
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError, check_amount

if TYPE_CHECKING:
    from torchcfr.core.game import Game


def locked(game: "Game", model: Any, player: int | None) -> "Game":
    """`game` with the play of `model` fixed: a table of some infosets, or a whole policy."""
    if isinstance(model, Mapping) and not isinstance(model, Policy):
        return replace(game, treeplexes=_checked(game, _with_rows(game, model, player)))
    game, players = game.without_symmetry(), game.players if player is None else [player]
    if isinstance(model, Policy) and len(model) < game.num_infosets:  # as that of a subgame
        for own in players:
            game = game.lock(dict(model.items(own)), own)
        return game
    treeplexes = list(game.treeplexes)
    strategies = as_model(game, model, players).strategies
    for own in players:
        treeplexes[own] = _locked_to(treeplexes[own], strategies[own].numpy(force=True))
    return replace(game, treeplexes=tuple(treeplexes))


def trembling(game: "Game", epsilon: float) -> tuple[Treeplex, ...]:
    """The treeplexes with a probability of at least `epsilon` on each action."""
    epsilon = check_amount("epsilon", epsilon)
    most = max(int(treeplex.action_counts.max(initial=1)) for treeplex in game.treeplexes)
    if epsilon * most >= 1:
        raise InputError(
            f"{game.name} has an infoset of {most:,} actions, which a tremble of {epsilon:g} "
            f"leaves no choice. Make epsilon less than 1/{most}."
        )
    return _checked(game, tuple(replace(own, tremble=epsilon) for own in game.treeplexes))


def unconstrained(game: "Game") -> tuple[Treeplex, ...]:
    """The treeplexes without locks or a tremble."""
    return tuple(replace(treeplex, locks=None, tremble=0.0) for treeplex in game.treeplexes)


def as_model(game: "Game", model: Any, players: Sequence[int]) -> Policy:
    """The `players`' part of a policy, in float64, and bound by no earlier lock or tremble."""
    game = game.to(with_float64(game.device), torch.float64)
    return as_policy(replace(game, treeplexes=unconstrained(game)), model, players=players)


def _checked(game: "Game", treeplexes: tuple[Treeplex, ...]) -> tuple[Treeplex, ...]:
    """`treeplexes`, if some strategy obeys all their constraints."""
    for labels, treeplex in zip(game.labels, treeplexes, strict=True):
        if treeplex.tremble and treeplex.partly_locked:
            rest, counts = treeplex.unlocked()
            for at in np.flatnonzero(rest < treeplex.tremble * counts)[:1]:
                raise InputError(
                    f"The lock at infoset {labels.name(treeplex.owners[at])!r} leaves "
                    f"{rest[at]:g} to {counts[at]:g} actions, too little for a tremble of "
                    f"{treeplex.tremble:g}. Lock those too, or tremble less."
                )
    return treeplexes


def _locked_to(treeplex: Treeplex, strategy: np.ndarray) -> Treeplex:
    if strategy.ndim > 1:
        raise InputError("This is a batch of policies. Pick one first, as in solution[0].")
    if treeplex.ties is not None and not np.allclose(strategy, strategy[treeplex.ties]):
        raise InputError(
            "This policy differs between tied infosets, as a best response may, and a lock holds "
            "for them all. Score it with torchcfr.score instead."
        )
    return replace(treeplex, locks=np.append(-1.0, strategy[1:]) if len(strategy) > 1 else None)


def _with_rows(
    game: "Game", strategies: Mapping[str, Any], player: int | None
) -> tuple[Treeplex, ...]:
    """The treeplexes with a lock at each infoset of a table. A row of None lifts one."""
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


def _own_part(game: "Game", table: Mapping[str, Any], player: int) -> Mapping[str, Any]:
    """The player's rows, if `table` is a whole policy. In a part of one, every row is meant."""
    if len(table) < game.num_infosets:
        return table
    found = {key: find_all(game, key, player) or find_all(game, key) for key in table}
    return {key: row for key, row in table.items() if not found[key] or found[key][0][0] == player}


def _fixed_shares(row: Any, actions: list[str], infoset: str) -> np.ndarray:
    """[A] as `Treeplex.locks` has them. The actions that `row` leaves out share the rest."""
    where = f"at infoset {infoset!r}"
    named = {as_name(action) for action in row} if isinstance(row, Mapping) else set(actions)
    left_out = [action for action in actions if action not in named]
    is_partial = False
    if named and left_out:
        given = (real_tensor(p, f"The probability of {a!r} {where}") for a, p in row.items())
        rest = 1 - sum(given)
        if is_partial := anywhere(rest > SUM_TOLERANCE):
            row = {**row, left_out[0]: rest}
    shares = distribution(row, actions, where)
    if shares.ndim > 1 or (varies(shares) and holds_tensor(row)):
        raise InputError(
            f"The lock at infoset {infoset!r} has a batch or a gradient, which locks do not carry. "
            "Give plain numbers, or make the move one of chance and use game.replace."
        )
    free = np.isin(actions, left_out) & is_partial & (len(left_out) > 1)
    return np.where(free, -1.0, members(shares).tolist())
