"""Predictive RM+ that keeps its regrets away from 0, where it is unstable (Farina et al. 2023)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcfr._util.transforms import lasting, members
from torchcfr.core.state import State
from torchcfr.errors import InputError
from torchcfr.minimizers.base import Hyperparameter, positive, power_law
from torchcfr.minimizers.infoset import Infoset
from torchcfr.minimizers.local import LocalMinimizer, simplex_threshold


@dataclass(frozen=True, eq=False)
class SteppedPRMPlus(LocalMinimizer):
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
        above = torch.as_tensor(self.eta > 0)
        with lasting():
            valid = bool(members(above).all())
        if not valid:
            raise InputError(f"eta of {self.name} is a step size. Make it greater than 0.")


@dataclass(frozen=True, eq=False)
class StablePRMPlus(SteppedPRMPlus):
    """Starts at R = 1. An infoset with no entry above 1 goes back there, without a prediction."""

    key = "stable_prm+"

    def start(self, state: State) -> State:
        # A warm start has regrets already.
        return state if state.t else replace(state, regret=tuple(r + 1 for r in state.regret))

    def update(self, infoset: Infoset, eta: Tensor) -> Tensor:
        regret, weights = self.rule(infoset.regret, infoset.instant, eta)
        low = regret.amax(-1, keepdim=True) <= 1
        infoset.regret = regret.masked_fill(low, 1)
        return weights.masked_fill(low, 1)


@dataclass(frozen=True, eq=False)
class SmoothPRMPlus(SteppedPRMPlus):
    """Projects onto {R ≥ 0, ΣR ≥ 1} in place of [·]⁺, and starts at the projection of 0."""

    key = "smooth_prm+"

    def start(self, state: State) -> State:
        regret = tuple(map(torch.clone, state.strategy))
        return state if state.t else replace(state, regret=regret)

    def update(self, infoset: Infoset, eta: Tensor) -> Tensor:
        infoset.regret = _project(infoset.regret + eta * infoset.instant)
        return _project(infoset.regret + eta * infoset.instant)


def _project(point: Tensor) -> Tensor:
    """The nearest point with no negative entry that sums to at least 1."""
    return positive(point - simplex_threshold(point).clamp(max=0))
