"""Payoffs given by their entries: a sparse matrix, a matrix game's dense one, or any players'.

The sparse one keeps index and value tensors, not a torch CSR tensor: backward through a CSR product
allocates the dense matrix, and CSR fails under batches, `torch.func` and full-graph compilation.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.indexing import sum_into, take
from torchcfr.core.payoffs.base import Payoff, Reaches, Sources, others


class ListedPayoff(Payoff):
    """An operator that can list the entries of its matrix."""

    @abstractmethod
    def sparse(self) -> "SparsePayoff": ...

    def generic(self) -> "ListedPayoff | None":
        """This operator with random weights, if it has some that change from solve to solve.

        Entries that are equal in it are so under any weights, so one layout serves all solves.
        """
        return None

    def matches(self, other: Payoff, sources: Sources | None, rounding: float) -> bool:
        if not isinstance(other, ListedPayoff):
            return super().matches(other, sources, rounding)
        mine, theirs = (p.map(lambda t: t.detach().cpu().double()).sparse() for p in (self, other))
        rows, columns = mine.rows, mine.columns
        if sources is not None:
            rows, columns = (torch.from_numpy(sources[p])[i] for p, i in enumerate((rows, columns)))
        entries = (rows, theirs.rows), (columns, theirs.columns), (mine.values, theirs.values)
        if all(starmap(torch.equal, entries)):  # as is usual, and it spares a sort
            return True
        rows, columns = torch.cat([rows, theirs.rows]), torch.cat([columns, theirs.columns])
        values = torch.cat([mine.values, -theirs.values], -1)
        # The terminals of one entry may cancel, but their rounding errors do not.
        sizes = torch.cat([payoff.map(torch.abs).values for payoff in (mine, theirs)], -1)
        both = SparsePayoff(rows, columns, torch.stack([values, sizes]), mine.shape)
        gap, size = both.coalesce().values
        return bool((gap.abs() <= size * rounding).all())


@dataclass(frozen=True, eq=False)
class SparsePayoff(ListedPayoff):
    """The matrix of a zero-sum tree, as a list of entries."""

    rows: Tensor  # [entries]
    columns: Tensor  # [entries]
    values: Tensor  # [..., entries]; entries at one position add up
    shape: tuple[int, ...]

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.values,)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        values = function(self.values)
        rows, columns = self.rows.to(values.device), self.columns.to(values.device)
        return replace(self, rows=rows, columns=columns, values=values)

    def sparse(self) -> "SparsePayoff":
        return self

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


@dataclass(frozen=True, eq=False)
class DensePayoff(ListedPayoff):
    """The matrix of a zero-sum game in normal form."""

    matrix: Tensor  # [..., rows, columns], without the two empty sequences, which earn nothing

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return 1 + self.matrix.shape[-2], 1 + self.matrix.shape[-1]

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.matrix.flatten(-2),)

    # A solve asks for these often, and flattening the matrix each time would slow a tiny one.
    dtype = property(lambda self: self.matrix.dtype)
    device = property(lambda self: self.matrix.device)
    batch_shape = property(lambda self: tuple(self.matrix.shape[:-2]))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(function(self.parameters[0]).unflatten(-1, self.matrix.shape[-2:]))

    def matvec(self, y: Tensor) -> Tensor:
        return pad((y[..., None, 1:] @ self.matrix.mT).squeeze(-2), (1, 0))

    def rmatvec(self, x: Tensor) -> Tensor:
        return pad((x[..., None, 1:] @ self.matrix).squeeze(-2), (1, 0))

    def sparse(self) -> SparsePayoff:
        places = np.indices(self.matrix.shape[-2:]).reshape(2, -1) + 1
        rows, columns = (torch.from_numpy(own).to(self.device) for own in places)
        return SparsePayoff(rows, columns, self.parameters[0], self.shape)


@dataclass(frozen=True, eq=False)
class MultilinearPayoff(Payoff):
    """For P players with any sums.

    Each of E entries pays each player its value, times the reach of one sequence of every player.
    """

    sequences: Tensor  # [P, E]
    values: Tensor  # [..., E × P] entry by entry
    shape: tuple[int, ...]

    zero_sum = False

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.values,)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        values = function(self.values)
        return replace(self, sequences=self.sequences.to(values.device), values=values)

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        terms = self.values[..., player :: len(self.shape)]
        if len(self.shape) == 1:  # no other player's reach brings the batch of the strategies
            terms = terms + terms.new_zeros(*reaches[0].shape[:-1], 1)
        for other, reach in others(player, reaches):
            terms = terms * take(reach, self.sequences[other])
        return sum_into(self.shape[player], self.sequences[player], terms)

    def utility_into(self, player: int, reaches: Any, out: Tensor) -> None:
        self._compiled(player, reaches, out)

    @cached_property
    def _compiled(self) -> Callable[[int, Any, Tensor], None]:
        from torchcfr.core.payoffs.multilinear_kernel import Product

        return Product(self.sequences.numpy(), self.values.numpy(force=True), self.shape)
