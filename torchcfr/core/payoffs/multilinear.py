"""The payoff of any number of players, with any sums. Shapes: P players, E entries."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from torch import Tensor

from torchcfr._util.indexing import sum_into, take
from torchcfr.core.payoffs.base import Payoff, Reaches, others


@dataclass(frozen=True, eq=False)
class MultilinearPayoff(Payoff):
    """An entry pays each player its value, times the reach of one sequence of every player."""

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
