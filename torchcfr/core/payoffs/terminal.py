"""A payoff that remembers the terminal payoffs and chance probabilities it is made of.

Shapes: T terminals, C chance edges, D draws. A draw is a child of a chance node; draw 0 is the
root, which is certain.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.indexing import sum_into
from torchcfr.core.payoffs.base import Payoff
from torchcfr.core.payoffs.multilinear import MultilinearPayoff
from torchcfr.core.payoffs.sparse import SparsePayoff


class Wiring(NamedTuple):
    last_draws: np.ndarray  # [T] the last draw before each terminal
    earlier_draws: np.ndarray  # [D] the last draw before each draw
    edges: np.ndarray  # [D - 1] the chance edge of each draw after the root

    def chance(self, probabilities: Tensor) -> Tensor:
        """[..., C] -> [..., T] the probability that chance plays toward each terminal."""
        index = partial(torch.as_tensor, device=probabilities.device)
        reach = pad(probabilities.index_select(-1, index(self.edges)), (1, 0), value=1.0)
        # Each round doubles the number of draws that a product covers. There is no division and
        # no logarithm, so a probability of 0 has a gradient like any other.
        earlier = self.earlier_draws
        while earlier.any():
            reach = reach * reach.index_select(-1, index(earlier))
            earlier = earlier[earlier]
        return reach.index_select(-1, index(self.last_draws))


@dataclass(frozen=True, eq=False, kw_only=True)
class ByTerminal(Payoff):
    """Its `values` follow from its two parameters. Terminals that pay 0 keep their entries."""

    # [..., T] in the order of the tree's terminals; [..., T × players] unless it is zero-sum
    payoffs: Tensor
    probabilities: Tensor  # [..., C] in the order of the tree's edges
    wiring: Wiring

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self.payoffs, self.probabilities

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self.of(function(self.payoffs), function(self.probabilities))

    @abstractmethod
    def of(self, payoffs: Tensor, probabilities: Tensor) -> Self:
        """The operator of the same tree with other parameters."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TerminalPayoff(ByTerminal, SparsePayoff):
    entries: np.ndarray  # [T] the entry of the matrix that each terminal adds to

    def direct(self) -> SparsePayoff:
        return SparsePayoff(self.rows, self.columns, self.values, self.shape)

    def of(self, payoffs: Tensor, probabilities: Tensor) -> Self:
        device, terms = payoffs.device, payoffs * self.wiring.chance(probabilities)
        return replace(
            self,
            rows=self.rows.to(device),
            columns=self.columns.to(device),
            values=sum_into(len(self.rows), torch.as_tensor(self.entries, device=device), terms),
            payoffs=payoffs,
            probabilities=probabilities,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralTerminalPayoff(ByTerminal, MultilinearPayoff):
    """It has an entry for each terminal."""

    def direct(self) -> Payoff:
        return MultilinearPayoff(self.sequences, self.values, self.shape)

    def of(self, payoffs: Tensor, probabilities: Tensor) -> Self:
        chance = self.wiring.chance(probabilities).repeat_interleave(len(self.shape), -1)
        inputs: Any = {"payoffs": payoffs, "probabilities": probabilities}
        sequences = self.sequences.to(payoffs.device)
        return replace(self, sequences=sequences, values=payoffs * chance, **inputs)
