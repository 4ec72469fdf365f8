"""The variants without prediction, from Table 1 of Xu et al. 2024."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcfr.minimizers.base import Hyperparameter, Minimizer, decay, discount, positive, power_law


@dataclass(frozen=True, eq=False)
class CFR(Minimizer):
    """Regret matching: R ← R + r, and play [R]⁺ (Zinkevich et al. 2007).

    gamma: the average weighs iteration t by t^γ.

    >>> from torchcfr import solve
    >>> solve("kuhn", CFR(), 100).exploitability.item() < 1e-2
    True
    """

    key, discounts = "cfr", False
    gamma: Hyperparameter = 0.0
    averaging = power_law

    def rule(self, regret: Tensor, instant: Tensor) -> tuple[Tensor, Tensor]:
        regret = regret + instant
        return regret, positive(regret)


@dataclass(frozen=True, eq=False)
class CFRPlus(Minimizer):
    """Regret matching⁺: R ← [R + r]⁺, and play R (Tammelin 2014).

    gamma: the average weighs iteration t by t^γ.

    >>> from torchcfr import solve
    >>> solve("kuhn", CFRPlus(), 100).exploitability.item() < 2e-3
    True
    """

    key, discounts = "cfr+", False
    gamma: Hyperparameter = 1.0
    averaging = power_law

    def rule(self, regret: Tensor, instant: Tensor) -> tuple[Tensor, Tensor]:
        regret = positive(regret + instant)
        return regret, regret


@dataclass(frozen=True, eq=False)
class LinearCFR(Minimizer):
    """R ← R + t^α r, kept divided by t^α, and play [R]⁺ (Brown and Sandholm 2019).

    alpha: the regrets weigh iteration t by t^α.
    gamma: the average weighs iteration t by t^γ.

    >>> from torchcfr import solve
    >>> solve("kuhn", LinearCFR(), 100).exploitability.item() < 2e-3
    True
    """

    key = "linear_cfr"
    minimums = {"alpha": 0, "gamma": 0}
    alpha: Hyperparameter = 1.0
    gamma: Hyperparameter = 1.0
    averaging = power_law

    @property
    def discounts(self) -> bool | Tensor:
        return self.alpha != 0

    def coefficients(self, t: Tensor) -> tuple[Tensor]:
        return (decay(t, self.alpha),)

    def rule(self, regret: Tensor, instant: Tensor, keep: Tensor) -> tuple[Tensor, Tensor]:
        regret = regret * keep + instant
        return regret, positive(regret)


@dataclass(frozen=True, eq=False)
class DCFR(Minimizer):
    """R ← R d(t − 1, α if R > 0 else β) + r, and play [R]⁺ (Brown and Sandholm 2019).

    alpha, beta: the exponents e of the discount d(t, e) = t^e / (t^e + 1), for the positive and
        the negative regrets. A larger one forgets less.
    gamma: the average weighs iteration t by t^γ.

    >>> from torchcfr import solve
    >>> solve("kuhn", DCFR(alpha=1.5, beta=0, gamma=2), 100).exploitability.item() < 2e-3
    True
    """

    key = "dcfr"
    minimums = {"alpha": 0, "gamma": 0}
    alpha: Hyperparameter = 1.5
    beta: Hyperparameter = 0.0
    gamma: Hyperparameter = 2.0
    averaging = power_law

    def coefficients(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return discount(t - 1, self.alpha), discount(t - 1, self.beta)

    def rule(
        self, regret: Tensor, instant: Tensor, keep_positive: Tensor, keep_negative: Tensor
    ) -> tuple[Tensor, Tensor]:
        regret = regret * torch.where(regret > 0, keep_positive, keep_negative) + instant
        return regret, positive(regret)
