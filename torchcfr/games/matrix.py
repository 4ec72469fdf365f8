"""Games in normal form."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchcfr._util.inputs import real_tensor
from torchcfr.core.game import Game
from torchcfr.core.histories import History, Terminals, branch, brief
from torchcfr.core.labels import ListedLabels
from torchcfr.core.payoffs import DensePayoff, Payoff, Reaches
from torchcfr.core.tree import distinct
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError


class MatrixGame(Game):
    """Each player has one infoset."""

    kind = "matrix"

    @property
    def num_histories(self) -> int:
        rows, columns = self.payoff.shape
        return 1 + (rows - 1) * columns

    def counterfactual_reach(self, player: int, reaches: Reaches) -> Tensor:
        return torch.ones(1, dtype=self.dtype, device=self.device)

    def to_data(self) -> dict[str, Any]:
        if not isinstance(self.payoff, DensePayoff):
            return super().to_data()
        rows, columns = (labels.actions(0) for labels in self.labels)
        return {"kind": self.kind, "rows": rows, "columns": columns, "utility": self.payoff.matrix}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        utility = torch.from_numpy(data["utility"])
        names = {key: data[key] for key in ("rows", "columns", "name")}
        return matrix_game(utility, **names).to(dtype=utility.dtype)

    def _terminals(self) -> Terminals:
        return MatrixTerminals(self) if type(self.payoff) is DensePayoff else super()._terminals()


class MatrixTerminals(Terminals):
    def __init__(self, game: Game) -> None:
        self.name, self.payoff = game.name, game.payoff
        self.rows, self.columns = (labels.actions(0) for labels in game.labels)
        self.shape = len(self.rows), len(self.columns)
        self.positions = np.arange(len(self.rows) * len(self.columns))

    def histories(self) -> list[History]:
        return list(product(self.rows, self.columns))

    def find(self, history: History) -> int:
        if len(history) != 2:
            raise InputError(f"{brief(history)} names no payoff. Give (row, column).")
        row, column = branch(self.rows, history, 0), branch(self.columns, history, 1)
        return row * len(self.columns) + column

    def replace(self, payoffs: Any, chance: Any) -> Payoff:
        if chance is not None and (not isinstance(chance, Mapping) or chance):
            raise InputError(f"{self.name} is a matrix game, without chance. Replace its payoffs.")
        return self.payoff.with_parameters([self.replace_payoffs(payoffs)])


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
    return MatrixGame(
        name=str(name),
        treeplexes=(_simplex(height, matrix.device), _simplex(width, matrix.device)),
        payoff=DensePayoff(matrix),
        labels=(_labels("row", rows, height), _labels("column", columns, width)),
    )


def _simplex(actions: int, device: torch.device) -> Treeplex:
    return Treeplex(np.array([[0, actions, 1]]), partial(np.zeros, 1, np.int64), device=device)


def _labels(infoset: str, names: Sequence[str] | None, count: int) -> ListedLabels:
    if names is not None and len(names) != count:
        raise InputError(f"There are {count} {infoset}s but {len(names)} names. Give one for each.")
    texts = [str(name) for name in (range(count) if names is None else names)]
    return ListedLabels([infoset], [distinct(texts)])
