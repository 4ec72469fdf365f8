"""Games in normal form."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchcfr.errors import InputError
from torchcfr.game import Game
from torchcfr.labels import MatrixLabels
from torchcfr.payoffs import DensePayoff
from torchcfr.tree import distinct
from torchcfr.treeplex import Treeplex


def matrix_game(
    utility: Tensor | ArrayLike,
    *,
    rows: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    name: str = "matrix",
) -> Game:
    """The game in which the row player earns `utility` [..., rows, columns] from the other.

    The two infosets are called "row" and "column". `rows` and `columns` name their actions, which
    are otherwise numbered from 0.
    """
    matrix = _as_matrix(utility)
    height, width = matrix.shape[-2:]
    return Game(
        name=name,
        treeplexes=(_simplex(height, matrix.device), _simplex(width, matrix.device)),
        payoff=DensePayoff(matrix),
        labels=(_labels("row", rows, height), _labels("column", columns, width)),
    )


def _as_matrix(utility: Tensor | ArrayLike) -> Tensor:
    remedy = "Give real numbers of shape [..., rows, columns], with rows of equal length."
    try:
        matrix = utility if isinstance(utility, Tensor) else torch.from_numpy(_as_array(utility))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"The utility is not a matrix of numbers. {remedy}") from None
    if matrix.ndim < 2 or matrix.numel() == 0 or matrix.is_complex():
        kind = f"{matrix.dtype} of shape {list(matrix.shape)}"
        raise InputError(f"The utility is {kind}. {remedy}")
    if not matrix.is_meta and not matrix.isfinite().all():
        position = (~matrix.isfinite()).nonzero()[0].tolist()
        value = matrix[tuple(position)].item()
        raise InputError(f"The payoff at {position} is {value}. Make every payoff a finite number.")
    # A copy, so that a later optimiser step on the user's tensor does not change this game.
    return matrix.to(torch.float64, copy=True)


def _as_array(utility: ArrayLike) -> np.ndarray:
    array = np.array(utility)
    return array if array.dtype.kind == "c" else array.astype(float)


def _simplex(actions: int, device: torch.device) -> Treeplex:
    return Treeplex(np.array([[0, actions, 1]]), partial(np.zeros, 1, np.int64), device=device)


def _labels(infoset: str, names: Sequence[str] | None, count: int) -> MatrixLabels:
    if names is not None and len(names) != count:
        raise InputError(f"There are {count} {infoset}s but {len(names)} names. Give one for each.")
    texts = [str(name) for name in (range(count) if names is None else names)]
    return MatrixLabels(infoset, tuple(distinct(texts)))
