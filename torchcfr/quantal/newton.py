"""The fixed point of two logit responses, by Newton's method with conjugate gradients.

The unknown z = (z₀, z₁) is the utilities that each player responds to, and it must equal T(z), the
utilities that those responses give. With Σ the responses' derivatives and B = [[0, A], [−Aᵀ, 0]],
the Jacobian of z − T(z) is I − BΣ. B is skew, so that is never singular.

Shapes: S a player's sequences, `...` the batch. Numbers for each member have shape [..., 1].
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.state import Pair, pair
from torchcfr.quantal.response import Response

# Newton's method starts hot, where responses are smooth. Whenever the residual is below WARM, the
# temperature falls by the factor COOLING, down to the one asked for.
WARM, COOLING = 1.0, 3.0
# The share of the residual that the linear solve of a Newton step may leave.
FORCING = 0.03
# How often a step is halved before rounding is taken to have ended all progress.
HALVINGS = 30


class ExhaustedError(Exception):
    """The iterations are used up, or no step lowers the residual."""


class Allowance:
    """Counts iterations: passes over the game, with one payoff product for each player."""

    def __init__(self, iterations: int) -> None:
        self.iterations, self.spent = iterations, 0

    def spend(self) -> None:
        if self.spent == self.iterations:
            raise ExhaustedError
        self.spent += 1


@dataclass(frozen=True, eq=False)
class Point:
    """The responses to `utilities` z [..., S], at each player's `temperature` τ [..., 1]."""

    game: Game
    temperature: Pair
    utilities: Pair

    @cached_property
    def responses(self) -> list[Response]:
        sides = zip(self.game.treeplexes, self.utilities, self.temperature, strict=True)
        return [Response.to(treeplex, z / tau) for treeplex, z, tau in sides]

    @cached_property
    def image(self) -> Pair:
        """T(z)."""
        return pair(lambda p: self.game.payoff.utility(p, self.responses[1 - p].reach))

    @cached_property
    def error(self) -> Pair:
        return pair(lambda p: self.image[p] - self.utilities[p])

    @cached_property
    def residual(self) -> Tensor:
        """[..., 1] ‖(T(z) − z) / τ‖, which is on the scale of an error in log-probabilities."""
        return self.size(self.error)

    def size(self, utilities: Sequence[Tensor]) -> Tensor:
        return _norm([z / tau for z, tau in zip(utilities, self.temperature, strict=True)])

    def moved(self, step: Pair, length: Tensor) -> Self:
        utilities = pair(lambda p: self.utilities[p] + length * step[p])
        return type(self)(self.game, self.temperature, utilities)

    def solve(self, right: Pair, slack: Tensor, budget: Allowance) -> Pair:
        """The d for which (I − BΣ) d = `right`, to within `slack` [..., 1] in `size`.

        Eliminating d₁ leaves d₀ = b − P(a) for the advantages a of d₀, where P = −B₀Σ₁B₁ flow.
        The map a ↦ a + advantages(P(a)) is symmetric and positive under the weights `reach`.
        """
        first, second = self.responses

        def inner(a: Tensor, b: Tensor) -> Tensor:
            return (first.reach * a * b).sum(-1, keepdim=True)

        step = right[0] + self._felt(0, second.advantages(right[1]))
        direction = remainder = first.advantages(step)
        size, carried = inner(remainder, remainder), torch.zeros_like(step)
        while True:
            budget.spend()
            pushed = -self._felt(0, second.advantages(self._felt(1, direction)))
            # P(remainder) is the residual of the whole system, rarely reached sequences included.
            unsolved = _norm([pushed - carried]) > slack * self.temperature[0]
            if not unsolved.any():
                return step, right[1] + self._felt(1, first.advantages(step))
            image = direction + first.advantages(pushed)
            length = _ratio(size, inner(direction, image)) * unsolved
            step = step - length * pushed
            # Advantages average to 0 at each infoset. Rounding away from that would never shrink.
            remainder = first.centred(remainder - length * image)
            size, before = inner(remainder, remainder), size
            turn = _ratio(size, before) * unsolved
            direction, carried = remainder + turn * direction, turn * pushed

    def solve_transposed(self, right: Pair, tolerance: float, budget: Allowance) -> Pair:
        """(I + ΣB)⁻¹ w = w − Σ (I + BΣ)⁻¹ B w, and flipping one player's sign negates B."""
        first, second = (self.game.payoff.utility(p, right[1 - p]) for p in (0, 1))
        first, second = self.solve((first, -second), tolerance * _norm(right), budget)
        changes, responses = (
            (first / self.temperature[0], -second / self.temperature[1]),
            self.responses,
        )
        return pair(lambda p: right[p] - responses[p].flow(responses[p].advantages(changes[p])))

    def _felt(self, player: int, advantages: Tensor) -> Tensor:
        """How `player`'s utilities change with the other's log-strategy times τ."""
        flow = self.responses[1 - player].flow(advantages)
        return self.game.payoff.utility(player, flow) / self.temperature[1 - player]


def find_fixed_point(game: Game, temperature: Pair, tolerance: float, budget: Allowance) -> Point:
    """The point whose residual is at most `tolerance`. `temperature` has the whole batch."""
    least = torch.minimum(*temperature)
    zeros = pair(lambda p: least.new_zeros(*least.shape[:-1], game.payoff.shape[p]))
    start = Point(game, temperature, zeros)
    floor = least.maximum(_norm(start.error))  # of the temperatures, while they are hot
    point = Point(game, tuple(map(floor.maximum, temperature)), start.image)
    while True:
        hot = floor > least
        if not (hot | ~(point.residual <= tolerance)).any():
            return point
        point = _newton_step(point, point.residual > tolerance, budget)
        if (cool := hot & (point.residual < WARM)).any():
            floor = torch.where(cool, least.maximum(floor / COOLING), floor)
            point = Point(game, tuple(map(floor.maximum, temperature)), point.utilities)


def _newton_step(point: Point, running: Tensor, budget: Allowance) -> Point:
    """A step of each `running` member, halved until it lowers that member's residual."""
    slack = torch.where(running, FORCING * point.residual, torch.inf)
    step, length = point.solve(point.error, slack, budget), running.to(slack.dtype)
    for _ in range(HALVINGS):
        budget.spend()
        trial = point.moved(step, length)
        lower = trial.residual <= (1 - length / 10) * point.residual
        if lower.all():
            return trial
        length = torch.where(lower, length, length / 2)
    raise ExhaustedError


def _norm(parts: Sequence[Tensor]) -> Tensor:
    return torch.linalg.vector_norm(torch.cat(list(parts), -1), dim=-1, keepdim=True)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return top / (bottom + (bottom == 0))
