"""Exact values, best responses and exploitability, in differentiable torch.

`policy` is anything that `as_policy` takes.
"""

from typing import Any

import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.state import Pair, Scores, pair
from torchcfr.errors import InputError


def score(game: Game, policy: Any) -> Scores:
    """The `value` of `policy`, each player's `gains` by a best response, its `exploitability`."""
    return score_strategies(game, as_policy(game, policy).strategies)


def exploitability(game: Game, policy: Any) -> Tensor:
    """[...] the mean of what the two players gain by a best response: NashConv / 2."""
    return score(game, policy).exploitability


def best_response(game: Game, policy: Any, player: int) -> Policy:
    """`policy`, with `player`'s strategy replaced by a best response to the other's.

    It remembers everything, so it may differ between tied infosets.
    """
    if player not in (0, 1):
        raise InputError(f"player must be 0 or 1, not {player!r}.")
    strategies, treeplex = as_policy(game, policy).strategies, game.treeplexes[player]
    utility = game.payoff.utility(player, _reaches(game, strategies))
    response = treeplex.greedy(treeplex.best_action_values(utility))
    return Policy(game, pair(lambda p: response if p == player else strategies[p]))


def action_values(game: Game, policy: Any) -> Pair:
    """[..., S] for each player, the counterfactual value of each action, to that player."""
    strategies = as_policy(game, policy).strategies
    _, utilities = _face(game, strategies)
    return pair(lambda p: game.treeplexes[p].action_values(utilities[p], strategies[p]))


def score_strategies(game: Game, strategies: Pair) -> Scores:
    reach, utilities = _face(game, strategies)
    best = pair(lambda p: game.treeplexes[p].best_action_values(utilities[p])[..., 0])
    return Scores(
        (reach[0] * utilities[0]).sum(-1), torch.stack(torch.broadcast_tensors(*best), -1)
    )


def expected_value(game: Game, strategies: Pair) -> Tensor:
    """[...] xᵀ A y."""
    reaches = _reaches(game, strategies)
    return (reaches[0] * game.payoff.utility(0, reaches)).sum(-1)


def strategies_of(game: Game, weights: Pair) -> Pair:
    """The strategies that weights on sequences give. Tied infosets pool their weights."""
    return pair(lambda p: game.treeplexes[p].normalize(game.treeplexes[p].tie(weights[p])))


def _face(game: Game, strategies: Pair) -> tuple[Pair, Pair]:
    """Each player's sequence form, and the utilities that the other's gives."""
    reaches = _reaches(game, strategies)
    return reaches, pair(lambda p: game.payoff.utility(p, reaches))


def _reaches(game: Game, strategies: Pair) -> Pair:
    return pair(lambda p: game.treeplexes[p].reach(strategies[p]))
