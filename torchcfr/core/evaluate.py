"""Exact values, best responses and exploitability, in differentiable torch.

Shapes: P players, S a player's sequences.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.precision import plain_modes
from torchcfr._util.transforms import plain_numbers, through_transforms, transforming, unwrapped
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.policy import Policy, as_policy, given_strategies
from torchcfr.core.scoring import moved_to, reaches_of, score_strategies
from torchcfr.core.state import FIGURES, Pair, Scores
from torchcfr.core.wide import check_index
from torchcfr.errors import common_batch


@plain_modes
def score(game: Game, policy: Any) -> Scores:
    """`torchcfr.score` on tensors, which gradients flow through."""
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


@plain_modes
def best_response(game: Game, policy: Any, player: int) -> Policy:
    """`torchcfr.best_response` on tensors."""
    check_index(max(game.payoff.shape))
    player = game.check_player(player)
    # Under a depth limit, the player's own strategy sets the beliefs at the leaves.
    needed = [other for other in game.players if other != player or not game.payoff.linear]
    policy = as_policy(game, policy, widen=True, players=needed)
    game, strategies = policy.game, policy.strategies

    def respond(plain: Game, *given: Tensor) -> list[Tensor]:
        centred = Certificate(plain).game
        exact = zip(centred.players, centred.treeplexes, moved_to(centred, given), strict=True)
        reaches = tuple(own.reach(own.normalize(s)) if p in needed else s for p, own, s in exact)
        response = plain.treeplexes[player].respond(centred.payoff.utility(player, reaches))
        return [convert(response, plain.device, plain.dtype)]

    found = (
        on_plain_game(respond, game, strategies) if transforming() else respond(game, *strategies)
    )
    return Policy(game, (*strategies[:player], *found, *strategies[player + 1 :]))


@plain_modes
def action_values(game: Game, policy: Any) -> Pair:
    """`torchcfr.action_values` on tensors."""
    check_index(max(game.payoff.shape))
    policy = as_policy(game, policy, widen=True)
    game, reaches = policy.game, reaches_of(policy.game, policy.strategies)

    def values(player: int) -> Tensor:
        utility = game.payoff.utility(player, reaches)
        return game.treeplexes[player].action_values(utility, policy.strategies[player])

    return per_copy(game, tuple(map(values, game.players)))


def per_copy(game: Game, sums: Pair) -> Pair:
    """[..., S] the value of each of the symmetric sequences, whose `sums` the game stores."""
    if not game.has_symmetry:
        return sums
    return tuple(own / own.new_tensor(game.multiplicities(p)) for p, own in enumerate(sums))


def on_plain_game(
    function: Callable[..., Sequence[Any]], game: Game, vectors: Sequence[Tensor] = ()
) -> Sequence[Any]:
    """`function(game, *vectors)`, on plain tensors although `torch.func` is at work.

    `vectors` are [..., k]. The results have the whole batch.
    """
    inputs, count = (*game.payoff.parameters, *vectors), len(game.payoff.parameters)
    payoff = unwrapped(game.payoff.with_parameters([*map(plain_numbers, inputs[:count])]))
    # All get as many batch axes, so that those of `vmap` line up in front of them.
    rank = 1 + len(common_batch({f"input {k}": t.shape[:-1] for k, t in enumerate(inputs)}))

    def run(*tensors: Tensor) -> Sequence[Any]:
        plain = replace(game, payoff=payoff.with_parameters(tensors[:count]))
        return function(plain, *tensors[count:])

    return through_transforms(run, [tensor[(None,) * (rank - tensor.ndim)] for tensor in inputs])
