"""DCFR and PCFR+ with hyperparameters that move linearly over the run (arXiv 2404.09097)."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchcfr.errors import check_count
from torchcfr.minimizers.base import Hyperparameter, Minimizer, decay, discount
from torchcfr.minimizers.classic import DCFR
from torchcfr.minimizers.weighted import PCFRPlus


@dataclass(frozen=True, eq=False)
class Scheduled(Minimizer):
    """The average's exponent falls from `gamma` by 5 over `horizon` iterations, then stays."""

    minimums = {"gamma": 5}
    gamma: Hyperparameter = 30.0
    horizon: int | None = None  # by default, the length of the first run

    def progress(self, t: Tensor) -> Tensor:
        """t / horizon, at most 1."""
        return (t / check_count("horizon", self.horizon, least=1)).clamp(max=1)

    def averaging(self, t: Tensor) -> Tensor:
        return decay(t, self.gamma - 5 * self.progress(t))

    def planned(self, iterations: int) -> Self:
        return self if self.horizon or not iterations else replace(self, horizon=iterations)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.horizon is not None:
            object.__setattr__(self, "horizon", check_count("horizon", self.horizon, least=1))


@dataclass(frozen=True, eq=False)
class HSDCFR(Scheduled, DCFR):
    """DCFR in which α rises by 3, β falls by 2 and γ falls by 5 over the horizon."""

    key = "hs_dcfr"
    alpha: Hyperparameter = 1.0
    beta: Hyperparameter = -1.0

    def coefficients(self, t: Tensor) -> tuple[Tensor, Tensor]:
        done = self.progress(t)
        return discount(t - 1, self.alpha + 3 * done), discount(t - 1, self.beta - 2 * done)


@dataclass(frozen=True, eq=False)
class HSPCFRPlus(Scheduled, PCFRPlus):
    """PCFR+ in which γ falls by 5 over the horizon."""

    key = "hs_pcfr+"
