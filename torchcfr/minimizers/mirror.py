"""Regularised methods: dilated mirror descent, Hedge and reward-transformed CFR+.

A dilated regulariser takes a step at each infoset, whose value is passed up.
q is an action's utility plus what is passed up from below it. A step's `size` is 1 / η. Without
`eta`, each infoset has a size of its own, which follows the q that it has met. That is then its
weight in the regulariser.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcfr.core.state import State
from torchcfr.errors import InputError, check_count, unknown
from torchcfr.minimizers.base import Hyperparameter, positive, power_law
from torchcfr.minimizers.infoset import Infoset, safe_divide
from torchcfr.minimizers.local import (
    TINY,
    LocalMinimizer,
    project_simplex,
    running_scale,
    safe_sqrt,
    spread,
)

# The defaults, in units of an infoset's scale.
DOMD_STEPS = {"euclidean": 1.0, "entropy": 0.5}
MMD_STEP, TEMPERATURE, FIRST_TEMPERATURE = 1.5, 0.03, 1.0  # the last one, if it is annealed
HEDGE_STEP = 2.0
PULL = 0.03  # RTCFR+'s μ
MAGNET_RATE = 0.01
LEAST = 1e-3  # of a first probability
WARM_SCALE = 0.01  # MMD's least scale, as a share of the regrets that a warm start sets
REVIVAL = 0.5  # DOMD's least probability of an action, over its advantage times the step


def first_logits(strategy: Tensor) -> Tensor:
    """Of a warm start. Steps only multiply a probability, so none may begin near 0."""
    return strategy.clamp(min=LEAST).log()


def entropy_step(centre: Tensor, q: Tensor, size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The σ that maximises ⟨σ, q⟩ − size KL(σ ‖ exp(centre)): log σ, σ and the maximum."""
    top = q.amax(-1, keepdim=True)
    logits = centre + (q - top) * safe_divide(1, size)
    total = logits.logsumexp(-1, keepdim=True)
    return logits - total, logits.softmax(-1), top + size * total


def euclidean_step(centre: Tensor, q: Tensor, size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The σ that maximises ⟨σ, q⟩ − size ‖σ − centre‖² / 2: σ twice, and the maximum."""
    point = project_simplex(centre + (q - q.amax(-1, keepdim=True)) * safe_divide(1, size))
    return point, point, (point * q - size / 2 * (point - centre).square()).sum(-1, keepdim=True)


STEPS = {"entropy": entropy_step, "euclidean": euclidean_step}


@dataclass(frozen=True, eq=False)
class DOMD(LocalMinimizer):
    """Step from the centre to a new centre, and play one more step (Lee, Kroer and Luo 2021)."""

    key = "domd"
    minimums = {"eta": TINY, "gamma": 0}
    per_action, per_infoset = ("centre", "previous"), ("error",)
    eta: Hyperparameter | None = None
    regularizer: str = "euclidean"
    gamma: Hyperparameter = 2.0
    averaging = power_law

    @property
    def scale_free(self) -> bool:
        return self.eta is None

    def initial(self, strategy: Tensor) -> dict[str, Tensor]:
        entropy = self.regularizer == "entropy"
        return {"centre": first_logits(strategy) if entropy else strategy}

    def coefficients(self, t: Tensor) -> tuple[Hyperparameter]:
        return (1 / (DOMD_STEPS[self.regularizer] if self.eta is None else self.eta),)

    def update(self, infoset: Infoset, size: Tensor) -> Tensor:
        step, q = STEPS[self.regularizer], infoset.utility + infoset.below("centre")
        if self.eta is None:
            change, infoset.previous = q - infoset.previous, q
            infoset.error += spread(change).square()
            size = size * safe_sqrt(infoset.error)
        if self.eta is None and self.regularizer == "entropy":
            # Otherwise play circles near the edge of the simplex, while the steps shrink.
            advantage = q - (infoset.strategy * q).sum(-1, keepdim=True)
            least = (REVIVAL * safe_divide(advantage, size)).clamp(min=TINY)
            infoset.centre = torch.maximum(infoset.centre, least.log())
        infoset.centre, _, value = step(infoset.centre, q, size)
        infoset.pass_up("centre", value)
        _, strategy, value = step(infoset.centre, infoset.utility + infoset.below("play"), size)
        infoset.pass_up("play", value)
        return strategy

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.regularizer, str) or self.regularizer not in STEPS:
            raise unknown("regularizer", self.regularizer, STEPS)


@dataclass(frozen=True, eq=False)
class MMD(LocalMinimizer):
    """log σ ← (log σ + ητ log ρ + η q) / (1 + ητ), normalised (Sokota et al. 2023).

    The magnet's log ρ starts at 0 and follows log σ at `magnet_rate`. τ is `temperature`, and both
    it and η fall as 1 / t^anneal. Unless `dilated`, q is the action's value given the infoset.
    """

    key, last_iterate = "mmd", True
    minimums = {"eta": TINY, "temperature": 0, "magnet_rate": 0, "anneal": 0, "gamma": 0}
    per_action, per_infoset = ("logits", "magnet"), ("scale",)
    temperature: Hyperparameter | None = None  # by default, in proportion to the scale
    eta: Hyperparameter | None = None
    magnet_rate: Hyperparameter | None = None  # by default 0, given `temperature` or `anneal`
    anneal: Hyperparameter = 0.0
    dilated: bool = True
    gamma: Hyperparameter = 0.0
    averaging = power_law

    @property
    def scale_free(self) -> bool:
        return self.eta is None and self.temperature is None

    def initial(self, strategy: Tensor) -> dict[str, Tensor]:
        return {"logits": first_logits(strategy)}

    def coefficients(self, t: Tensor) -> tuple[Hyperparameter, ...]:
        cooled, steady = (-self.anneal * t.log()).exp(), t.new_ones(()) * (self.anneal == 0)
        eta, tau, rate = (
            MMD_STEP if self.eta is None else self.eta,
            self.temperature,
            self.magnet_rate,
        )
        if rate is None:
            rate = MAGNET_RATE * steady if tau is None else 0
        if tau is None:
            tau = TEMPERATURE * steady + FIRST_TEMPERATURE * (1 - steady)
        return 1 / (eta * cooled), tau * cooled, rate

    def update(self, infoset: Infoset, size: Tensor, tau: Tensor, rate: Tensor) -> Tensor:
        if self.dilated:
            q = infoset.utility + infoset.below("value")
        else:
            q = safe_divide(infoset.values, infoset.counterfactual_reach)
        if self.eta is None:
            # At an equilibrium q has no spread, and the first step would throw a warm start away.
            least = WARM_SCALE * infoset.regret.sum(-1, keepdim=True)
            size = size * torch.maximum(running_scale(infoset, q), least)
        if self.temperature is None:
            tau = tau * running_scale(infoset, q)
        centre = infoset.logits + (infoset.magnet - infoset.logits) * safe_divide(tau, size + tau)
        infoset.logits, strategy, value = entropy_step(centre, q, size + tau)
        infoset.magnet = infoset.magnet + rate * (infoset.logits - infoset.magnet)
        if self.dilated:
            infoset.pass_up("value", value)
        return strategy

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.magnet_rate is not None and (torch.as_tensor(self.magnet_rate) > 1).any():
            raise InputError(f"magnet_rate of {self.name} is a share. Make it at most 1.")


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
        return (HEDGE_STEP if self.eta is None else self.eta,)

    def update(self, infoset: Infoset, eta: Tensor) -> Tensor:
        if self.eta is None:
            infoset.error += (infoset.instant - infoset.prediction).square().sum(-1, keepdim=True)
            eta = safe_divide(eta * infoset.actions.log().sqrt(), safe_sqrt(infoset.error))
        infoset.regret += infoset.instant
        if self.optimistic:
            infoset.prediction = infoset.instant
        logits = infoset.prior + eta * (infoset.regret + infoset.prediction)
        return (logits - logits.amax(-1, keepdim=True)).exp()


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
