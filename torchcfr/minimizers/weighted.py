"""Weighted OMD and optimistic OMD on the orthant: Algorithm 1 of Xu et al. 2024 and its cases.

With the regulariser ½‖·‖², a mirror step is R ← [R + w_t r]⁺ for any step size (their Theorem 1).
We keep R / w_t, which cannot overflow, so each method is a choice of the ratio w_{t−1} / w_t.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcfr.errors import InputError
from torchcfr.minimizers.base import Hyperparameter, Minimizer, decay, discount, positive, power_law

# An exponent p for the weights t^p, a function of t, or the weights of iterations 1, 2, ...
Weights = Hyperparameter | Callable[[Tensor], Tensor] | Sequence[float]


@dataclass(frozen=True, eq=False)
class OMD(Minimizer):
    """R ← mirror(R w_{t−1} / w_t, r), and play R."""

    @abstractmethod
    def keep(self, t: Tensor) -> Hyperparameter:
        """w_{t−1} / w_t."""

    def mirror(self, regret: Tensor, instant: Tensor) -> Tensor:
        """One mirror step from `regret` along `instant`. Override it for another regulariser.

        The regulariser must be separable, since each action is updated by itself.
        """
        return positive(regret + instant)

    def coefficients(self, t: Tensor) -> Sequence[Hyperparameter]:
        return (self.keep(t),)

    def rule(self, regret: Tensor, instant: Tensor, keep: Tensor) -> tuple[Tensor, Tensor]:
        regret = self.mirror(regret * keep, instant)
        return regret, regret


@dataclass(frozen=True, eq=False)
class OptimisticOMD(OMD):
    """R as in `OMD`, and play mirror(R w_t / w_{t+1}, predict(r))."""

    def predict(self, instant: Tensor) -> Tensor:
        """The guess at the next instantaneous regret, given the last one, `instant`."""
        return instant

    def coefficients(self, t: Tensor) -> Sequence[Hyperparameter]:
        return self.keep(t), self.keep(t + 1)

    def rule(  # type: ignore[override]
        self, regret: Tensor, instant: Tensor, keep: Tensor, keep_next: Tensor
    ) -> tuple[Tensor, Tensor]:
        regret = self.mirror(regret * keep, instant)
        return regret, self.mirror(regret * keep_next, self.predict(instant))


@dataclass(frozen=True, eq=False)
class DCFRPlus(OMD):
    """Discounted CFR+: R ← [R d(t − 1, α) + r]⁺, and play R (Xu et al. 2024).

    alpha: the exponent of the discount d(t, α) = t^α / (t^α + 1). A larger one forgets less.
    gamma: the average weighs iteration t by t^γ.

    >>> from torchcfr import solve
    >>> solve("kuhn", DCFRPlus(), 100).exploitability.item() < 5e-3
    True
    """

    key = "dcfr+"
    minimums = {"alpha": 0, "gamma": 0}
    alpha: Hyperparameter = 1.5
    gamma: Hyperparameter = 4.0
    averaging = power_law

    def keep(self, t: Tensor) -> Tensor:
        return discount(t - 1, self.alpha)


@dataclass(frozen=True, eq=False)
class PDCFRPlus(DCFRPlus, OptimisticOMD):
    """Predictive DCFR+: R ← [R d(t − 1, α) + r]⁺, and play [R d(t, α) + r]⁺ (Xu et al. 2024).

    alpha: the exponent of the discount d(t, α) = t^α / (t^α + 1). A larger one forgets less.
    gamma: the average weighs iteration t by t^γ.

    >>> from torchcfr import solve
    >>> solve("kuhn", PDCFRPlus(alpha=2.3, gamma=5), 100).exploitability.item() < 1e-5
    True
    """

    key = "pdcfr+"
    alpha: Hyperparameter = 2.3
    gamma: Hyperparameter = 5.0


@dataclass(frozen=True, eq=False)
class PCFRPlus(OptimisticOMD):
    """Predictive CFR+: R ← [R + r]⁺, and play [R + r]⁺, as in Table 1 of Xu et al. 2024.

    In a tree, the original of Farina et al. 2021 differs: it backs its prediction up through the
    new strategies.

    gamma: the average weighs iteration t by t^γ.

    >>> from torchcfr import solve
    >>> solve("kuhn", PCFRPlus(), 100).exploitability.item() < 1e-4
    True
    """

    key, discounts = "pcfr+", False
    gamma: Hyperparameter = 2.0
    averaging = power_law

    def keep(self, t: Tensor) -> float:
        return 1.0


@dataclass(frozen=True, eq=False)
class WCFRPlus(OMD):
    """Weighted CFR+: R ← [R + w_t r]⁺, play R, and X ← X + τ_t x.

    w, tau: the weights of the regrets and of the average. Each is an exponent of t, a function of
        a tensor t, or a list with a weight for each iteration.

    >>> from torchcfr import solve
    >>> solve("kuhn", WCFRPlus(w=2, tau=lambda t: t**2), 100).exploitability.item() < 1e-2
    True
    """

    key = "wcfr+"
    minimums = {"w": 0, "tau": 0}
    w: Weights = 2.0
    tau: Weights = 2.0

    def keep(self, t: Tensor) -> Tensor:
        return _ratio(self.w, t)

    def averaging(self, t: Tensor) -> Tensor:
        return _ratio(self.tau, t)

    @property
    def discounts(self) -> bool | Tensor:
        if isinstance(self.w, Sequence):
            return len(set(self.w)) > 1
        return callable(self.w) or self.w != 0

    def planned(self, iterations: int) -> "WCFRPlus":
        for key, weights in (("w", self.w), ("tau", self.tau)):
            if _is_list(weights) and len(weights) < iterations:  # type: ignore[arg-type]
                raise InputError(
                    f"{key} lists fewer weights than the {iterations:,} iterations. "
                    "List one for each iteration, or give an exponent or a function of t."
                )
        return self

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("w", "tau"):
            weights = getattr(self, key)
            if _is_list(weights):
                object.__setattr__(self, key, _as_weights(key, weights))
            elif not callable(weights):
                self._check_number(key)


@dataclass(frozen=True, eq=False)
class PWCFRPlus(WCFRPlus, OptimisticOMD):
    """R ← [R + w_t r]⁺, play [R + w_{t+1} r]⁺, and X ← X + τ_t x.

    w, tau: the weights of the regrets and of the average, as in `WCFRPlus`.
    """

    key = "pwcfr+"


def _is_list(weights: object) -> bool:
    return isinstance(weights, Sequence) and not isinstance(weights, str)


def _as_weights(key: str, weights: Sequence[float]) -> tuple[float, ...]:
    if not weights or not all(isinstance(w, int | float) and 0 < w < torch.inf for w in weights):
        raise InputError(f"{key} must list positive, finite numbers, one for each iteration.")
    return tuple(map(float, weights))


def _ratio(weights: Weights, t: Tensor) -> Tensor:
    """The weight of iteration t − 1 over that of t. A list's last weight repeats past its end."""
    if isinstance(weights, Sequence):
        table = t.new_tensor(weights)
        before, now = (table[(s.long() - 1).clamp(0, len(table) - 1)] for s in (t - 1, t))
    elif callable(weights):
        before, now = (weights(s) + torch.zeros_like(t) for s in ((t - 1).clamp(min=1), t))
    else:
        return decay(t, weights)
    # Weights that are not positive give NaN, which the solver reports with the iteration.
    return torch.where((before > 0) & (now > 0), (t > 1) * before / now, torch.nan)
