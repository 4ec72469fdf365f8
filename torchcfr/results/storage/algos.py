"""Minimizers as data. Code is never saved: a function or a user's class leaves only its name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchcfr.errors import InputError
from torchcfr.minimizers import ALGORITHMS, Minimizer

CODE = "$code"


@dataclass(frozen=True, eq=False)
class SavedMinimizer(Minimizer):
    """Stands in for a minimizer that holds code, in a loaded solution. It cannot iterate."""

    description: Mapping[str, Any] = field(repr=False)

    @property
    def name(self) -> str:
        return self.description["name"]

    @property
    def hyperparameters(self) -> dict[str, Any]:
        return self.description["hyperparameters"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.description["batch"])

    def rule(self, regret: Tensor, instant: Tensor) -> NoReturn:
        raise InputError(
            f"A file cannot hold the code of this {self.name}. To continue, make the minimizer "
            "as you first did, and pass it as algo."
        )


def describe_algo(algo: Minimizer) -> Mapping[str, Any]:
    if isinstance(algo, SavedMinimizer):
        return algo.description
    settings = {key: _plain(value) for key, value in algo.hyperparameters.items()}
    sampled = _has_code(settings) and type(algo).schedule is Minimizer.schedule
    return {
        "name": algo.name,
        "builtin": ALGORITHMS.get(algo.name) is type(algo) and not _has_code(settings),
        "batch": list(algo.batch_shape),
        "hyperparameters": settings,
        "sample": _sample(algo) if sampled else None,
    }


def rebuild_algo(description: Mapping[str, Any]) -> Minimizer:
    settings = {key: _restore(value) for key, value in description["hyperparameters"].items()}
    kind = ALGORITHMS.get(description["name"]) if description["builtin"] else None
    # A later release may have more algorithms and hyperparameters, whose answers are still read.
    if kind is not None and settings.keys() <= kind.__dataclass_fields__.keys():
        return kind(**settings)
    return SavedMinimizer({**description, "hyperparameters": settings})


def map_settings(algo: Minimizer, function: Callable[[Tensor], Tensor]) -> Minimizer:
    """`algo` with `function` of each tensor among its hyperparameters, if they are a batch."""
    if not algo.batch_shape:
        return algo
    settings = algo.hyperparameters
    changed: dict[str, Any] = {k: function(v) for k, v in settings.items() if isinstance(v, Tensor)}
    if not isinstance(algo, SavedMinimizer):
        return replace(algo, **changed)
    batch = list(next(iter(changed.values())).shape)
    update = {"hyperparameters": settings | changed, "batch": batch, "sample": None}
    return SavedMinimizer({**algo.description, **update})


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    return {CODE: getattr(value, "__name__", type(value).__name__)}


def _restore(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value)
    return tuple(map(_restore, value)) if isinstance(value, list) else value


def _has_code(settings: Mapping[str, Any]) -> bool:
    return any(isinstance(value, dict) for value in settings.values())


def _sample(algo: Minimizer) -> list[float]:
    """A few of the coefficients, which tell two functions apart where their names do not."""
    t = torch.tensor([2.0, 3.0, 10.0], dtype=torch.float64).view(-1, *[1] * len(algo.batch_shape))
    t = t.to(
        next((v.device for v in algo.hyperparameters.values() if isinstance(v, Tensor)), "cpu")
    )
    with torch.no_grad():
        return [torch.as_tensor(column).double().mean().item() for column in algo.schedule(t, {})]
