"""Variants of DCFR whose discounts change during a run.

They follow a table that gradient descent can learn, or move linearly (arXiv 2404.09097), or adapt
to the volatility of each infoset's regrets, as a program search found (arXiv 2602.16928).
"""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torchcfr._util.archive import check_version
from torchcfr._util.files import atomic_write
from torchcfr._util.inputs import real_tensor
from torchcfr._util.text import errors_in, parse_json, read_text
from torchcfr.errors import InputError, check_count
from torchcfr.minimizers.base import Hyperparameter, Minimizer, decay, discount, positive
from torchcfr.minimizers.classic import DCFR
from torchcfr.minimizers.infoset import Infoset
from torchcfr.minimizers.local import LocalMinimizer, safe_sqrt
from torchcfr.minimizers.weighted import PCFRPlus

FORMAT, VERSION = "torchcfr schedule", 1

# What examples/learn_schedule.py learned, rounded.
EXPONENTS = (
    (1.00, -2.61, 5.42),
    (3.61, -1.32, 5.51),
    (3.45, -0.17, 4.21),
    (2.96, -2.03, 0.00),
    (2.66, 1.87, 0.00),
)

BOOST = 1.1  # of a positive instantaneous regret
FLOOR, VOLATILE = -20, 2  # the least regret, and the M that counts as wholly volatile; in payoffs


@dataclass(frozen=True, eq=False)
class LearnedDCFR(Minimizer):
    """DCFR whose exponents (α, β, γ) pass linearly through the rows of a table, and then stay.

    exponents: [rows, 3] the table, which may require gradients; by default, a learned one.
    horizon: the iteration of the last row. The rows are evenly spaced from iteration 0.
    file: a table that `save` wrote, in place of `exponents`.
    """

    key = "learned_dcfr"
    exponents: Tensor | Sequence[Sequence[float]] | None = None  # [rows, 3]
    horizon: int | None = None  # by default, the length of the first run
    file: str | os.PathLike[str] | None = None

    rule = DCFR.rule

    def averaging(self, t: Tensor) -> Tensor:
        return decay(t, self._at(t)[2])

    def coefficients(self, t: Tensor) -> tuple[Tensor, Tensor]:
        alpha, beta, _ = self._at(t)
        return discount(t - 1, alpha), discount(t - 1, beta)

    def planned(self, iterations: int) -> Self:
        return self if self.horizon or not iterations else replace(self, horizon=iterations)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the schedule as JSON, for `LearnedDCFR(file=path)` or `algo.file=path`."""
        rows = _table(self.exponents).tolist()
        data = {"format": FORMAT, "version": VERSION, "exponents": rows}
        with atomic_write(path) as file:
            file.write(json.dumps(data).encode() + b"\n")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def __post_init__(self) -> None:
        exponents = self.exponents
        if self.file is not None:
            if exponents is not None:
                raise InputError(f"{self.name} got both a file and exponents. Give one of them.")
            exponents = _read(Path(str(self.file)))
        table = _table(EXPONENTS if exponents is None else exponents)
        settings = {
            "exponents": table if table.requires_grad else tuple(map(tuple, table.tolist())),
            "horizon": None if self.horizon is None else check_count("horizon", self.horizon, 1),
            "file": None,  # so that a saved solution does not depend on it
        }
        for key, value in settings.items():
            object.__setattr__(self, key, value)
        super().__post_init__()

    def _at(self, t: Tensor) -> Sequence[Tensor]:
        """α, β and γ at the iterations `t`."""
        table = torch.as_tensor(self.exponents, dtype=t.dtype, device=t.device)
        last = len(table) - 1
        place = (t * last / check_count("horizon", self.horizon, least=1)).clamp(max=last)
        before, after = table[place.long()], table[place.ceil().long()]
        return (before + (after - before) * place.frac()[..., None]).unbind(-1)


def _table(exponents: Any) -> Tensor:
    table = real_tensor(exponents, "The table of exponents")
    if table.shape[1:] != (3,) or not len(table) or (table[:, 2] < 0).any():
        raise InputError(
            "The table of exponents must have rows (alpha, beta, gamma), with gamma at least 0."
        )
    return table


def _read(path: Path) -> Tensor:
    data = parse_json(path, read_text(path), "Give a file that LearnedDCFR.save wrote.")
    check_version(path, data, FORMAT, VERSION)
    with errors_in(path):
        return _table(data.get("exponents"))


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
    """DCFR in which α rises by 3, β falls by 2 and γ falls by 5 over the horizon.

    alpha, beta, gamma: the first values of `DCFR`'s exponents.
    horizon: the iteration of their last values; by default, the length of the first run.
    """

    key = "hs_dcfr"
    alpha: Hyperparameter = 1.0
    beta: Hyperparameter = -1.0

    def coefficients(self, t: Tensor) -> tuple[Tensor, Tensor]:
        done = self.progress(t)
        return discount(t - 1, self.alpha + 3 * done), discount(t - 1, self.beta - 2 * done)


@dataclass(frozen=True, eq=False)
class HSPCFRPlus(Scheduled, PCFRPlus):
    """PCFR+ in which γ falls by 5 over the horizon.

    gamma: the first value of γ, where the average weighs iteration t by t^γ.
    horizon: the iteration of its last value; by default, the length of the first run.
    """

    key = "hs_pcfr+"


@dataclass(frozen=True, eq=False)
class VADCFR(LocalMinimizer):
    """R ← max(−20, R d + r′), and play ([R d + o r′]⁺)^1.5 (Li et al. 2026).

    With M = max |r| and its moving average e ← 0.9 e + 0.1 M, the volatility is v = min(1, e / 2).
    d = d(t, α − v / 2) where R > 0, and d(t, β − v / 2) elsewhere. r′ is r with its positive part
    times 1.1, and o = (1 − v / 2) / (1 + (t − 1) / 100). The average skips `delay` iterations, and
    then weighs by t^(γ + 1.5 min(1, M / 2)) √(1 + M / 2) / (1 + M^1.5).

    alpha, beta, gamma: α, β and γ, which the volatility then shifts.
    delay: the iterations that the average leaves out.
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
        infoset.weight = growth * (1 + size / VOLATILE).sqrt() / (1 + size * safe_sqrt(size))
        ahead = positive(discounted(infoset.regret) + optimism * (1 - damping) * boosted)
        return ahead * safe_sqrt(ahead)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "delay", check_count("delay", self.delay))
