"""Volatility-adaptive discounted CFR, which a program search found (arXiv 2602.16928)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcfr.errors import check_count
from torchcfr.minimizers.base import Hyperparameter, decay, positive
from torchcfr.minimizers.infoset import Infoset
from torchcfr.minimizers.local import LocalMinimizer, root

BOOST = 1.1  # of a positive instantaneous regret
FLOOR, VOLATILE = -20, 2  # the least regret, and the M that counts as wholly volatile; in payoffs


@dataclass(frozen=True, eq=False)
class VADCFR(LocalMinimizer):
    """R ← max(−20, R d + r′), and play ([R d + o r′]⁺)^1.5 (Li et al. 2026).

    With M = max |r| and its moving average e ← 0.9 e + 0.1 M, the volatility is v = min(1, e / 2).
    d = d(t, α − v / 2) where R > 0, and d(t, β − v / 2) elsewhere. r′ is r with its positive part
    times 1.1, and o = (1 − v / 2) / (1 + (t − 1) / 100). The average skips `delay` iterations, and
    then weighs by t^(γ + 1.5 min(1, M / 2)) √(1 + M / 2) / (1 + M^1.5).
    """

    key, scale_free = "vad_cfr", False
    per_infoset = ("volatility",)
    alpha: Hyperparameter = 1.5
    beta: Hyperparameter = -0.1
    gamma: Hyperparameter = 2.0
    delay: int = 500

    def averaging(self, t: Tensor) -> Tensor:
        # Until the average begins, it holds the last strategy alone.
        return (t > self.delay + 1) * decay(t, self.gamma)

    def coefficients(self, t: Tensor) -> tuple[Hyperparameter, ...]:
        return t.log(), self.alpha, self.beta, 1 / (1 + (t - 1) / 100)

    def update(
        self, infoset: Infoset, log_t: Tensor, alpha: Tensor, beta: Tensor, optimism: Tensor
    ) -> Tensor:
        size = infoset.instant.abs().amax(-1, keepdim=True)
        infoset.volatility = 0.9 * infoset.volatility + 0.1 * size
        damping = (infoset.volatility / VOLATILE).clamp(max=1) / 2
        keep_positive, keep_negative = (((e - damping) * log_t).sigmoid() for e in (alpha, beta))

        def discounted(regret: Tensor) -> Tensor:
            return regret * torch.where(regret > 0, keep_positive, keep_negative)

        boosted = torch.where(infoset.instant > 0, BOOST * infoset.instant, infoset.instant)
        infoset.regret = (discounted(infoset.regret) + boosted).clamp(min=FLOOR)
        growth = (1.5 * (size / VOLATILE).clamp(max=1) * log_t).exp()
        infoset.weight = growth * (1 + size / VOLATILE).sqrt() / (1 + size * root(size))
        ahead = positive(discounted(infoset.regret) + optimism * (1 - damping) * boosted)
        return ahead * root(ahead)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "delay", check_count("delay", self.delay))
