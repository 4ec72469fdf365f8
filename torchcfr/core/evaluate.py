"""Exact values, best responses and exploitability, in differentiable torch.

`policy` is anything that `as_policy` takes. Shapes: P players, S a player's sequences.
"""

from typing import Any

from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.precision import plain_modes
from torchcfr._util.transforms import transforming
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.policy import Policy, as_policy, given_strategies
from torchcfr.core.scoring import expected_value, reaches_of, score_strategies, strategies_of
from torchcfr.core.state import FIGURES, Pair, Scores
from torchcfr.core.transforms import on_plain_game
from torchcfr.core.wide import check_index

__all__ = [
    "action_values",
    "best_response",
    "expected_value",
    "exploitability",
    "score",
    "score_strategies",
    "strategies_of",
]


@plain_modes
def score(game: Game, policy: Any) -> Scores:
    """The `values` of `policy`, the `gains` of best responses and its `exploitability`.

    They are found in float64, whatever the game's precision.
    """
    check_index(max(game.payoff.shape))
    if transforming():

        def run(plain: Game, *strategies: Tensor) -> list[Tensor]:
            scores = score(plain, strategies or policy)
            return [getattr(scores, figure) for figure in FIGURES]

        results = on_plain_game(run, game, given_strategies(game, policy))
        return Scores(**dict(zip(FIGURES, results, strict=True)))
    certificate = Certificate(game)
    policy = as_policy(certificate.game, policy, widen=True)
    if policy.game is not certificate.game:
        return score(game.without_symmetry(), policy)
    strategies = policy.strategies
    scores = certificate.report(score_strategies(certificate.game, strategies), lambda: strategies)
    return certificate.returned_scores(game, scores)


def exploitability(game: Game, policy: Any) -> Tensor:
    """[...] the mean of what the players gain by a best response: NashConv / P."""
    return score(game, policy).exploitability


@plain_modes
def best_response(game: Game, policy: Any, player: int) -> Policy:
    """`policy`, with `player`'s strategy replaced by a best response to the others'.

    `policy` need not have that player's strategy. The response remembers everything, so it may
    differ between tied infosets.
    """
    check_index(max(game.payoff.shape))
    player = game.check_player(player)
    # Under a depth limit, the player's own strategy sets the beliefs at the leaves.
    needed = [other for other in game.players if other != player or not game.payoff.linear]
    policy = as_policy(game, policy, widen=True, players=needed)
    game, strategies = policy.game, policy.strategies
    centred, treeplex = Certificate(game).game, game.treeplexes[player]
    reaches = reaches_of(centred, as_policy(centred, strategies).strategies)
    response = treeplex.greedy(treeplex.best_action_values(centred.payoff.utility(player, reaches)))
    return Policy(
        game,
        (
            *strategies[:player],
            convert(response, game.device, game.dtype),
            *strategies[player + 1 :],
        ),
    )


@plain_modes
def action_values(game: Game, policy: Any) -> Pair:
    """[..., S] for each player, the counterfactual value of each action, to that player."""
    check_index(max(game.payoff.shape))
    policy = as_policy(game, policy, widen=True)
    game, reaches = policy.game, reaches_of(policy.game, policy.strategies)

    def values(player: int) -> Tensor:
        utility = game.payoff.utility(player, reaches)
        sums = game.treeplexes[player].action_values(utility, policy.strategies[player])
        return sums / sums.new_tensor(game.multiplicities(player)) if game.has_symmetry else sums

    return tuple(map(values, game.players))
