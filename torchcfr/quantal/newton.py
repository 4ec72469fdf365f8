"""A quantal response equilibrium as a fixed point, and Newton's method for it.

The unknown z is the utilities that each player responds to. It must equal T(z), the utilities that
follow from those responses. A subclass of `Point` gives T, solves systems in its Jacobian, and
finds a start from which Newton's method converges to the right fixed point.

Shapes: S a player's sequences, `...` the batch. Numbers for each member have shape [..., 1].
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.state import Pair
from torchcfr.quantal.response import Response

# The residual to aim at by default, and the one to settle for where rounding ends all progress.
TOLERANCE, ROUNDED = 1e-9, 1e-4
# The share of the residual that the linear solve of a Newton step may leave.
FORCING = 0.03
# How often a step is halved before rounding is taken to have ended all progress.
HALVINGS = 30


class ExhaustedError(Exception):
    """The iterations are used up, or no step makes progress."""


class Budget:
    """Counts iterations: passes over the game, with one payoff product for each player."""

    def __init__(self, iterations: int) -> None:
        self.iterations, self.spent = iterations, 0

    def spend(self) -> None:
        if self.spent == self.iterations:
            raise ExhaustedError
        self.spent += 1


@dataclass(frozen=True, eq=False)
class Point(ABC):
    """The responses to `utilities` z [..., S], at each player's `temperature` τ [..., 1]."""

    agent: ClassVar[bool] = False

    game: Game
    temperature: Pair
    utilities: Pair

    @property
    @abstractmethod
    def image(self) -> Pair:
        """T(z), in differentiable torch."""

    @staticmethod
    @abstractmethod
    def bytes(sequences: int) -> int:
        """The least memory that a member of a batch needs."""

    @abstractmethod
    def approach(self, budget: Budget) -> Self:
        """From z = 0, a point near the equilibrium."""

    @abstractmethod
    def solve(self, right: Pair, slack: Tensor, budget: Budget) -> Pair:
        """The d for which (I − ∂T/∂z) d = `right`, to within `slack` [..., 1] in `size`."""

    @abstractmethod
    def solve_transposed(self, right: Pair, tolerance: float, budget: Budget) -> Pair:
        """The d for which (I − ∂T/∂z)ᵀ d = `right`, to within a relative `tolerance`."""

    @cached_property
    def responses(self) -> list[Response]:
        sides = zip(self.game.treeplexes, self.utilities, self.temperature, strict=True)
        return [Response.to(treeplex, z / tau, self.agent) for treeplex, z, tau in sides]

    @property
    def reaches(self) -> Pair:
        return tuple(response.reach for response in self.responses)

    @cached_property
    def earnings(self) -> Pair:
        """[..., S] what each sequence earns against the others' responses."""
        return tuple(self.game.payoff.utility(p, self.reaches) for p in self.game.players)

    @cached_property
    def error(self) -> Pair:
        """T(z) − z."""
        return tuple(map(torch.sub, self.image, self.utilities))

    @cached_property
    def residual(self) -> Tensor:
        """[..., 1] ‖(T(z) − z) / τ‖, which is on the scale of an error in log-probabilities."""
        return self.size(self.error)

    def size(self, utilities: Sequence[Tensor]) -> Tensor:
        """[..., 1] the norm of all players' `utilities`, in units of their temperatures."""
        return norm([z / tau for z, tau in zip(utilities, self.temperature, strict=True)])

    def converged(self, tolerance: float | None, budget: Budget) -> Self:
        """The point nearby whose residual is at most `tolerance`."""
        aim, enough = (TOLERANCE, ROUNDED) if tolerance is None else (tolerance, tolerance)
        point, stopped = self, torch.zeros_like(self.residual, dtype=torch.bool)
        while (running := ~stopped & (point.residual > aim)).any():
            point, stuck = point.newton_step(running, budget)
            stopped |= stuck
        if not (point.residual <= enough).all():
            raise ExhaustedError
        return point

    def newton_step(self, running: Tensor, budget: Budget) -> tuple[Self, Tensor]:
        """A step of each `running` member, halved until it lowers that member's residual.

        Also says which members are stuck, since no step does.
        """
        slack = torch.where(running, FORCING * self.residual, torch.inf)
        step, length = self.solve(self.error, slack, budget), running.to(slack.dtype)
        for _ in range(HALVINGS):
            budget.spend()
            moved = (z + length * d for z, d in zip(self.utilities, step, strict=True))
            trial = replace(self, utilities=tuple(moved))
            if (lower := trial.residual <= (1 - length / 10) * self.residual).all():
                break
            length = torch.where(lower, length, length / 2)
        return trial, ~lower


def norm(parts: Sequence[Tensor]) -> Tensor:
    return torch.linalg.vector_norm(torch.cat(list(parts), -1), dim=-1, keepdim=True)
