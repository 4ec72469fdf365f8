"""PCFR+ that trusts its prediction less than what it has observed (arXiv 2503.12770)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcfr.minimizers.base import Hyperparameter, Minimizer, positive, power_law
from torchcfr.minimizers.infoset import Infoset
from torchcfr.minimizers.local import LocalMinimizer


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
        infoset.error += (instant - infoset.last).square().sum(-1, keepdim=True)
        infoset.path += (positive(regret + instant) - regret).square().sum(-1, keepdim=True)
        # Where α is capped, the quotient may be 0/0, which must stay out of the gradient too.
        capped = infoset.error >= cap**2 * infoset.path
        ratio = infoset.error.masked_fill(capped, 1) / infoset.path.masked_fill(capped, 1)
        infoset.regret, weights = self.rule(regret, instant, torch.where(capped, cap, ratio.sqrt()))
        infoset.last = instant
        return weights
