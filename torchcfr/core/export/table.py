"""A policy as a table: each infoset's name and reach, and its actions' probabilities and values."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.core.game import Game
from torchcfr.core.policy import Policy
from torchcfr.core.state import pair
from torchcfr.errors import InputError
from torchcfr.games.holdem import Holdem
from torchcfr.games.trees.sequence_form import chance_reach

KIND, VERSION = "torchcfr strategy", 1


class Infoset(NamedTuple):
    player: int
    name: str
    reach: float  # the probability that play comes here
    actions: list[str]
    probabilities: list[float]
    # What the player expects after each action; None if the opponent or chance never comes here.
    values: list[float | None]


def infosets(policy: Policy, most: int | None = None) -> Iterator[Infoset]:
    """By player and name. With `most`, only that many of each player's: the likeliest."""
    if policy.game.batch_shape or any(strategy.ndim > 1 for strategy in policy.strategies):
        raise InputError("This is a batch of policies. Pick one first, as in solution[0].")
    game = policy.game.detach().to("cpu", torch.float64)
    strategies = pair(lambda p: policy.strategies[p].detach().to("cpu", torch.float64))
    plans = pair(lambda p: game.treeplexes[p].reach(strategies[p]))
    for player, (treeplex, labels) in enumerate(zip(game.treeplexes, game.labels, strict=True)):
        strategy, opponent = strategies[player], plans[1 - player]
        others = _counterfactual_reach(game, player, opponent)
        values = treeplex.action_values(game.payoff.utility(player, opponent), strategy)
        reach = treeplex.tie(others * treeplex.infoset_sum(plans[player])).tolist()
        others = treeplex.tie(others)
        worth = treeplex.tie(values) / others + player * game.constant_sum
        worth = torch.where(others > 0, worth, torch.nan)
        worths = [None if math.isnan(value) else value for value in worth.tolist()]
        if not torch.allclose(treeplex.normalize(treeplex.tie(strategy)), strategy, atol=1e-6):
            raise InputError(
                "This policy differs between tied infosets, as a best response may, so a table "
                "by name cannot hold it. Score it with torchcfr.score instead."
            )
        shares, ties = strategy.tolist(), treeplex.ties
        chosen = [
            (index, slice(span.start, span.stop, span.step))
            for index, span in enumerate(treeplex.infoset_sequences())
            if ties is None or ties[span.start] == span.start
        ]
        if most is not None:
            chosen = sorted(chosen, key=lambda item: -reach[item[1].start])[:most]
        for name, index, span in sorted((labels.name(j), j, span) for j, span in chosen):
            actions = labels.actions(index)
            yield Infoset(player, name, reach[span.start], actions, shares[span], worths[span])


def _counterfactual_reach(game: Game, player: int, opponent: Tensor) -> Tensor:
    """[S] how likely chance and the `opponent`'s sequence form lead to each sequence's infoset."""
    treeplex = game.treeplexes[player]
    size = treeplex.num_sequences
    if isinstance(game, Holdem):
        return pad(game.counterfactual_reach(player, opponent), (0, 1))[treeplex.owners]
    if game.tree is None or game.node_sequences is None:
        return torch.ones(size, dtype=torch.float64)
    tree = game.current_tree()
    after = 1 + np.flatnonzero(tree.player[tree.move[tree.parent[1:]]] == player)
    mine, theirs = (game.node_sequences[p, after] for p in (player, 1 - player))
    weights = chance_reach(tree)[after] * opponent.numpy()[theirs]
    return torch.from_numpy(np.bincount(mine, weights, size).astype(float))
