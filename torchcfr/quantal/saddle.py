"""The normal-form model of a zero-sum game, which is a saddle point. No matrix is built.

With Σ the responses' derivatives and B = [[0, A], [−Aᵀ, 0]], the Jacobian of z − T(z) is I − BΣ.
B is skew, so that is never singular. The equilibrium is unique, and any way to it will do.
"""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchcfr.core.state import Pair, pair
from torchcfr.quantal.newton import TOLERANCE, Budget, ExhaustedError, Point, norm

# Newton's method starts hot, where responses are smooth. Whenever the residual is below WARM, the
# temperature falls by the factor COOLING, down to the one asked for.
WARM, COOLING = 1.0, 3.0
SEQUENCE_BYTES = 320  # the least that is held for each sequence of each member


class SaddlePoint(Point):
    """T(z) is the utilities that the responses give."""

    @property
    def image(self) -> Pair:
        return self.earnings

    @staticmethod
    def bytes(sequences: int) -> int:
        return SEQUENCE_BYTES * sequences

    def approach(self, budget: Budget) -> Self:
        least = torch.minimum(*self.temperature)
        floor = least.maximum(norm(self.error))  # of the temperatures, while they are hot
        point = replace(self, utilities=self.image)
        point = replace(point, temperature=tuple(map(floor.maximum, self.temperature)))
        while (hot := floor > least).any():
            point, stuck = point.newton_step(hot & ~(point.residual < TOLERANCE), budget)
            if stuck.any():
                raise ExhaustedError
            if (cool := hot & (point.residual < WARM)).any():
                floor = torch.where(cool, least.maximum(floor / COOLING), floor)
                point = replace(point, temperature=tuple(map(floor.maximum, self.temperature)))
        return point

    def solve(self, right: Pair, slack: Tensor, budget: Budget) -> Pair:
        """Conjugate gradients on the first player's half of (I − BΣ) d = `right`.

        Eliminating d₁ leaves d₀ = b − P(a) for the advantages a of d₀, where P = −B₀Σ₁B₁ flow.
        The map a ↦ a + advantages(P(a)) is symmetric and positive under the weights `reach`.
        """
        first, second = self.responses

        def inner(a: Tensor, b: Tensor) -> Tensor:
            return (first.reach * a * b).sum(-1, keepdim=True)

        step = right[0] + self._utility_change(0, second.advantages(right[1]))
        direction = remainder = first.advantages(step)
        size, carried = inner(remainder, remainder), torch.zeros_like(step)
        while True:
            budget.spend()
            pushed = -self._utility_change(0, second.advantages(self._utility_change(1, direction)))
            # P(remainder) is the residual of the whole system, rarely reached sequences included.
            unsolved = norm([pushed - carried]) > slack * self.temperature[0]
            if not unsolved.any():
                return step, right[1] + self._utility_change(1, first.advantages(step))
            image = direction + first.advantages(pushed)
            length = _ratio(size, inner(direction, image)) * unsolved
            step = step - length * pushed
            # Advantages average to 0 at each infoset. Rounding away from that would never shrink.
            remainder = first.centred(remainder - length * image)
            size, before = inner(remainder, remainder), size
            turn = _ratio(size, before) * unsolved
            direction, carried = remainder + turn * direction, turn * pushed

    def solve_transposed(self, right: Pair, tolerance: float, budget: Budget) -> Pair:
        """(I + ΣB)⁻¹ w = w − Σ (I + BΣ)⁻¹ B w, and flipping one player's sign negates B."""
        first, second = (self.game.payoff.utility(p, right) for p in (0, 1))
        first, second = self.solve((first, -second), tolerance * norm(right), budget)
        changes, responses = (
            (first / self.temperature[0], -second / self.temperature[1]),
            self.responses,
        )
        return pair(lambda p: right[p] - responses[p].flow(responses[p].advantages(changes[p])))

    def _utility_change(self, player: int, advantages: Tensor) -> Tensor:
        """[..., S] the change in `player`'s utilities when the opponent's advantages change so."""
        flow = self.responses[1 - player].flow(advantages)
        return self.game.payoff.utility(player, (flow, flow)) / self.temperature[1 - player]


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return top / (bottom + (bottom == 0))
