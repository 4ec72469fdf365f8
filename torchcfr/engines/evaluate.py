"""Judging any policy: by kernels on a large game, and otherwise in differentiable torch."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import with_float64
from torchcfr._util.guards import are_plain
from torchcfr._util.inputs import check_probabilities
from torchcfr._util.precision import plain_modes
from torchcfr.compiler import programs
from torchcfr.compiler.tracing import Program
from torchcfr.core import evaluate, wide
from torchcfr.core.certificate import Certificate
from torchcfr.core.constraints import is_separable
from torchcfr.core.game import Game
from torchcfr.core.payoffs import Payoff, SparsePayoff
from torchcfr.core.payoffs.base import LEAST_COMPILED
from torchcfr.core.policy import TOLERANCE, Policy
from torchcfr.core.scoring import strategies_of
from torchcfr.core.state import Pair, Scores
from torchcfr.engines import choose_engine, start_engine
from torchcfr.engines.base import Task, payoff_obstacle
from torchcfr.engines.fused.base import scores_by
from torchcfr.errors import common_batch
from torchcfr.games.load import load_game
from torchcfr.games.public.ranked import RankedPayoff
from torchcfr.minimizers import PDCFRPlus
from torchcfr.minimizers.infoset import Setting

if TYPE_CHECKING:
    from torchcfr.engines.fused.holdem.sweeper import BoardSweeper
    from torchcfr.engines.fused.sparse.engine import SparseEngine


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
    swept = _sweeper_weights(game, policy)
    if not (weights := swept or (_weights(game, policy) if _is_large(game) else None)):
        return evaluate.score(game, policy)
    certificate = Certificate(game)
    exact = certificate.game
    scores = certificate.report(
        _sweeper(exact, weights).score(weights) if swept else _swept(exact, weights),
        lambda: strategies_of(exact, tuple(own.double() for own in weights)),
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
    if not (weights := _sweeper_weights(game, policy)):
        return evaluate.best_response(game, policy, player)
    found = _sweeper(Certificate(game).game, weights).sweep_up(weights, _response, [player])
    parts = (own["response" if p == player else "strategy"] for p, own in enumerate(found))
    return Policy(game, tuple(own.to(game.dtype) for own in parts))


@plain_modes
def action_values(game: Any, policy: Any) -> Pair:
    """[..., S] for each player, the counterfactual value of each action, to that player.

    policy: in any form that `score` takes. Each player follows it after the action.
    """
    game = load_game(game)
    if not (weights := _sweeper_weights(game, policy)):
        return evaluate.action_values(game, policy)
    weights = tuple(own.to(game.dtype) for own in weights)
    found = _sweeper(game, weights).sweep_up(weights, programs.action_values, game.players)
    return evaluate.per_copy(game, tuple(own["action values"] for own in found))


def _response(side: Setting) -> Program:
    return programs.best_response(side, True)


def _sweeper_weights(game: Game, policy: Any) -> Pair | None:
    """The policy's `_weights`, if the game has a `_sweeper` for them."""
    if _has_many_boards(game):
        return _weights(game, policy)
    weights = _weights(game, policy) if _has_many_terminals(game) else None
    return tuple(map(Tensor.double, weights)) if weights and weights[0].ndim == 1 else None


def _sweeper(game: Game, weights: Pair) -> "BoardSweeper | SparseEngine":
    from torchcfr.engines.fused.holdem.sweeper import BoardSweeper
    from torchcfr.engines.fused.sparse.engine import SparseEngine

    if isinstance(game.payoff, SparsePayoff):  # any rule has the same kernels
        return SparseEngine(Task(game.detach(), PDCFRPlus(), ()))
    return BoardSweeper(game, weights[0].shape[:-1])


def _swept(game: Game, weights: Pair) -> Scores:
    batch = weights[0].shape[:-1]
    if game.device.type != "cpu":  # the default rule's kernels are the likeliest to be cached
        task = Task(game.detach(), PDCFRPlus(), batch)
        engine = start_engine("auto", choose_engine("auto", task), task)
        return engine.score(tuple(own.double() for own in weights))
    from torchcfr.engines.fused.blocks.sweeper import Sweeper

    rows = [own.numpy(force=True).reshape(math.prod(batch), -1) for own in weights]
    sweeper, members = Sweeper(game, batch, weights[0].dtype), np.arange(len(rows[0]))
    return scores_by(partial(sweeper.evaluate, rows, members=members), game, batch, torch.float64)


def _has_many_boards(game: Game) -> bool:
    return (
        game.device.type == "cpu"
        and sum(game.payoff.shape) >= LEAST_COMPILED
        and payoff_obstacle(game.payoff, RankedPayoff, "deal") is None
        and _suits_kernels(game)
    )


def _has_many_terminals(game: Game) -> bool:
    """Tiles pay only if they are kept, and new payoffs or locks would need new ones."""
    payoff = game.payoff
    if type(payoff) is not SparsePayoff or len(payoff.rows) < LEAST_COMPILED:
        return False
    from torchcfr.engines.fused.sparse.tiles import MOST_KEPT

    plain = all(own.ties is None and not own.constrained for own in game.treeplexes)
    return plain and len(payoff.rows) <= MOST_KEPT and are_plain(payoff.parameters)


def _is_large(game: Game) -> bool:
    return (
        any(wide.is_wide(treeplex.blocks) for treeplex in game.treeplexes)
        # Any other operator makes tensors of the game's size, so kernels would save little.
        and type(game.payoff).utility_into is not Payoff.utility_into
        # Kernels pool what ties share, but a policy, such as a best response, may differ there.
        and all(treeplex.ties is None and not treeplex.tremble for treeplex in game.treeplexes)
        and _suits_kernels(game)
    )


def _suits_kernels(game: Game) -> bool:
    return is_separable(game) and are_plain(game.payoff.parameters, anywhere=True)


def _weights(game: Game, source: Any) -> Pair | None:
    """Tensors [..., S] of one batch and precision that normalise to the policy, if it has some."""
    if (weights := _given_weights(game, source)) is None:
        return None
    shapes = {f"player {player}": own.shape[:-1] for player, own in enumerate(weights)}
    batch = common_batch({"game": game.batch_shape} | shapes)
    dtype = torch.promote_types(weights[0].dtype, weights[-1].dtype)
    moved = (own.detach().to(with_float64(game.device), dtype) for own in weights)
    return tuple(own.expand(*batch, -1).contiguous() for own in moved)


def _given_weights(game: Game, source: Any) -> Pair | None:
    if hasattr(source, "untracked") and game.has_layout_of(source.game):  # a `Solution`
        free = not any(treeplex.constrained for treeplex in source.game.treeplexes)
        same = free or source.game.treeplexes == game.treeplexes
        # In float32, the policy is the weights' only up to rounding. It is made if there is room.
        exact = source.dtype == torch.float64 or sum(game.payoff.shape) > wide.SEQUENCES
        if same and exact and are_plain([*source.weights, *source.untracked], anywhere=True):
            return source.weights
        source = source.policy
    if isinstance(source, Policy) and game.has_layout_of(source.game):
        source = source.strategies
    if not (isinstance(source, tuple | list) and are_plain(source, anywhere=True)):
        return None
    if [own.shape[-1:] for own in source] != [(size,) for size in game.payoff.shape]:
        return None
    for player, strategy in enumerate(source):
        _check(game, player, strategy)
    return tuple(source)


def _check(game: Game, player: int, strategy: Tensor) -> None:
    """As `as_policy` does, but a block at a time, which needs no index of the sequences."""
    treeplex, strategy = game.treeplexes[player], strategy.detach()
    if isinstance(game.payoff, SparsePayoff) and strategy.ndim == 1:  # its blocks are small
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
