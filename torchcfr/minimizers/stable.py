"""Predictive RM+ that keeps its regrets away from 0, where it is unstable (Farina et al. 2023)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcfr.core.state import State
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError
from torchcfr.minimizers.base import Extras, Hyperparameter, Minimizer, Row, positive, power_law


@dataclass(frozen=True, eq=False)
class SteppedPRMPlus(Minimizer):
    """R ← [R + η r]⁺, and play [R + η r]⁺. The step size η is in units of 1 / payoff."""

    eta: Hyperparameter = 1.0
    gamma: Hyperparameter = 2.0
    averaging = power_law

    def coefficients(self, t: Tensor) -> tuple[Hyperparameter]:
        return (self.eta,)

    def rule(self, regret: Tensor, instant: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        regret = positive(regret + eta * instant)
        return regret, positive(regret + eta * instant)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not torch.as_tensor(self.eta > 0).all():
            raise InputError(f"eta of {self.name} is a step size. Make it greater than 0.")


@dataclass(frozen=True, eq=False)
class StablePRMPlus(SteppedPRMPlus):
    """Starts at R = 1. An infoset with no entry above 1 goes back there, without a prediction."""

    key = "stable_prm+"

    def start(self, state: State) -> State:
        # A warm start has regrets already.
        return state if state.t else replace(state, regret=tuple(r + 1 for r in state.regret))

    def step(
        self, treeplex: Treeplex, regret: Tensor, instant: Tensor, coefficients: Row, extras: Extras
    ) -> tuple[Tensor, Tensor, Extras]:
        regret, weights = self.rule(regret, instant, *coefficients)
        low = treeplex.infoset_sum(positive(regret - 1)) == 0
        return regret.masked_fill(low, 1), weights.masked_fill(low, 1), extras


@dataclass(frozen=True, eq=False)
class SmoothPRMPlus(SteppedPRMPlus):
    """Projects onto {R ≥ 0, ΣR ≥ 1} in place of [·]⁺, and starts at the projection of 0."""

    key = "smooth_prm+"

    def start(self, state: State) -> State:
        regret = tuple(map(torch.clone, state.strategy))
        return state if state.t else replace(state, regret=regret)

    def step(
        self, treeplex: Treeplex, regret: Tensor, instant: Tensor, coefficients: Row, extras: Extras
    ) -> tuple[Tensor, Tensor, Extras]:
        move = coefficients[0] * instant
        regret = _project(treeplex, regret + move)
        return regret, _project(treeplex, regret + move), extras


def _project(treeplex: Treeplex, point: Tensor) -> Tensor:
    """The nearest point with no negative entry that sums to at least 1 at each infoset."""
    # Michelot's search for the simplex's threshold: each pass drops an action, or has found it.
    support = torch.ones_like(point)
    for _ in range(int(treeplex.action_counts.max(initial=1))):
        threshold = (treeplex.infoset_sum(point * support) - 1) / treeplex.infoset_sum(support)
        threshold = threshold.clamp(max=0)
        support = (point >= threshold).to(point.dtype)
    return positive(point - threshold)
