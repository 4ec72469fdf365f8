"""PCFR+ that trusts its prediction less than what it has observed (arXiv 2503.12770)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcfr.core.state import State
from torchcfr.core.treeplex import Treeplex
from torchcfr.minimizers.base import Extras, Hyperparameter, Minimizer, Row, positive, power_law


@dataclass(frozen=True, eq=False)
class SAPCFRPlus(Minimizer):
    """R ← [R + r]⁺, and play [R + r / (1 + α)]⁺. With α = 0 it is PCFR+."""

    key = "sapcfr+"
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
class APCFRPlus(SAPCFRPlus):
    """SAPCFR+ in which each infoset has its own α: √(Σ ‖Δr‖² / Σ ‖ΔR‖²), at most `alpha`."""

    key = "apcfr+"
    alpha: Hyperparameter = 5.0

    def start(self, state: State) -> State:
        extras = tuple(
            {name: torch.zeros_like(regret) for name in ("instant", "error", "path")}
            for regret in state.regret
        )
        return replace(state, extras=extras)

    def step(
        self, treeplex: Treeplex, regret: Tensor, instant: Tensor, coefficients: Row, extras: Extras
    ) -> tuple[Tensor, Tensor, Extras]:
        error = extras["error"] + treeplex.infoset_sum((instant - extras["instant"]) ** 2)
        path = extras["path"] + treeplex.infoset_sum((positive(regret + instant) - regret) ** 2)
        # Where α is capped, the quotient may be 0/0, which must stay out of the gradient too.
        capped = error >= coefficients[0] ** 2 * path
        ratio = error.masked_fill(capped, 1) / path.masked_fill(capped, 1)
        alpha = torch.where(capped, coefficients[0], ratio.sqrt())
        extras = {"instant": instant, "error": error, "path": path}
        return *self.rule(regret, instant, alpha), extras
