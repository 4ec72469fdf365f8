"""A sparse payoff that remembers the terminal payoffs and chance probabilities it is made of.

Shapes: T terminals, C chance edges, D draws. A draw is a child of a chance node; draw 0 is the
root, which is certain.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.indexing import sum_into
from torchcfr.core.payoffs.sparse import SparsePayoff


class Wiring(NamedTuple):
    entries: np.ndarray  # [T] the entry of the matrix that each terminal adds to
    last_draws: np.ndarray  # [T] the last draw before each terminal
    earlier_draws: np.ndarray  # [D] the last draw before each draw
    edges: np.ndarray  # [D - 1] the chance edge of each draw after the root


@dataclass(frozen=True, eq=False, kw_only=True)
class TerminalPayoff(SparsePayoff):
    """Its `values` follow from its two parameters. Terminals that pay 0 keep their entries."""

    payoffs: Tensor  # [..., T] in the order of the tree's terminals
    probabilities: Tensor  # [..., C] in the order of the tree's edges
    wiring: Wiring

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self.payoffs, self.probabilities

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self.of(function(self.payoffs), function(self.probabilities))

    def direct(self) -> SparsePayoff:
        return SparsePayoff(self.rows, self.columns, self.values, self.shape)

    def of(self, payoffs: Tensor, probabilities: Tensor) -> Self:
        """The operator of the same tree with other parameters."""
        device = payoffs.device
        entries, last_draws, _, edges = (torch.as_tensor(a, device=device) for a in self.wiring)
        reach = pad(probabilities.index_select(-1, edges), (1, 0), value=1.0)
        # Each round doubles the number of draws that a product covers. There is no division and
        # no logarithm, so a probability of 0 has a gradient like any other.
        earlier = self.wiring.earlier_draws
        while earlier.any():
            reach = reach * reach.index_select(-1, torch.as_tensor(earlier, device=device))
            earlier = earlier[earlier]
        terms = payoffs * reach.index_select(-1, last_draws)
        return replace(
            self,
            rows=self.rows.to(device),
            columns=self.columns.to(device),
            values=sum_into(len(self.rows), entries, terms),
            payoffs=payoffs,
            probabilities=probabilities,
        )
