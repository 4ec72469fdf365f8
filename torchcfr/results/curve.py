"""How a solve converged.

A solution keeps its curve among its `figures`, as "curve/<field>" [..., N]. So it is saved, picked
from a batch and guarded against lost gradients as the other figures are.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.display import data_frame
from torchcfr._util.precision import plain_methods
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

PREFIX = "curve/"


class NoCurveError(InputError, AttributeError):
    """As an `AttributeError`, it lets `hasattr` and debuggers pass."""


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """The figures of a solve at N iterations. `...` is the shape of the batch.

    A member of a batch that has met its target repeats its last point.
    """

    iteration: Tensor  # [..., N]
    seconds: Tensor  # [..., N] of the whole batch
    exploitability: Tensor  # [..., N]
    value: Tensor  # [..., N] the first player's
    current_exploitability: Tensor | None = None  # [..., N] of the last iterate, in a small game

    def __len__(self) -> int:
        return self.iteration.shape[-1]

    def to_pandas(self) -> "DataFrame":
        """A row for each point. In a batch, a first column has the index of the "member"."""
        return data_frame(
            ({"member": index[0] if len(index) == 1 else index} if index else {}) | point
            for index, points in members(self).items()
            for point in points
        )

    def __repr__(self) -> str:
        batch = list(self.iteration.shape[:-1])
        end = f"{len(self)} points to iteration {int(self.iteration.max()):,}"
        return f"Curve({end}{f', batch={batch}' * bool(batch)})"


def columns_of(figures: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The fields of the curve among a solution's `figures`; none if it has no curve."""
    return {k.removeprefix(PREFIX): v for k, v in figures.items() if k.startswith(PREFIX)}


def as_figures(columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {PREFIX + key: column for key, column in columns.items()}


def without_repeats(figures: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """`figures` without the points of the curve at which all members were at rest."""
    if not (columns := columns_of(figures)):
        return dict(figures)
    moved = _moved(columns["iteration"])
    moved = moved.reshape(-1, moved.shape[-1]).any(0)
    return {**figures, **as_figures({key: column[..., moved] for key, column in columns.items()})}


def members(curve: Curve) -> dict[tuple[int, ...], list[dict[str, Any]]]:
    """The index of each member of the batch -> its points, as plain numbers."""
    columns = {k: v.numpy(force=True) for k, v in vars(curve).items() if v is not None}
    moved = _moved(curve.iteration).numpy(force=True)
    return {
        index: [
            {key: column[index][place].item() for key, column in columns.items()}
            for place in np.flatnonzero(moved[index])
        ]
        for index in np.ndindex(moved.shape[:-1])
    }


def _moved(iteration: Tensor) -> Tensor:
    return iteration.diff(prepend=torch.full_like(iteration[..., :1], -1)) > 0
