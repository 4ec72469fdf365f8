"""A payoff given by its entries.

It keeps index and value tensors, not a torch CSR tensor: backward through a CSR product allocates
the dense matrix, and CSR fails under batches, `torch.func` and full-graph compilation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchcfr._util.indexing import sum_into, take
from torchcfr.core.payoffs.base import ListedPayoff


@dataclass(frozen=True, eq=False)
class SparsePayoff(ListedPayoff):
    rows: Tensor  # [entries]
    columns: Tensor  # [entries]
    values: Tensor  # [..., entries]; entries at one position add up
    shape: tuple[int, int]

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.values,)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        values = function(self.values)
        rows, columns = self.rows.to(values.device), self.columns.to(values.device)
        return replace(self, rows=rows, columns=columns, values=values)

    def sparse(self) -> "SparsePayoff":
        return self

    def direct(self) -> "SparsePayoff":
        return SparsePayoff(self.rows, self.columns, self.values, self.shape)

    def matvec(self, y: Tensor) -> Tensor:
        return self._product(y, self.columns, self.rows, self.shape[0])

    def rmatvec(self, x: Tensor) -> Tensor:
        return self._product(x, self.rows, self.columns, self.shape[1])

    def coalesce(self) -> Self:
        """The same operator with one entry at each position, sorted by row and then column."""
        positions = self.rows * self.shape[1] + self.columns
        positions, slots = torch.unique(positions, return_inverse=True)
        values = sum_into(len(positions), slots, self.values)
        rows, columns = positions // self.shape[1], positions % self.shape[1]
        return replace(self, rows=rows, columns=columns, values=values)

    def _product(self, vector: Tensor, source: Tensor, target: Tensor, size: int) -> Tensor:
        return sum_into(size, target, self.values * take(vector, source))
