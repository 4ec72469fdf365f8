"""Methods that play best responses, which spread evenly over the best actions."""

from dataclasses import dataclass, field

from torch import Tensor

from torchcfr.errors import InputError
from torchcfr.minimizers.base import Hyperparameter, positive, power_law
from torchcfr.minimizers.infoset import Infoset
from torchcfr.minimizers.local import LocalMinimizer


def respond(infoset: Infoset, utility: Tensor) -> Tensor:
    """[..., A] the weights of a best response to `utility`."""
    q = utility + infoset.below("best")
    best = q.amax(-1, keepdim=True)
    infoset.pass_up("best", best)
    return q == best


@dataclass(frozen=True, eq=False)
class XFP(LocalMinimizer):
    """Play a best response to the other's average (Heinrich, Lanctot and Silver 2015).

    Products are linear, so the sum of the utilities met is the utility against that average.

    gamma: the average weighs iteration t by t^γ.
    """

    key, scale_free = "xfp", True
    per_action = ("total",)
    gamma: Hyperparameter = 0.0
    alternating: bool = field(default=False, kw_only=True)
    averaging = power_law

    def coefficients(self, t: Tensor) -> tuple[Tensor]:
        return (self.averaging(t),)

    def update(self, infoset: Infoset, keep: Tensor) -> Tensor:
        infoset.total = infoset.total * keep + infoset.utility
        return respond(infoset, infoset.total)


@dataclass(frozen=True, eq=False)
class CFRBR(LocalMinimizer):
    """Each player runs CFR against a best response to its own strategy (Johanson et al. 2012).

    Both first put their strategies aside and respond. Then each learns from the other's response.

    gamma: the average weighs iteration t by t^γ.
    """

    key, stages, discounts, zero_sum_only = "cfr_br", 2, False, True
    per_action, scale_free = ("aside",), True
    gamma: Hyperparameter = 0.0
    alternating: bool = field(default=False, kw_only=True)
    averaging = power_law

    def update(self, infoset: Infoset) -> Tensor:
        if infoset.stage == 0:
            infoset.aside = infoset.strategy
            return respond(infoset, infoset.utility)
        q = infoset.utility + infoset.below("value")
        value = (infoset.aside * q).sum(-1, keepdim=True)
        infoset.pass_up("value", value)
        infoset.regret += q - value
        return positive(infoset.regret)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alternating:
            raise InputError(f"The players of {self.name} respond at once. Drop alternating=true.")
