"""CFR with exponential weights in place of regret matching."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchcfr.core.state import State
from torchcfr.minimizers.base import Hyperparameter, power_law
from torchcfr.minimizers.infoset import Infoset, per
from torchcfr.minimizers.local import LocalMinimizer, root
from torchcfr.minimizers.mirror import first_logits

STEP = 2.0


@dataclass(frozen=True, eq=False)
class Hedge(LocalMinimizer):
    """R ← R + r, and play softmax(η R), or optimistically softmax(η (R + r)).

    Without `eta`, η = 2 √(log |A| / Σ ‖r − m‖²), where m is the prediction that r met, or 0.
    The weights are multiplied by those of the first strategy, which a warm start sets.
    """

    key = "hedge"
    minimums = {"eta": 0, "gamma": 0}
    per_action, per_infoset = ("prediction", "prior"), ("error",)
    eta: Hyperparameter | None = None
    optimistic: bool = False
    gamma: Hyperparameter = 1.0
    averaging = power_law

    @property
    def scale_free(self) -> bool:
        return self.eta is None

    def initial(self, strategy: Tensor) -> dict[str, Tensor]:
        return {"prior": first_logits(strategy)}

    def start(self, state: State) -> State:
        if state.t:  # a warm start, whose regrets play its policy only under regret matching
            state = replace(state, regret=tuple(regret * 0 for regret in state.regret))
        return super().start(state)

    def coefficients(self, t: Tensor) -> tuple[Hyperparameter]:
        return (STEP if self.eta is None else self.eta,)

    def update(self, infoset: Infoset, eta: Tensor) -> Tensor:
        if self.eta is None:
            infoset.error += (infoset.instant - infoset.prediction).square().sum(-1, keepdim=True)
            eta = per(eta * infoset.actions.log().sqrt(), root(infoset.error))
        infoset.regret += infoset.instant
        if self.optimistic:
            infoset.prediction = infoset.instant
        logits = infoset.prior + eta * (infoset.regret + infoset.prediction)
        return (logits - logits.amax(-1, keepdim=True)).exp()
