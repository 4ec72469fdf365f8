"""Later variants of PCFR+, which differ in how far they follow the prediction.

The asymmetric ones trust it less than what they have observed (arXiv 2503.12770). In IR-PCFR+ the
regrets never shrink in norm (arXiv 2510.04407). Stable and smooth PRM+ keep them away from 0, where
play is unstable (Farina et al. 2023).
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcfr._util.transforms import anywhere
from torchcfr.core.state import State
from torchcfr.errors import InputError
from torchcfr.minimizers.base import Hyperparameter, Minimizer, positive, power_law
from torchcfr.minimizers.infoset import Infoset, safe_divide
from torchcfr.minimizers.local import TINY, LocalMinimizer, simplex_threshold

NEWTON_STEPS = 7  # enough for float64 with a thousand actions; unlike a sort, they can be compiled


@dataclass(frozen=True, eq=False)
class SAPCFRPlus(Minimizer):
    """R ← [R + r]⁺, and play [R + r / (1 + α)]⁺. With α = 0 it is PCFR+.

    alpha: α, how far it distrusts the prediction.
    gamma: the average weighs iteration t by t^γ.
    """

    key, discounts = "sapcfr+", False
    minimums = {"alpha": 0, "gamma": 0}
    alpha: Hyperparameter = 2.0
    gamma: Hyperparameter = 2.0
    averaging = power_law

    def coefficients(self, t: Tensor) -> tuple[Hyperparameter]:
        return (self.alpha,)

    def rule(self, regret: Tensor, instant: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
        regret = positive(regret + instant)
        return regret, positive(regret + instant / (1 + alpha))


@dataclass(frozen=True, eq=False)
class APCFRPlus(LocalMinimizer):
    """SAPCFR+ in which each infoset has its own α: √(Σ ‖Δr‖² / Σ ‖ΔR‖²), at most `alpha`.

    alpha: the largest α.
    gamma: the average weighs iteration t by t^γ.
    """

    key, scale_free, discounts = "apcfr+", True, False
    minimums = SAPCFRPlus.minimums
    per_action, per_infoset = ("last",), ("error", "path")
    alpha: Hyperparameter = 5.0
    gamma: Hyperparameter = 2.0
    averaging, coefficients = power_law, SAPCFRPlus.coefficients
    rule: ClassVar[Any] = SAPCFRPlus.rule

    @property
    def kept(self) -> dict[str, str]:
        return super().kept | {"last": "instant"}  # as saved files have it

    def update(self, infoset: Infoset, cap: Tensor) -> Tensor:
        regret, instant = infoset.regret, infoset.instant
        alpha = _learn_alpha(infoset, positive(regret + instant), cap)
        infoset.regret, weights = self.rule(regret, instant, alpha)
        return weights


@dataclass(frozen=True, eq=False)
class APDCFRPlus(LocalMinimizer):
    """R ← [R + w(t) r]⁺, and play [w(t + 1) R + r / (1 + α)]⁺, with the α of APCFR+.

    w(t) = ceiling t^β / (κ + t^β), so early regrets count for little (Meng et al. 2026).

    alpha: the largest α.
    beta, kappa, ceiling: β, κ and the limit of w(t).
    gamma: the average weighs iteration t by t^γ.
    """

    key, scale_free = "apdcfr+", True
    minimums = {"alpha": 0, "beta": 0, "kappa": 0, "ceiling": TINY, "gamma": 0}
    per_action, per_infoset = APCFRPlus.per_action, APCFRPlus.per_infoset
    alpha: Hyperparameter = 9.0
    beta: Hyperparameter = 1.5
    kappa: Hyperparameter = 500.0
    ceiling: Hyperparameter = 20.0
    gamma: Hyperparameter = 2.5
    averaging = power_law

    def coefficients(self, t: Tensor) -> tuple[Hyperparameter, ...]:
        weights = (
            self.ceiling / (1 + self.kappa / (self.beta * s.log()).exp()) for s in (t, t + 1)
        )
        return self.alpha, *weights

    def update(self, infoset: Infoset, cap: Tensor, weight: Tensor, weight_next: Tensor) -> Tensor:
        regret = positive(infoset.regret + weight * infoset.instant)
        alpha = _learn_alpha(infoset, regret, cap)
        infoset.regret = regret
        return positive(weight_next * regret + infoset.instant / (1 + alpha))


def _learn_alpha(infoset: Infoset, regret: Tensor, cap: Tensor) -> Tensor:
    """[..., 1] min(cap, √(Σ ‖Δr‖² / Σ ‖ΔR‖²)), with the step to this new `regret` in the sums."""
    infoset.error += (infoset.instant - infoset.last).square().sum(-1, keepdim=True)
    infoset.path += (regret - infoset.regret).square().sum(-1, keepdim=True)
    infoset.last = infoset.instant
    # Where α is capped, the quotient may be 0/0, which must stay out of the gradient too.
    capped = infoset.error >= cap**2 * infoset.path
    ratio = infoset.error.masked_fill(capped, 1) / infoset.path.masked_fill(capped, 1)
    return torch.where(capped, cap, ratio.sqrt())


@dataclass(frozen=True, eq=False)
class IRPCFRPlus(LocalMinimizer):
    """R ← [R + r + s]⁺, and play σ ∝ [R + r − c]⁺, with the c that gives this the norm of R.

    Then s ← ⟨r, σ⟩ − c. It is the IR-PRM+ of Zhang, Anagnostides and Sandholm 2025 at each infoset,
    with the last counterfactual values as the prediction.

    gamma: the average weighs iteration t by t^γ.
    """

    key, scale_free, discounts = "ir_pcfr+", True, False
    per_infoset = ("shift",)
    gamma: Hyperparameter = 2.0
    averaging = power_law

    def update(self, infoset: Infoset) -> Tensor:
        instant = infoset.instant
        infoset.regret = regret = positive(infoset.regret + instant + infoset.shift)
        norm = regret.norm(dim=-1, keepdim=True)
        top = (regret + instant).amax(-1, keepdim=True)
        gaps = safe_divide(regret + instant - top, norm)
        # An only action needs no search, and kernels then leave it out.
        lift = torch.where(infoset.actions > 1, _lift_to_unit_norm(gaps), 1)
        weights = positive(gaps + lift)
        expected = (weights * instant).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
        # An infoset without regrets ignores the prediction.
        infoset.shift = (norm > 0) * (expected - top + norm * lift)
        return weights


def _lift_to_unit_norm(gaps: Tensor) -> Tensor:
    """[..., 1] the h with ‖[gaps + h]⁺‖ = 1, where the largest gap is 0.

    That norm is convex in h, so Newton's method falls to the root from h = 1 and never passes it.
    """
    lift: Any = 1
    for _ in range(NEWTON_STEPS):
        above = positive(gaps + lift)
        squares, total = above.square().sum(-1, keepdim=True), above.sum(-1, keepdim=True)
        lift = lift - (squares - squares.sqrt()) * (1 / total)  # root and division overlap
    return lift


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
        if anywhere(torch.as_tensor(self.eta <= 0)):
            raise InputError(f"eta of {self.name} is a step size. Make it greater than 0.")


@dataclass(frozen=True, eq=False)
class StablePRMPlus(SteppedPRMPlus):
    """PRM+ from R = 1. An infoset with no regret above 1 restarts there, without a prediction.

    eta: the step size η in R + η r, in units of 1 / payoff.
    gamma: the average weighs iteration t by t^γ.
    """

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
    """PRM+ that projects onto {R ≥ 0, ΣR ≥ 1} in place of [·]⁺, from the projection of 0.

    eta: the step size η in R + η r, in units of 1 / payoff.
    gamma: the average weighs iteration t by t^γ.
    """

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
