"""The equilibrium on the branch from uniform play, where there may be several.

The logits y = z / τ of all players are one vector. The solutions of y = t T(τy) / τ are curves in
(y, t), and one of them starts at (0, 0), where payoffs count for nothing. It may fold back in t, so
it is followed by arc length until t first reaches 1, as in Turocy (2005): a step along the tangent,
and then Newton's method back to the curve.

Shapes: N the sequences of all players, `...` the batch.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import lu_factor_ex, lu_solve
from torch.nn.functional import pad

from torchcfr.core.state import Pair
from torchcfr.errors import InputError
from torchcfr.quantal.newton import Budget, ExhaustedError, Point

MATRICES = 8  # arrays [N, N] that are held at once
PIECE = 2**21  # numbers in a temporary, while a Jacobian is found
STEEPEST = 1e12  # the largest logit that rounding leaves a few decimals

# The length of a step is the largest relative change of a coordinate.
FIRST_STEP, LONGEST_STEP = 0.25, 1.0
# A step may have jumped to another curve if it changes a probability by more than DRIFT, or the
# Jacobian by more than the share BEND. Below a share of 1, no Jacobian in between is singular.
DRIFT, BEND = 0.25, 0.8
# Steps therefore shrink toward a point where curves cross, as in symmetric games. One that falls
# below SHORTEST_STEP is replaced by a LEAP, straight through.
SHORTEST_STEP, LEAP = 1e-6, 2e-5
CORRECTIONS = 4  # the Newton steps in which to get back to the curve
SETTLED = 0.02  # the last of them is below this, in logits and as a share of the step
POWERS = 8  # twice this many power iterations measure the bend


class BranchPoint(Point):
    """T(z) is the advantage of each action, under the responses.

    Advantages give the same response as the earnings that they come from. They stay small at the
    actions that are played, so their relative changes are a good measure of arc length.
    """

    @property
    def image(self) -> Pair:
        return self.advantages

    @cached_property
    def advantages(self) -> Pair:
        sides = zip(self.responses, self.earnings, strict=True)
        return tuple(response.advantages(earned) for response, earned in sides)

    @staticmethod
    def bytes(sequences: int) -> int:
        return MATRICES * 8 * sequences**2

    def approach(self, budget: Budget) -> Self:
        return self.at(_follow(self, budget))

    def solve(self, right: Pair, slack: Tensor, budget: Budget) -> Pair:
        budget.spend()
        factors, pivots, singular = self._factors
        logits = lu_solve(factors, pivots, self.joined(right)[..., None])[..., 0]
        return self.at(torch.where(singular[..., None] > 0, 0, logits)).utilities

    def solve_transposed(self, right: Pair, tolerance: float, budget: Budget) -> Pair:
        factors, pivots, singular = self._factors
        if singular.any():
            raise InputError(
                "The equilibrium of qre has no gradient here, where branches meet. Change the "
                "temperature a little."
            )
        scaled = torch.cat(list(map(torch.mul, right, self.temperature)), -1)
        found = lu_solve(factors, pivots, scaled[..., None], adjoint=True)[..., 0]
        return tuple(map(torch.div, found.split(self.game.payoff.shape, -1), self.temperature))

    def check(self) -> None:
        """Refuse to follow the branch beyond this point, if T cannot be trusted here."""

    def at(self, logits: Tensor) -> Self:
        """The point with these `logits` [..., N]."""
        parts = logits.split(self.game.payoff.shape, -1)
        return replace(self, utilities=tuple(map(torch.mul, parts, self.temperature)))

    def joined(self, utilities: Pair) -> Tensor:
        """[..., N] `utilities` as logits."""
        return torch.cat(list(map(torch.div, utilities, self.temperature)), -1)

    @property
    def strategies(self) -> Tensor:
        """[..., N]"""
        return torch.cat([response.strategy for response in self.responses], -1)

    def linearised(self) -> tuple[Tensor, Tensor]:
        """T in logits [..., N], and its Jacobian [..., N, N]. Each row has a copy of the batch."""
        logits = self.joined(self.utilities)
        size = logits.shape[-1]
        numbers = size + sum(p.shape[-1] for p in self.game.payoff.parameters)
        rows: list[Tensor] = []
        for seeds in _identity(logits).split(max(1, PIECE * size // (numbers * logits.numel()))):
            with torch.enable_grad():
                copies = logits.expand(len(seeds), *logits.shape).clone().requires_grad_()
                image = self.joined(self.at(copies).image)
                rows += torch.autograd.grad((image.movedim(0, -2) * seeds).sum(), copies)
        return image[0].detach(), torch.cat(rows).movedim(0, -2)

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        image, jacobian = self.linearised()
        return lu_factor_ex(_identity(image) - jacobian)


class _CurvePoint(NamedTuple):
    """A point on the curve H = y − t T = 0."""

    coordinates: Tensor  # [..., N + 1] y, and then t
    tangent: Tensor  # [..., N + 1] of any length, pointing onward
    jacobian: Tensor  # [..., N × (N + 1)] of H, flattened
    strategies: Tensor  # [..., N]


def _follow(start: BranchPoint, budget: Budget) -> Tensor:
    """[..., N] about the logits at t = 1. Each member of the batch takes steps of its own."""
    budget.spend()
    image, slopes = start.linearised()
    steepest = torch.maximum(_largest(image), _largest(slopes.flatten(-2)))
    if not (steepest <= STEEPEST).all():
        raise InputError(
            f"The payoffs of {start.game.name} differ by over {STEEPEST:.0e} times the "
            "temperature, which float64 cannot resolve. Raise the temperature, or make extreme "
            "payoffs milder."
        )
    along_t = pad(torch.zeros_like(image), (0, 1), value=1)
    origin = torch.zeros_like(along_t)
    jacobian = _jacobian(image, slopes, origin[..., -1:]).flatten(-2)
    here = _CurvePoint(origin, pad(image, (0, 1), value=1), jacobian, start.strategies)
    # Changes count as relative above these sizes: a logit of 1, and the t at which play changes.
    floors = torch.where(along_t > 0, 1 / (1 + steepest), 1)
    step = torch.full_like(image[..., :1], FIRST_STEP)
    running = step > 0
    while running.any():
        scales = floors + here.coordinates.abs()
        tangent = here.tangent / _largest(here.tangent / scales)
        leaping = step < SHORTEST_STEP
        step = torch.where(leaping, LEAP, step)
        left = 1 - here.coordinates[..., -1:]
        # The last step ends on the plane t = 1, and the others on one across the tangent.
        last = step * tangent[..., -1:] >= left
        length = torch.where(last, left / tangent[..., -1:], step)
        normal = torch.where(last, along_t, tangent / scales**2)
        guess = here.coordinates + length * tangent
        slack = torch.where(running, SETTLED * (step * scales).clamp(max=1), torch.inf)
        there, settled, bend = _correct(start, here, guess, normal, slack, budget)

        drift = _largest(there.strategies - here.strategies)
        strain = torch.maximum(drift / DRIFT, bend / BEND).nan_to_num(1)
        short_of_end = last | (there.coordinates[..., -1:] < 1)
        taken = running & settled & short_of_end & (leaping | (strain < 1))
        if (running & leaping & ~settled).any():
            raise ExhaustedError
        here = _CurvePoint(*(torch.where(taken, *both) for both in zip(there, here, strict=True)))
        start.at(here.coordinates[..., :-1]).check()
        growth = torch.where(taken, (0.7 / strain).clamp(0.7, 2), 0.5)
        step = (length * growth).clamp(max=LONGEST_STEP)
        running &= ~(taken & last)
    return here.coordinates[..., :-1]


def _correct(
    start: BranchPoint,
    here: _CurvePoint,
    guess: Tensor,
    normal: Tensor,
    slack: Tensor,
    budget: Budget,
) -> tuple[_CurvePoint, Tensor, Tensor]:
    """Newton's method from `guess`, in the plane across `normal`, all [..., N + 1].

    Also says whether the last correction was within `slack`, and gives the bend since `here`.
    """
    for _ in range(CORRECTIONS):
        budget.spend()
        logits, t = guess[..., :-1], guess[..., -1:]
        image, slopes = start.at(logits).linearised()
        error, jacobian = logits - t * image, _jacobian(image, slopes, t)
        factors, pivots, _ = lu_factor_ex(torch.cat([jacobian, normal[..., None, :]], -2))
        # Exactly where curves cross, this is 0 / 0, and there is nothing to correct.
        correction = lu_solve(factors, pivots, pad(error, (0, 1))[..., None])[..., 0].nan_to_num()
        guess = guess - correction
        if (settled := (correction.abs() <= slack).all(-1, keepdim=True)).all():
            break
    onward = pad(torch.zeros_like(error), (0, 1), value=1)
    tangent = lu_solve(factors, pivots, onward[..., None])[..., 0]
    there = _CurvePoint(guess, tangent, jacobian.flatten(-2), start.at(guess[..., :-1]).strategies)
    change = pad(jacobian - here.jacobian.view_as(jacobian), (0, 0, 0, 1))
    return there, settled, _spectral_radius(factors, pivots, change)


def _jacobian(image: Tensor, slopes: Tensor, t: Tensor) -> Tensor:
    """[..., N, N + 1] the Jacobian of H, from T's value `image` and T's Jacobian `slopes`."""
    return torch.cat([_identity(image) - t[..., None] * slopes, -image[..., None]], -1)


def _spectral_radius(factors: Tensor, pivots: Tensor, change: Tensor) -> Tensor:
    """[..., 1] the spectral radius of M⁻¹ `change`, for M with these LU factors.

    It is estimated by power iteration.
    """
    count = torch.arange(1, change.shape[-1] + 1).to(change)
    vector = count.square().sin()[:, None]  # has no symmetry, and draws no random number
    sizes = []
    for _ in range(2):
        for _ in range(POWERS):
            vector = lu_solve(factors, pivots, change @ vector)
        sizes.append(_largest(vector[..., 0]))
    return (sizes[1] / (sizes[0] + (sizes[0] == 0))) ** (1 / POWERS)


def _largest(vector: Tensor) -> Tensor:
    return vector.abs().amax(-1, keepdim=True)


def _identity(vector: Tensor) -> Tensor:
    return torch.eye(vector.shape[-1], dtype=vector.dtype, device=vector.device)
