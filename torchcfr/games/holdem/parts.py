"""Spots made from another: the part after a line, and one with a size more."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchcfr.core.policy import Policy
from torchcfr.core.subgames.cut import inheriting
from torchcfr.games.holdem.betting import Stop
from torchcfr.games.holdem.cards import unblocked
from torchcfr.games.holdem.deals import IDENTITY
from torchcfr.games.holdem.places import Place
from torchcfr.games.holdem.symmetry import representatives

if TYPE_CHECKING:
    from torchcfr.games.holdem.game import Holdem


def after(game: "Holdem", place: Place, stop: Stop | None = None) -> "Holdem":
    """The part from `place` to any `stop`, with its locks and tremble, and the spot's ranges."""
    allowed = unblocked(place.cards)
    first, second = (np.flatnonzero(own & allowed) for own in game.payoff.layout.stored)
    name = game.name.removesuffix(f" {Place.root(place.tree).where}")
    name += f" {place.where}" * bool(place.line)
    spot = replace(game.spot, line=place.line)
    part = game.build(name, spot, game.payoff.ranges, (first, second), (IDENTITY,), stop=stop)
    if not any(treeplex.constrained for treeplex in game.treeplexes):
        return part
    treeplexes = (
        inheriting(own, game.treeplexes[p], representatives(place.tree, part.arrangement, p))
        for p, own in enumerate(part.treeplexes)
    )
    return replace(part, treeplexes=tuple(treeplexes))


def with_size(policy: Policy, part: "Holdem", line: tuple[str, ...], action: str) -> Policy:
    """`policy` in a `part` of its game that also has `action` after `line`.

    The action is never taken, and play after it is uniform.
    """
    whole: Holdem = policy.game  # type: ignore[assignment]
    betting = Place.at(part.arrangement, line).node.betting
    spot = replace(part.spot, added=(*part.spot.added, "/".join([*betting, action])))
    game = part.build(part.name, spot, part.payoff.ranges, part.payoff.layout.hands, (IDENTITY,))
    treeplexes, strategies = [], []
    for player, (old, new) in enumerate(zip(part.treeplexes, game.treeplexes, strict=True)):
        kept = representatives(game.arrangement, part.arrangement, player)
        locks = None
        if old.locks is not None:
            locks = np.full(new.num_sequences, -1.0)
            locks[kept] = old.locks
            fixed = np.bincount(new.owners, locks >= 0)[new.owners] > 0
            locks[fixed & (locks < 0)] = 0
        treeplexes.append(replace(new, locks=locks, tremble=old.tremble))
        played = policy.strategies[player]
        played = played[..., representatives(whole.arrangement, part.arrangement, player)]
        weights = played.new_zeros(*played.shape[:-1], new.num_sequences)
        weights = weights.index_copy(-1, torch.as_tensor(kept, device=played.device), played)
        strategies.append(treeplexes[-1].normalize(weights))
    return Policy(replace(game, treeplexes=tuple(treeplexes)), tuple(strategies))
