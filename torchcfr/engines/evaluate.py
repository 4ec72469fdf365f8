"""The scores of any policy: by kernels on a large game, and otherwise in differentiable torch."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.guards import has_tangents
from torchcfr._util.inputs import check_probabilities
from torchcfr._util.precision import plain_modes
from torchcfr.core import evaluate, wide
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.payoffs import Payoff
from torchcfr.core.policy import TOLERANCE, Policy
from torchcfr.core.scoring import strategies_of
from torchcfr.core.state import Pair, Scores
from torchcfr.engines.fused.base import scores_by
from torchcfr.errors import common_batch


@plain_modes
def score(game: Game, policy: Any) -> Scores:
    """The `values` of `policy`, the `gains` of best responses and its `exploitability`.

    They are found in float64, whatever the game's precision.

    policy: a `Solution`, a `Policy`, an OpenSpiel policy or a table {infoset: {action:
        probability}}; or a list with one of those, or a tensor [..., S], for each player.

    >>> import torchcfr
    >>> game = torchcfr.matrix_game([[1, 0], [0, 3]])
    >>> scores = score(game, torchcfr.uniform_policy(game))
    >>> scores.value.item(), scores.gains.tolist(), scores.exploitability.item()
    (1.0, [0.5, 0.5], 0.5)
    """
    if not _is_large(game) or (weights := _weights(game, policy)) is None:
        return evaluate.score(game, policy)
    from torchcfr.engines.fused.blocks.sweeper import Sweeper

    shapes = {f"player {player}": own.shape[:-1] for player, own in enumerate(weights)}
    batch, certificate = common_batch({"game": game.batch_shape} | shapes), Certificate(game)
    size, dtype = math.prod(batch), torch.promote_types(weights[0].dtype, weights[-1].dtype)
    rows = [own.to(dtype).expand(*batch, -1).reshape(size, -1).contiguous() for own in weights]
    sweeper, arrays = Sweeper(certificate.game, batch, dtype), [r.numpy(force=True) for r in rows]
    fill = partial(sweeper.evaluate, arrays, members=np.arange(size))
    scores = certificate.report(
        scores_by(fill, game, batch, torch.float64),
        lambda: strategies_of(certificate.game, tuple(own.double() for own in weights)),
    )
    return certificate.returned_scores(game, scores)


def exploitability(game: Game, policy: Any) -> Tensor:
    """[...] the mean of what the players gain by a best response: NashConv / P."""
    return score(game, policy).exploitability


def _is_large(game: Game) -> bool:
    return (
        any(wide.is_wide(treeplex.blocks) for treeplex in game.treeplexes)
        # Any other operator makes tensors of the game's size, so kernels would save little.
        and type(game.payoff).utility_into is not Payoff.utility_into
        # Kernels pool what ties share, but a policy, such as a best response, may differ there.
        and all(treeplex.ties is None and not treeplex.tremble for treeplex in game.treeplexes)
        and not game.has_frequencies
        and _are_plain(game.payoff.parameters)
    )


def _weights(game: Game, source: Any) -> Pair | None:
    """Tensors that normalise to the policy, if it has some that kernels can read as they are."""
    if hasattr(source, "untracked") and game.has_layout_of(source.game):  # a `Solution`
        free = not any(treeplex.constrained for treeplex in source.game.treeplexes)
        same = free or source.game.treeplexes == game.treeplexes
        if same and _are_plain([*source.weights, *source.untracked]):
            return source.weights
        source = source.policy
    if isinstance(source, Policy) and game.has_layout_of(source.game):
        source = source.strategies
    if not (isinstance(source, tuple | list) and _are_plain(source)):
        return None
    if [own.shape[-1:] for own in source] != [(size,) for size in game.payoff.shape]:
        return None
    for player, strategy in enumerate(source):
        _check(game, player, strategy)
    return tuple(source)


def _are_plain(tensors: Sequence[Any]) -> bool:
    return all(
        isinstance(tensor, Tensor)
        and tensor.is_cpu
        and tensor.dtype in (torch.float32, torch.float64)
        and not (tensor.requires_grad and torch.is_grad_enabled())
        for tensor in tensors
    ) and not has_tangents(tensors)


def _check(game: Game, player: int, strategy: Tensor) -> None:
    treeplex, labels = game.treeplexes[player], game.labels[player]
    blocks = wide.split(treeplex.blocks, strategy)
    for block, first in zip(blocks, treeplex.infoset_starts.tolist(), strict=True):

        def where(at: int, first: int = first) -> str:
            return f"at infoset {labels.name(first + at)!r}"

        totals = block.sum(-2, keepdim=True)
        least, most = totals.aminmax()
        if not (block.min() >= -TOLERANCE and 1 - TOLERANCE <= least <= most <= 1 + TOLERANCE):
            check_probabilities(block, totals, where, TOLERANCE, least=-TOLERANCE)
