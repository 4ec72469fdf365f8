"""The entropy-regularised equilibrium, with implicit gradients (Ling, Fang and Kolter 2018)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.guards import first_order, refuse_tangents
from torchcfr.core.game import Game
from torchcfr.core.policy import Policy
from torchcfr.core.state import pair
from torchcfr.errors import InputError, check_amount, check_count, common_batch
from torchcfr.games.load import load_game
from torchcfr.quantal.newton import Budget, ExhaustedError, Point, find_fixed_point


@dataclass(frozen=True, eq=False)
class QuantalEquilibrium:
    """`...` is the shape of the batch. The policy and both values have gradients."""

    policy: Policy
    value: Tensor  # [...] xᵀ A y, the first player's expected utility under `policy`
    regularized_value: Tensor  # [...] that, plus τ times (the first's entropy − the second's)
    iterations: int  # passes over the game, each with one payoff product for each player


def qre(
    game: Game | Any,
    temperature: float | Tensor,
    *,
    iterations: int = 20_000,
    tolerance: float = 1e-9,
) -> QuantalEquilibrium:
    """The quantal response equilibrium: the saddle point of xᵀ A y + τ H(x) − τ H(y), in float64.

    H is the entropy of a player's whole plan. The `temperature` τ is in units of utility, and a
    tensor of them is a batch. `tolerance` bounds, in units of τ, how far the utilities that the
    players respond to are from those they get. It is an error if `iterations` do not reach it.
    """
    iterations = check_count("iterations", iterations, least=1)
    tolerance = check_amount("tolerance", tolerance)
    game = load_game(game).to(dtype=torch.float64)
    _check_game(game)
    tau = _as_temperature(temperature, game.device)
    refuse_tangents([tau, *game.payoff.parameters])
    batch = common_batch({"game": game.batch_shape, "temperature": tau.shape})
    tau = first_order(tau).expand(batch)[..., None]

    with _converging("equilibrium", iterations) as budget, torch.no_grad():
        point = find_fixed_point(game.detach(), tau.detach(), tolerance, budget)
    live = replace(game, payoff=game.payoff.direct().map(first_order))
    image = Point(live, tau, point.utilities).image
    solved = Point(live, tau, _Implicit.apply(point, iterations, tolerance, *image))
    first, second = solved.responses
    value = (first.reach * solved.image[0]).sum(-1)
    return QuantalEquilibrium(
        policy=Policy(game, (first.strategy, second.strategy)),
        value=value,
        regularized_value=value + tau[..., 0] * (first.entropy - second.entropy),
        iterations=budget.spent,
    )


class _Implicit(torch.autograd.Function):
    """The fixed point z = T(z, θ), given T(z, θ) with z held still: dz = (I − ∂T/∂z)⁻¹ dT."""

    @staticmethod
    def forward(ctx: Any, point: Point, iterations: int, tolerance: float, *_: Tensor) -> Any:
        ctx.problem = point, iterations, tolerance
        return pair(lambda player: point.utilities[player].clone())

    @staticmethod
    def backward(ctx: Any, first: Tensor, second: Tensor) -> Any:
        point, iterations, tolerance = ctx.problem
        with _converging("gradient", iterations) as budget, torch.no_grad():
            return None, None, None, *point.solve_transposed((first, second), tolerance, budget)


@contextmanager
def _converging(what: str, iterations: int) -> Iterator[Budget]:
    budget = Budget(iterations)
    try:
        yield budget
    except ExhaustedError:
        more = "iterations, " if budget.spent == iterations else ""
        raise InputError(
            f"The {what} of qre has not converged after {budget.spent:,} iterations. Raise "
            f"{more}the temperature or the tolerance. For a temperature near 0, use torchcfr.solve."
        ) from None


def _check_game(game: Game) -> None:
    game.require_zero_sum("qre", 'For gradients of its strategies, solve with grad="unroll".')
    for kind, field in (("imperfect recall", "ties"), ("locked infosets", "locks")):
        if any(getattr(treeplex, field) is not None for treeplex in game.treeplexes):
            raise InputError(
                f"qre cannot solve {game.name}, which has {kind}. For gradients of its strategies, "
                'solve with grad="unroll".'
            )


def _as_temperature(temperature: object, device: torch.device) -> Tensor:
    if isinstance(temperature, Real | Tensor) and not isinstance(temperature, bool):
        tau = torch.as_tensor(temperature, dtype=torch.float64, device=device)
        if tau.numel() and (tau.isfinite() & (tau > 0)).all():
            return tau
    shown = "this tensor" if isinstance(temperature, Tensor) else repr(temperature)
    raise InputError(
        f"temperature must be a finite number above 0, or a tensor of them, not {shown}. For a "
        "temperature of 0, use torchcfr.solve."
    )
