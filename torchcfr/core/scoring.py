"""Scoring strategies that are already tensors [..., S] in the game's order and precision."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.precision import widened
from torchcfr.core.state import Pair, Scores

if TYPE_CHECKING:
    from torchcfr.core.game import Game


def strategies_of(game: Game, weights: Pair) -> Pair:
    """The strategies that weights on sequences give. Tied infosets pool their weights."""
    players = zip(game.treeplexes, weights, strict=True)
    return tuple(treeplex.normalize(treeplex.tie(widened(own))) for treeplex, own in players)


def moved_to(game: Game, tensors: Pair) -> Pair:
    return tuple(convert(tensor, game.device, game.dtype) for tensor in tensors)


def reaches_of(game: Game, strategies: Pair) -> Pair:
    return tuple(t.reach(s) for t, s in zip(game.treeplexes, strategies, strict=True))


def score_strategies(game: Game, strategies: Pair) -> Scores:
    reaches = reaches_of(game, strategies)
    utilities = [game.payoff.utility(player, reaches) for player in game.players]
    best = _stack([game.treeplexes[p].best_value(u) for p, u in enumerate(utilities)])
    if game.zero_sum:
        return Scores((reaches[0] * utilities[0]).sum(-1), best)
    values = _stack([(reaches[p] * utility).sum(-1) for p, utility in enumerate(utilities)])
    return Scores(values[..., 0], best.expand_as(values), values=values)


def expected_value(game: Game, strategies: Pair) -> Tensor:
    """[...] the first player's: xᵀ A y."""
    reaches = reaches_of(game, strategies)
    return (reaches[0] * game.payoff.utility(0, reaches)).sum(-1)


def _stack(figures: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*figures), -1)
