"""Scoring a policy that the bridge made, at the least cost, and when a run can afford to."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchcfr._util import clock
from torchcfr._util.precision import plain_modes
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.policy import Policy
from torchcfr.core.scoring import score_strategies
from torchcfr.core.state import FIGURES, Scores
from torchcfr.engines.evaluate import score

UNSPACED = 100_000  # the sequences up to which a score costs less than an iteration
SHARE = 0.25  # of a run, at most
SEQUENCES_PER_SECOND = 4e6  # a guess, until one score has been timed


@plain_modes
def score_small(policy: Policy) -> Scores:
    """It does not check the policy again, which would take half as long as scoring it."""
    if policy.game.dtype != torch.float64:
        return score(policy.game, policy)
    certificate, strategies = Certificate(policy.game), policy.strategies
    return certificate.report(score_strategies(certificate.game, strategies), lambda: strategies)


def score_large(policy: Policy) -> Scores:
    """A network's outputs carry a gradient, wanted or not. Only a backward pass pays for it."""
    if any(parameter.requires_grad for parameter in policy.game.payoff.parameters):
        return score(policy.game, policy)
    figures = _Deferred.apply(policy.game, *policy.strategies)
    return Scores(**dict(zip(FIGURES, figures, strict=True)))


class _Deferred(torch.autograd.Function):
    """Scores without a graph, which kernels can give, and again with one for the gradient."""

    @staticmethod
    def forward(ctx: Any, game: Game, *strategies: Tensor) -> tuple[Tensor, ...]:
        ctx.game = game
        ctx.save_for_backward(*strategies)
        return _figures(game, strategies)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        higher = torch.is_grad_enabled()
        strategies = [
            s if s.requires_grad else s.detach().requires_grad_() for s in ctx.saved_tensors
        ]
        with torch.enable_grad():
            figures = _figures(ctx.game, tuple(strategies))
        return None, *torch.autograd.grad(figures, strategies, gradients, create_graph=higher)


def _figures(game: Game, strategies: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    scores = score(game, strategies)
    return tuple(getattr(scores, name).clone() for name in FIGURES)


class Spacing:
    """Keeps scoring within its share of a run, which starts or resumes after `trained` seconds."""

    def __init__(self, trained: float) -> None:
        self.spent, self.last, self._start = 0.0, 0.0, trained

    def allows(self, trained: float, guess: float) -> bool:
        """Whether a score now, and another at the end, keep scoring within its share.

        A score takes as long as the last one did, or else the seconds of the `guess`.
        """
        cost = self.last or guess
        return (self.spent + 2 * cost) * (1 - SHARE) <= SHARE * (trained - self._start)

    @contextmanager
    def timing(self) -> Iterator[None]:
        """An outer block counts in place of those within it."""
        began, spent = clock.now(), self.spent
        yield
        self.last = clock.now() - began
        self.spent = spent + self.last
