"""DCFR whose exponents follow a table that can be learned by gradient descent, saved and loaded."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torchcfr._util.files import atomic_write
from torchcfr._util.inputs import real_tensor
from torchcfr._util.text import parse_json, read_text
from torchcfr._util.versions import check_version
from torchcfr.errors import InputError, check_count
from torchcfr.minimizers.base import Minimizer, decay, discount
from torchcfr.minimizers.classic import DCFR

FORMAT, VERSION = "torchcfr schedule", 1

# What examples/learn_schedule.py learned, rounded.
EXPONENTS = (
    (1.00, -2.61, 5.42),
    (3.61, -1.32, 5.51),
    (3.45, -0.17, 4.21),
    (2.96, -2.03, 0.00),
    (2.66, 1.87, 0.00),
)


@dataclass(frozen=True, eq=False)
class LearnedDCFR(Minimizer):
    """DCFR in which (α, β, γ) pass linearly through the rows of `exponents`, then stay.

    The rows are evenly spaced from iteration 0 to `horizon`. `file` is one that `save` wrote.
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
    try:
        return _table(data.get("exponents"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
