"""PCFR+ that trusts its prediction less than what it has observed (arXiv 2503.12770)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcfr.minimizers.base import Hyperparameter, Minimizer, positive, power_law
from torchcfr.minimizers.infoset import Infoset
from torchcfr.minimizers.local import TINY, LocalMinimizer


@dataclass(frozen=True, eq=False)
class SAPCFRPlus(Minimizer):
    """R ← [R + r]⁺, and play [R + r / (1 + α)]⁺. With α = 0 it is PCFR+."""

    key = "sapcfr+"
    minimums = {"alpha": 0, "gamma": 0}
    alpha: Hyperparameter = 2.0
    gamma: Hyperparameter = 2.0
    averaging = power_law

    @property
    def discounts(self) -> bool | Tensor:
        return self.alpha != 0  # then it is PCFR+; the others start as firmly as if they discounted

    def coefficients(self, t: Tensor) -> tuple[Hyperparameter]:
        return (self.alpha,)

    def rule(self, regret: Tensor, instant: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
        regret = positive(regret + instant)
        return regret, positive(regret + instant / (1 + alpha))


@SAPCFRPlus.register
@dataclass(frozen=True, eq=False)
class APCFRPlus(LocalMinimizer):
    """SAPCFR+ in which each infoset has its own α: √(Σ ‖Δr‖² / Σ ‖ΔR‖²), at most `alpha`."""

    key, scale_free = "apcfr+", True
    minimums = SAPCFRPlus.minimums
    per_action, per_infoset = ("last",), ("error", "path")
    alpha: Hyperparameter = 5.0
    gamma: Hyperparameter = 2.0
    averaging, coefficients = power_law, SAPCFRPlus.coefficients
    rule: ClassVar[Any] = SAPCFRPlus.rule
    discounts = SAPCFRPlus.discounts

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
