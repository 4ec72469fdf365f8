"""What a file keeps of an operator whose code it cannot hold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NoReturn, Self

from torch import Tensor

from torchcfr.core.payoffs.base import Payoff, Reaches
from torchcfr.errors import InputError


@dataclass(frozen=True, eq=False)
class SavedPayoff(Payoff):
    """It recognises the operator, and cannot multiply."""

    product: Tensor  # [..., n] the operator's `probe`
    shape: tuple[int, ...]
    zero_sum: bool
    linear: bool = True

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.product,)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, product=function(self.product))

    def probe(self, sources: object = None) -> Tensor:
        return self.product.cpu()

    def utility(self, player: int, reaches: Reaches) -> NoReturn:
        raise InputError(
            "A file cannot hold the code of this game's payoff. Make the game as you first did, "
            "and pass it with the solution: solve(game, solution.algo, start=solution)."
        )
