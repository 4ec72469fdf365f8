"""Logit quantal response equilibria, with implicit gradients (Ling, Fang and Kolter 2018)."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.guards import refuse_tangents
from torchcfr._util.memory import require_memory
from torchcfr._util.precision import plain_modes
from torchcfr._util.transforms import anywhere, transforming
from torchcfr.core.certificate import Certificate
from torchcfr.core.constraints import require_separable
from torchcfr.core.evaluate import on_plain_game
from torchcfr.core.game import Game
from torchcfr.core.payoffs.base import NOT_LINEAR
from torchcfr.core.policy import Policy
from torchcfr.core.state import Pair
from torchcfr.errors import InputError, TooLargeError, check_amount, check_count, common_batch
from torchcfr.games.load import load_game
from torchcfr.games.matrix import MatrixGame
from torchcfr.quantal.agent import AgentPoint, with_beliefs
from torchcfr.quantal.branch import BranchPoint
from torchcfr.quantal.implicit import Equation, Tensors, fixed_point
from torchcfr.quantal.newton import TOLERANCE, Budget, ExhaustedError, Point
from torchcfr.quantal.saddle import SaddlePoint

# A branch is followed with dense Jacobians. Each has a row for each sequence, and each row takes a
# pass over the payoff's numbers.
MOST_SEQUENCES, MOST_WORK = 2_500, 100_000_000


@dataclass(frozen=True, eq=False)
class QuantalEquilibrium:
    """What `qre` returns. The policy and all values have gradients. `...` is the batch."""

    policy: Policy
    value: Tensor  # [...] the first player's expected utility under `policy`
    # [...] that, plus the first's τ H, less the second's. None unless that has a saddle point: in
    # the normal-form model of a zero-sum game.
    regularized_value: Tensor | None
    iterations: int  # passes over the game, each with one payoff product for each player
    values: Tensor  # [..., players] each player's expected utility


@plain_modes
def qre(
    game: Game | Any,
    temperature: float | Tensor | Sequence[float | Tensor],
    *,
    agent: bool = False,
    iterations: int = 20_000,
    tolerance: float | None = None,
) -> QuantalEquilibrium:
    """The logit equilibrium, in which choices have probabilities in proportion to exp(utility / τ).

    If there are several, it is the first at this temperature on the branch from uniform play. It is
    found in float64, and returned in the game's precision.

    game: a `Game` of any players and sums, or anything that `load_game` takes.
    temperature: τ, in units of utility. A tensor is a batch, and a tuple has one for each player.
    agent: whether a choice is of an action, by its utility given that play is at its infoset.
        Otherwise it is of a whole plan, a strategy of the reduced normal form.
    iterations: the most passes over the game. It is an error if they do not reach the tolerance.
    tolerance: how far the utilities that the players respond to may be from those they get, in
        units of τ. By default 1e-9, or up to 1e-4 where rounding allows no less.

    >>> from torchcfr import matrix_game
    >>> found = qre(matrix_game([[1, 0], [0, 2]]), temperature=0.01)
    >>> round(found.value.item(), 2)
    0.67
    """
    iterations = check_count("iterations", iterations, least=1)
    tolerance = tolerance if tolerance is None else check_amount("tolerance", tolerance)
    if not isinstance(agent, bool):
        raise InputError(f"agent must be True or False, not {agent!r}.")
    game = load_game(game).without_symmetry()
    model = _model(game, agent)
    _check_game(game, model)
    count = len(game.players)
    given = temperature if isinstance(temperature, tuple | list) else [temperature] * count
    if len(given) != count:
        raise InputError(
            f"There are {len(given)} temperatures and {count} player(s). Give one temperature, one "
            "for each player, or a tensor for a batch."
        )
    taus = [_as_temperature(tau, game.device)[..., None] for tau in given]
    passes: list[int] = []

    def run(plain: Game, *taus: Tensor) -> list[Tensor]:
        point, values, spent = _solve(model, plain, taus, iterations, tolerance)
        passes.append(spent)
        bonuses = [tau[..., 0] * r.entropy for tau, r in zip(taus, point.responses, strict=True)]
        results = [values, torch.stack(bonuses, -1), *(r.strategy for r in point.responses)]
        return [result.to(game.dtype) for result in results]

    exact = game.to(dtype=torch.float64)
    values, bonuses, *strategies = (
        on_plain_game(run, exact, taus) if transforming() else run(exact, *taus)
    )
    value, saddle = values[..., 0], game.zero_sum and not agent
    regularized = value + (bonuses[..., 0] - bonuses[..., 1]) if saddle else None
    policy = Policy(game, tuple(strategies))
    return QuantalEquilibrium(policy, value, regularized, passes[0], values)


def _model(game: Game, agent: bool) -> type[Point]:
    """The kind of `Point` that defines and finds the equilibrium."""
    if agent and not isinstance(game, MatrixGame):  # where a plan is one action
        return AgentPoint
    return SaddlePoint if game.zero_sum else BranchPoint


def _solve(
    model: type[Point], game: Game, taus: Pair, iterations: int, tolerance: float | None
) -> tuple[Point, Tensor, int]:
    """The equilibrium and its values [..., players], with gradients, and the passes they took."""
    refuse_tangents([*taus, *game.payoff.parameters])
    shapes = {"temperature" + f" {p}" * (p > 0): tau.shape[:-1] for p, tau in enumerate(taus)}
    batch = common_batch({"game": game.batch_shape} | shapes)
    needed = math.prod(batch) * model.bytes(sum(game.payoff.shape))
    remedy = "Use a smaller game or batch, or torchcfr.solve."
    require_memory(needed, game.device, f"qre of {game.name}", remedy)
    taus = tuple(tau.expand(*batch, 1) for tau in taus)
    certificate = Certificate(game)  # an offset changes no response, and would take digits
    centred = with_beliefs(certificate.game) if model.agent else certificate.game
    centred = replace(centred, payoff=centred.payoff.direct())

    with _converging("equilibrium", iterations) as budget, torch.no_grad():
        zeros = tuple(taus[0].new_zeros(*batch, size) for size in game.payoff.shape)
        start = model(centred.detach(), tuple(map(Tensor.detach, taus)), zeros)
        found = start.approach(budget).converged(tolerance, budget)
    equation = _equation(found, iterations, TOLERANCE if tolerance is None else tolerance)
    utilities = fixed_point(equation, found.utilities, [*taus, *centred.payoff.parameters])
    point = replace(found, game=centred, temperature=taus, utilities=tuple(utilities))

    sides = zip(point.reaches, point.earnings, strict=True)
    values = torch.stack([(reach * earned).sum(-1) for reach, earned in sides], -1)
    values = values if certificate.offset is None else values + certificate.offset
    if game.zero_sum:
        values = torch.stack([values[..., 0], game.constant_sum - values[..., 0]], -1)
    return point, values, budget.spent


def _equation(point: Point, iterations: int, tolerance: float) -> Equation:
    """z = T(z) around `point`. Its parameters are the temperatures, and then the payoff's."""
    game, count = point.game, len(point.temperature)

    def image(utilities: Tensors, parameters: Tensors) -> Pair:
        live = replace(game, payoff=game.payoff.with_parameters(parameters[count:]))
        taus = tuple(parameters[:count])
        return replace(point, game=live, temperature=taus, utilities=tuple(utilities)).image

    def solve(right: Tensors) -> Pair:
        with _converging("gradient", iterations) as budget:
            return point.solve(tuple(right), tolerance * point.size(right), budget)

    def solve_transposed(right: Tensors) -> Pair:
        with _converging("gradient", iterations) as budget:
            return point.solve_transposed(tuple(right), tolerance, budget)

    return Equation(image, solve, solve_transposed, point.temperature, tolerance)


@contextmanager
def _converging(what: str, iterations: int) -> Iterator[Budget]:
    """A budget of iterations for the block. Running out is an error that names `what`."""
    budget = Budget(iterations)
    try:
        yield budget
    except ExhaustedError:
        more = (
            "iterations or the temperature"
            if budget.spent == iterations
            else "the temperature or the tolerance"
        )
        raise InputError(
            f"The {what} of qre has not converged after {budget.spent:,} iterations. Raise "
            f"{more}. For a temperature near 0, use torchcfr.solve."
        ) from None


def _check_game(game: Game, model: type[Point]) -> None:
    if not game.payoff.linear:
        raise InputError(NOT_LINEAR)
    require_separable(game, "qre", "Use torchcfr.solve, or lift it.")
    for treeplex in game.treeplexes:
        if treeplex.ties is not None or treeplex.tremble:
            kind = "a tremble" if treeplex.tremble else "imperfect recall"
            raise InputError(
                f"qre cannot solve {game.name}, which has {kind}. For gradients of its strategies, "
                'solve with grad="unroll".'
            )
    sequences = sum(game.payoff.shape)
    numbers = sum(parameter.shape[-1] for parameter in game.payoff.parameters)
    if model is not SaddlePoint and (sequences > MOST_SEQUENCES or sequences * numbers > MOST_WORK):
        remedy = "agent=False" if game.zero_sum else "torchcfr.solve"
        raise TooLargeError(
            f"{game.name} has {sequences:,} sequences and {numbers:,} payoff entries. For agents "
            f"or general sums, qre takes up to {MOST_SEQUENCES:,} sequences, and {MOST_WORK:,} for "
            f"the product of the two. Use a smaller game, or {remedy}."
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
