"""Update rules and their weight schedules."""

from collections.abc import Callable, Hashable
from functools import cache, lru_cache
from typing import Any, TypeVar

from torch import Tensor

from torchcfr._util.transforms import plain_tensors
from torchcfr.errors import InputError, unknown
from torchcfr.minimizers.auto import Auto
from torchcfr.minimizers.base import Hyperparameter, Minimizer, decay, discount, positive
from torchcfr.minimizers.classic import CFR, DCFR, CFRPlus, LinearCFR
from torchcfr.minimizers.discounts import HSDCFR, VADCFR, HSPCFRPlus, LearnedDCFR
from torchcfr.minimizers.egt import EGT
from torchcfr.minimizers.infoset import Infoset
from torchcfr.minimizers.local import LocalMinimizer, project_simplex
from torchcfr.minimizers.mirror import DOMD, MMD, Hedge, RTCFRPlus
from torchcfr.minimizers.predictive import (
    APCFRPlus,
    APDCFRPlus,
    IRPCFRPlus,
    SAPCFRPlus,
    SmoothPRMPlus,
    StablePRMPlus,
)
from torchcfr.minimizers.responses import CFRBR, XFP
from torchcfr.minimizers.weighted import (
    OMD,
    DCFRPlus,
    OptimisticOMD,
    PCFRPlus,
    PDCFRPlus,
    PWCFRPlus,
    WCFRPlus,
)

__all__ = [
    "ALGORITHMS",
    "CFR",
    "CFRBR",
    "DCFR",
    "DOMD",
    "EGT",
    "HSDCFR",
    "MMD",
    "OMD",
    "VADCFR",
    "XFP",
    "APCFRPlus",
    "APDCFRPlus",
    "Auto",
    "CFRPlus",
    "DCFRPlus",
    "HSPCFRPlus",
    "Hedge",
    "Hyperparameter",
    "IRPCFRPlus",
    "Infoset",
    "LearnedDCFR",
    "LinearCFR",
    "LocalMinimizer",
    "Minimizer",
    "OptimisticOMD",
    "PCFRPlus",
    "PDCFRPlus",
    "PWCFRPlus",
    "RTCFRPlus",
    "SAPCFRPlus",
    "SmoothPRMPlus",
    "StablePRMPlus",
    "WCFRPlus",
    "decay",
    "discount",
    "positive",
    "project_simplex",
]

T = TypeVar("T")
PLAIN = {bool, int, float, str, type(None)}

ALGORITHMS: dict[str, type[Minimizer]] = {
    kind.key: kind
    for kind in (
        *(CFR, CFRPlus, LinearCFR, DCFR, DCFRPlus, PCFRPlus, PDCFRPlus, WCFRPlus, PWCFRPlus),
        *(SAPCFRPlus, APCFRPlus, HSDCFR, HSPCFRPlus, StablePRMPlus, SmoothPRMPlus),
        *(APDCFRPlus, IRPCFRPlus, VADCFR),
        *(Hedge, DOMD, MMD, RTCFRPlus, EGT, CFRBR, XFP),
        *(LearnedDCFR, Auto),
    )
}
BUILTIN = tuple(ALGORITHMS.values())  # they are spared the guards against a user's slips
# The methods of `torchcfr.deep`, which are no minimizers.
SAMPLING = (
    *("deep_cfr", "deep_dcfr+", "deep_pdcfr+", "dream", "escher", "deep_mmd", "ppo", "nfsp"),
    *("public_dcfr+", "rebel", "external_mccfr", "outcome_mccfr"),
)


def as_minimizer(algo: str | Minimizer) -> Minimizer:
    """`algo` itself, or the algorithm of that name with its defaults."""
    if isinstance(algo, Minimizer):
        return algo
    if isinstance(algo, type) and issubclass(algo, Minimizer):
        raise InputError(f"algo is a class. Make a minimizer from it: {algo.__name__}().")
    if isinstance(algo, str) and algo in SAMPLING:
        raise InputError(
            f"{algo} learns from sampled episodes. "
            f"Run it with torchcfr.deep.train(game, algo={algo!r})."
        )
    if not isinstance(algo, str) or algo not in ALGORITHMS:
        raise unknown("algorithm", algo, ALGORITHMS)
    kind = ALGORITHMS[algo]  # a user's may have state, which two solves must not share
    return _with_defaults(kind) if kind in BUILTIN else kind()


def tensors_of(algo: Minimizer) -> dict[str, Tensor]:
    """The hyperparameters that are tensors."""
    return {key: value for key, value in algo.hyperparameters.items() if isinstance(value, Tensor)}


def cached_for(algo: Minimizer, key: Hashable, make: Callable[[], T]) -> T:
    """`make()`, which depends only on `algo` and `key`, and would take longer than a small solve.

    It is kept for a built-in minimizer with plain settings. Another's code or tensors may change.
    """
    kind, settings = type(algo), tuple(algo.hyperparameters.values())
    if not (kind in BUILTIN and PLAIN.issuperset(map(type, settings))):
        return make()
    if key not in (kept := _cache(kind, kind.rule, settings)):
        with plain_tensors():
            kept[key] = make()
    return kept[key]


@cache
def _with_defaults(kind: type[Minimizer]) -> Minimizer:
    return kind()


@lru_cache(32)
def _cache(*algo: object) -> dict[Any, Any]:
    return {}
