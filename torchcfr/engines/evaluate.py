"""Judging any policy: by kernels on a large game, and otherwise in differentiable torch."""

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import with_float64
from torchcfr._util.guards import are_plain
from torchcfr._util.inputs import check_probabilities
from torchcfr._util.precision import plain_modes
from torchcfr.core import evaluate, wide
from torchcfr.core.constraints import is_separable
from torchcfr.core.game import Game
from torchcfr.core.policy import TOLERANCE, Policy, given_strategies
from torchcfr.core.scoring import strategies_of
from torchcfr.core.state import Pair, Scores
from torchcfr.engines import choose_sweeper
from torchcfr.engines.sweeper import Job, Query, Sweeper
from torchcfr.errors import common_batch
from torchcfr.games.load import load_game


@plain_modes
def score(game: Any, policy: Any) -> Scores:
    """The `values` of `policy`, the `gains` of best responses and its `exploitability`.

    They are found in float64, whatever the game's precision.

    game: a `Game`, or anything that `load_game` takes.
    policy: a `Solution`, a `Policy`, an OpenSpiel policy or a table {infoset: {action:
        probability}}; or a list with one of those, or a tensor [..., S], for each player.

    >>> import torchcfr
    >>> game = torchcfr.matrix_game([[1, 0], [0, 3]])
    >>> scores = score(game, torchcfr.uniform_policy(game))
    >>> scores.value.item(), scores.gains.tolist(), scores.exploitability.item()
    (1.0, [0.5, 0.5], 0.5)
    """
    game = load_game(game)
    if not (found := _ask("score", game, policy)):
        return evaluate.score(game, policy)
    query, sweeper, weights = found
    certificate = query.certificate
    scores = certificate.report(
        sweeper.score(weights),
        lambda: strategies_of(certificate.game, tuple(map(Tensor.double, weights))),
    )
    return certificate.returned_scores(game, scores)


def exploitability(game: Any, policy: Any) -> Tensor:
    """[...] the mean of what the players gain by a best response: NashConv / P.

    policy: in any form that `score` takes.

    >>> import torchcfr
    >>> kuhn = torchcfr.load_game("kuhn")
    >>> round(exploitability(kuhn, torchcfr.uniform_policy(kuhn)).item(), 6)  # 11 / 24
    0.458333
    """
    return score(game, policy).exploitability


@plain_modes
def best_response(game: Any, policy: Any, player: int) -> Policy:
    """`policy`, with `player`'s strategy replaced by a best response to the others'.

    The response remembers everything, so it may differ between tied infosets.

    policy: in any form that `score` takes. It need not have that player's strategy.
    player: who responds, from 0.

    >>> import torchcfr
    >>> game = torchcfr.matrix_game([[1, 0], [0, 3]], rows=["top", "bottom"])
    >>> best_response(game, torchcfr.uniform_policy(game), player=0)["row"]
    {'top': 0.0, 'bottom': 1.0}
    """
    game = load_game(game)
    player = game.check_player(player)
    if not (found := _ask("best_response", game, policy)):
        return evaluate.best_response(game, policy, player)
    _, sweeper, weights = found
    return Policy(game, tuple(own.to(game.dtype) for own in sweeper.best_response(weights, player)))


@plain_modes
def action_values(game: Any, policy: Any) -> Pair:
    """[..., S] for each player, the counterfactual value of each action, to that player.

    policy: in any form that `score` takes. Each player follows it after the action.
    """
    game = load_game(game)
    if not (found := _ask("action_values", game, policy)):
        return evaluate.action_values(game, policy)
    _, sweeper, weights = found
    return evaluate.per_copy(game, sweeper.action_values(weights))


def _ask(job: Job, game: Game, policy: Any) -> tuple[Query, Sweeper, Pair] | None:
    """An engine's sweeper for the job, and the policy's weights; None if torch is to do it."""
    if not (is_separable(game) and are_plain(game.payoff.parameters, anywhere=True)):
        return None
    if not (given := (weights := _weights(game, policy)) or _strategies(game, policy)):
        return None
    shapes = {f"player {player}": own.shape[:-1] for player, own in enumerate(given)}
    batch = common_batch({"game": game.batch_shape} | shapes)
    dtype = reduce(torch.promote_types, (own.dtype for own in given))
    if not (sweeper := choose_sweeper(query := Query(job, game, batch, dtype))):
        return None
    for player, strategy in enumerate(() if weights else given):
        _check(game, player, strategy)
    moved = (own.detach().to(with_float64(game.device), dtype) for own in given)
    return query, sweeper, tuple(own.expand(*batch, -1).contiguous() for own in moved)


def _weights(game: Game, source: Any) -> Pair | None:
    """A `Solution`'s plain weights, if they normalise to its policy in this game."""
    if not (hasattr(source, "untracked") and game.has_layout_of(source.game)):
        return None
    free = not any(treeplex.constrained for treeplex in source.game.treeplexes)
    same = free or source.game.treeplexes == game.treeplexes
    # In float32, the policy is the weights' only up to rounding. It is made if there is room.
    exact = source.dtype == torch.float64 or sum(game.payoff.shape) > wide.SEQUENCES
    plain = same and exact and are_plain([*source.weights, *source.untracked], anywhere=True)
    return source.weights if plain else None


def _strategies(game: Game, source: Any) -> Pair | None:
    """The policy's plain tensors [..., S], unchecked, if it has some in this game's order."""
    given = given_strategies(game, source)
    fits = [own.shape[-1:] for own in given] == [(size,) for size in game.payoff.shape]
    return given if fits and are_plain(given, anywhere=True) else None


def _check(game: Game, player: int, strategy: Tensor) -> None:
    """As `as_policy` does, but with no index of the sequences unless the blocks are small."""
    treeplex, strategy = game.treeplexes[player], strategy.detach()
    if strategy.ndim == 1 and treeplex.num_sequences < wide.BLOCK * len(treeplex.blocks):
        totals = np.bincount(treeplex.owners, numbers := strategy.numpy(force=True))[:-1]
        if abs(totals - 1).max(initial=0) <= TOLERANCE and numbers.min() >= -TOLERANCE:
            return
    blocks = wide.split(treeplex.blocks, strategy)
    errors = [torch.maximum(-own.min(), own.sum(-2).sub_(1).abs_().max()) for own in blocks]
    errors = torch.stack(errors).tolist() if blocks else []  # a device is read once
    for block, first, error in zip(blocks, treeplex.infoset_starts.tolist(), errors, strict=True):
        if not error <= TOLERANCE:

            def where(at: int, first: int = first) -> str:
                return f"at infoset {game.labels[player].name(first + at)!r}"

            numbers, sums = block.numpy(force=True), block.sum(-2, True).numpy(force=True)
            check_probabilities(numbers, sums, where, TOLERANCE, least=-TOLERANCE)
