"""Games in normal form."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchcfr._util.inputs import real_tensor
from torchcfr.core.game import Game
from torchcfr.core.labels import MatrixLabels
from torchcfr.core.payoffs import DensePayoff
from torchcfr.core.tree import distinct
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError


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
    matrix = real_tensor(utility, "The payoff")
    if matrix.ndim < 2 or matrix.numel() == 0:
        raise InputError(
            f"The utility has shape {list(matrix.shape)}. Give shape [..., rows, columns]."
        )
    height, width = matrix.shape[-2:]
    return Game(
        name=str(name),
        treeplexes=(_simplex(height, matrix.device), _simplex(width, matrix.device)),
        payoff=DensePayoff(matrix),
        labels=(_labels("row", rows, height), _labels("column", columns, width)),
    )


def _simplex(actions: int, device: torch.device) -> Treeplex:
    return Treeplex(np.array([[0, actions, 1]]), partial(np.zeros, 1, np.int64), device=device)


def _labels(infoset: str, names: Sequence[str] | None, count: int) -> MatrixLabels:
    if names is not None and len(names) != count:
        raise InputError(f"There are {count} {infoset}s but {len(names)} names. Give one for each.")
    texts = [str(name) for name in (range(count) if names is None else names)]
    return MatrixLabels(infoset, tuple(distinct(texts)))
