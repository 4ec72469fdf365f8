"""The payoff of a matrix game."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.core.payoffs.sparse import ListedPayoff, SparsePayoff


@dataclass(frozen=True, eq=False)
class DensePayoff(ListedPayoff):
    matrix: Tensor  # [..., rows, columns], without the two empty sequences, which earn nothing

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return 1 + self.matrix.shape[-2], 1 + self.matrix.shape[-1]

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.matrix.flatten(-2),)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(function(self.parameters[0]).unflatten(-1, self.matrix.shape[-2:]))

    def matvec(self, y: Tensor) -> Tensor:
        return pad((y[..., None, 1:] @ self.matrix.mT).squeeze(-2), (1, 0))

    def rmatvec(self, x: Tensor) -> Tensor:
        return pad((x[..., None, 1:] @ self.matrix).squeeze(-2), (1, 0))

    def sparse(self) -> SparsePayoff:
        rows, columns = (torch.arange(1, size, device=self.device) for size in self.shape)
        entries = rows.repeat_interleave(len(columns)), columns.repeat(len(rows))
        return SparsePayoff(*entries, self.parameters[0], self.shape)
