"""Reward-transformed CFR+, whose last iterate converges."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcfr.errors import check_count
from torchcfr.minimizers.base import Hyperparameter, positive, power_law
from torchcfr.minimizers.infoset import Infoset
from torchcfr.minimizers.local import LocalMinimizer, running_scale

PULL = 0.03  # the default μ, in units of an infoset's scale


@dataclass(frozen=True, eq=False)
class RTCFRPlus(LocalMinimizer):
    """CFR+ on the utilities u − μ (x − x_ref). Every `interval` iterations, x_ref ← x.

    Without `mu`, μ is in proportion to each infoset's scale.
    """

    key, last_iterate, discounts = "rtcfr+", True, False
    minimums = {"mu": 0, "gamma": 0}
    per_action, per_infoset = ("reference",), ("scale", "age")
    mu: Hyperparameter | None = None
    interval: int = 100
    gamma: Hyperparameter = 1.0
    averaging = power_law

    @property
    def scale_free(self) -> bool:
        return self.mu is None

    def coefficients(self, t: Tensor) -> tuple[Hyperparameter, int]:
        return PULL if self.mu is None else self.mu, self.interval

    def update(self, infoset: Infoset, mu: Tensor, interval: Tensor) -> Tensor:
        sequences = infoset.reach * infoset.strategy
        infoset.reference = torch.where(infoset.age == 0, sequences, infoset.reference)
        infoset.age = torch.where(infoset.age + 1 < interval, infoset.age + 1, 0)
        q = infoset.utility + infoset.below("value")
        if self.mu is None:
            mu = mu * running_scale(infoset, q)
        q = q - mu * (sequences - infoset.reference)
        value = (infoset.strategy * q).sum(-1, keepdim=True)
        infoset.pass_up("value", value)
        infoset.regret = positive(infoset.regret + q - value)
        return infoset.regret

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "interval", check_count("interval", self.interval, least=1))
