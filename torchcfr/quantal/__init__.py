"""The entropy-regularised equilibrium, with implicit gradients (Ling, Fang and Kolter 2018)."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.guards import refuse_tangents
from torchcfr._util.memory import available_on, format_bytes
from torchcfr._util.precision import plain_modes
from torchcfr._util.transforms import anywhere, transforming
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.memory import LEAST_CHECKED
from torchcfr.core.policy import Policy
from torchcfr.core.state import Pair
from torchcfr.core.transforms import on_plain_game
from torchcfr.errors import InputError, TooLargeError, check_amount, check_count, common_batch
from torchcfr.games.load import load_game
from torchcfr.quantal.implicit import Equation, Tensors, fixed_point
from torchcfr.quantal.newton import Allowance, ExhaustedError, Point, find_fixed_point

SEQUENCE_BYTES = 320  # the least that Newton's method holds for each sequence of each member


@dataclass(frozen=True, eq=False)
class QuantalEquilibrium:
    """`...` is the shape of the batch. The policy and both values have gradients."""

    policy: Policy
    value: Tensor  # [...] xᵀ A y, the first player's expected utility under `policy`
    regularized_value: Tensor  # [...] that, plus the first's τ H, less the second's
    iterations: int  # passes over the game, each with one payoff product for each player


@plain_modes
def qre(
    game: Game | Any,
    temperature: float | Tensor | Sequence[float | Tensor],
    *,
    iterations: int = 20_000,
    tolerance: float = 1e-9,
) -> QuantalEquilibrium:
    """The quantal response equilibrium: the saddle point of xᵀ A y + τ H(x) − τ H(y), in float64.

    H is the entropy of a player's whole plan. The `temperature` τ is in units of utility, and a
    tensor of them is a batch; a pair gives each player its own. `tolerance` bounds, in units of τ,
    how far the utilities that the players respond to are from those they get. It is an error if
    `iterations` do not reach it.
    """
    iterations = check_count("iterations", iterations, least=1)
    tolerance = check_amount("tolerance", tolerance)
    game = load_game(game).without_symmetry()
    _check_game(game)
    given = temperature if isinstance(temperature, tuple | list) else [temperature] * 2
    if len(given) != 2:
        raise InputError(f"There are {len(given)} temperatures. Give one, or one for each player.")
    taus = [_as_temperature(tau, game.device)[..., None] for tau in given]
    passes: list[int] = []

    def run(plain: Game, *taus: Tensor) -> list[Tensor]:
        results, spent = _solve(plain, taus, iterations, tolerance)
        passes.append(spent)
        return results

    game = game.to(dtype=torch.float64)
    value, regularized, *strategies = (
        on_plain_game(run, game, taus) if transforming() else run(game, *taus)
    )
    return QuantalEquilibrium(Policy(game, tuple(strategies)), value, regularized, passes[0])


def _solve(game: Game, taus: Pair, iterations: int, tolerance: float) -> tuple[list[Tensor], int]:
    """The value, the regularised value and both strategies, and the passes that they took."""
    refuse_tangents([*taus, *game.payoff.parameters])
    shapes = {"temperature": taus[0].shape[:-1], "the second temperature": taus[1].shape[:-1]}
    batch = common_batch({"game": game.batch_shape} | shapes)
    _check_memory(game, math.prod(batch))
    taus = tuple(tau.expand(*batch, 1) for tau in taus)
    certificate = Certificate(game)  # an offset changes no response, and would take digits
    game = replace(game, payoff=certificate.game.payoff.direct())
    with _converging("equilibrium", iterations) as budget, torch.no_grad():
        point = find_fixed_point(game.detach(), tuple(map(Tensor.detach, taus)), tolerance, budget)

    def image(utilities: Tensors, inputs: Tensors) -> Pair:
        live = replace(game, payoff=game.payoff.with_parameters(inputs[2:]))
        return Point(live, tuple(inputs[:2]), tuple(utilities)).image

    def solve(right: Tensors) -> Pair:
        with _converging("gradient", iterations) as budget:
            return point.solve(tuple(right), tolerance * point.size(right), budget)

    def solve_transposed(right: Tensors) -> Pair:
        with _converging("gradient", iterations) as budget:
            return point.solve_transposed(tuple(right), tolerance, budget)

    equation = Equation(image, solve, solve_transposed)
    utilities = fixed_point(equation, point.utilities, [*taus, *game.payoff.parameters])
    solved = Point(game, taus, tuple(utilities))
    first, second = solved.responses
    value = (first.reach * solved.image[0]).sum(-1)
    value = value if certificate.offset is None else value + certificate.offset[..., 0]
    entropies = taus[0][..., 0] * first.entropy - taus[1][..., 0] * second.entropy
    return [value, value + entropies, first.strategy, second.strategy], budget.spent


@contextmanager
def _converging(what: str, iterations: int) -> Iterator[Allowance]:
    budget = Allowance(iterations)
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
    for treeplex in game.treeplexes:
        if treeplex.ties is not None or treeplex.tremble:
            kind = "a tremble" if treeplex.tremble else "imperfect recall"
            raise InputError(
                f"qre cannot solve {game.name}, which has {kind}. For gradients of its strategies, "
                'solve with grad="unroll".'
            )


def _check_memory(game: Game, members: int) -> None:
    needed = SEQUENCE_BYTES * members * sum(game.payoff.shape)
    if needed > LEAST_CHECKED and needed > (free := available_on(game.device)):
        raise TooLargeError(
            f"qre needs over {format_bytes(needed)} of memory for {game.name}, but "
            f"{format_bytes(free)} is free. Use a smaller game or batch, or torchcfr.solve."
        )


def _as_temperature(temperature: object, device: torch.device) -> Tensor:
    if isinstance(temperature, Real | Tensor) and not isinstance(temperature, bool):
        tau = torch.as_tensor(temperature, dtype=torch.float64, device=device)
        if tau.numel() and not anywhere(~(tau.isfinite() & (tau > 0))):
            return tau
    shown = "this tensor" if isinstance(temperature, Tensor) else repr(temperature)
    raise InputError(
        f"temperature must be a finite number above 0, or a tensor of them, not {shown}. For a "
        "temperature of 0, use torchcfr.solve."
    )
