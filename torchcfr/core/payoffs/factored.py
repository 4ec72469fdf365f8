"""A payoff given as A = U diag(u) Vᵀ, which is never multiplied out.

A column stands for terminals that all pay u and are all pairs from a list of sequences for each
player. Lists of m and n sequences take m + n entries here, and m n in a sparse matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert, has_float64
from torchcfr._util.indexing import sum_into, take
from torchcfr._util.inputs import real_tensor
from torchcfr.core.payoffs.base import Payoff, Reaches, opposing
from torchcfr.errors import InputError


class Entries(NamedTuple):
    """One player's factor [S, K]."""

    sequences: Tensor  # [entries]
    columns: Tensor  # [entries]
    values: Tensor  # [entries] in float64, so that a change of precision loses nothing

    def to(self, device: torch.device) -> "Entries":
        values = convert(
            self.values, device, torch.float64 if has_float64(device) else torch.float32
        )
        return Entries(self.sequences.to(device), self.columns.to(device), values)


@dataclass(frozen=True, eq=False)
class FactoredPayoff(Payoff):
    """The payoff A = U diag(u) Vᵀ of a zero-sum game. Make one with `FactoredPayoff.of`."""

    factors: tuple[Entries, Entries]
    weights: Tensor  # [..., K] u
    shape: tuple[int, int]

    @classmethod
    def of(cls, first: Any, weights: Any, second: Any) -> Self:
        """The operator of K terms. Row 0 of U and of V is the empty sequence.

        first, second: U [S0, K] and V [S1, K], as arrays, or sparse matrices of torch or SciPy.
        weights: u [..., K], which alone may carry a batch and gradients.

        >>> payoff = FactoredPayoff.of([[0], [1], [2]], [3], [[0], [1]])
        >>> payoff.matvec(torch.ones(2, dtype=torch.float64)).tolist()
        [0.0, 3.0, 6.0]
        """
        (mine, left), (theirs, right) = _entries("U", first), _entries("V", second)
        weights = real_tensor(weights, "u")
        if not left[1:] == weights.shape[-1:] == right[1:]:
            raise InputError(
                f"U, u and V have the shapes {list(left)}, {list(weights.shape)} and "
                f"{list(right)}. Give each the same last size, the number of terms."
            )
        # `map` moves U and V to the device of u.
        return cls((mine, theirs), weights, (left[0], right[0])).map(lambda tensor: tensor)

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.weights,)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        weights = function(self.weights)
        first, second = (side.to(weights.device) for side in self.factors)
        return replace(self, factors=(first, second), weights=weights)

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        mine, theirs = self.factors[player], self.factors[1 - player]
        terms = theirs.values.to(self.dtype) * take(opposing(player, reaches), theirs.sequences)
        earned = sum_into(self.weights.shape[-1], theirs.columns, terms) * self.weights
        terms = mine.values.to(self.dtype) * take(-earned if player else earned, mine.columns)
        return sum_into(self.shape[player], mine.sequences, terms)

    def term_size(self) -> Tensor:
        zeros = self.weights.new_zeros(self.weights.shape[-1])
        first, second = (
            zeros.scatter_reduce(0, side.columns, side.values.abs().to(self.dtype), "amax")
            for side in self.factors
        )
        return (self.weights.detach().abs() * first * second).amax(-1)


def _entries(name: str, matrix: Any) -> tuple[Entries, tuple[int, ...]]:
    if hasattr(matrix, "tocoo"):
        listed = matrix.tocoo()
        index = torch.tensor(np.stack([listed.row, listed.col]))
        values, shape = listed.data, listed.shape
    else:
        is_sparse = isinstance(matrix, Tensor) and matrix.layout != torch.strided
        matrix = matrix if is_sparse else real_tensor(matrix, name)
        listed = matrix.to_sparse(layout=torch.sparse_coo).coalesce()
        index, values, shape = listed.indices(), listed.values(), tuple(listed.shape)
    values = real_tensor(values, f"The entry of {name}")
    if len(shape) != 2 or values.ndim != 1 or values.requires_grad:
        raise InputError(
            f"{name} must be one matrix [sequences, terms] without a gradient. Put batches and "
            "gradients in u."
        )
    return Entries(index[0].long(), index[1].long(), values), shape
