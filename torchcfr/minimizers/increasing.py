"""Predictive RM+ whose regrets never shrink in norm (arXiv 2510.04407)."""

from dataclasses import dataclass

from torch import Tensor

from torchcfr.minimizers.base import Hyperparameter, positive, power_law
from torchcfr.minimizers.infoset import Infoset, per
from torchcfr.minimizers.local import LocalMinimizer

NEWTON_STEPS = 7  # enough for float64 with a thousand actions; unlike a sort, they can be compiled


@dataclass(frozen=True, eq=False)
class IRPCFRPlus(LocalMinimizer):
    """R ← [R + r + s]⁺, and play σ ∝ [R + r − c]⁺, with the c that gives this the norm of R.

    Then s ← ⟨r, σ⟩ − c. It is the IR-PRM+ of Zhang, Anagnostides and Sandholm 2025 at each infoset,
    with the last counterfactual values as the prediction.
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
        gaps = per(regret + instant - top, norm)
        lift = _lift_to_unit_norm(gaps)
        weights = positive(gaps + lift)
        expected = (weights * instant).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
        # An infoset without regrets ignores the prediction.
        infoset.shift = (norm > 0) * (expected - top + norm * lift)
        return weights


def _lift_to_unit_norm(gaps: Tensor) -> Tensor:
    """[..., 1] the h with ‖[gaps + h]⁺‖ = 1, where the largest gap is 0.

    That norm is convex in h, so Newton's method falls to the root from h = 1 and never passes it.
    """
    lift = gaps.amax(-1, keepdim=True) + 1
    for _ in range(NEWTON_STEPS):
        above = positive(gaps + lift)
        norm = above.square().sum(-1, keepdim=True).sqrt()
        lift = lift - (norm - 1) * norm / above.sum(-1, keepdim=True)
    return lift
