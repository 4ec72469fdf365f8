"""What every payoff operator offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from torchcfr.errors import common_batch


class Payoff(ABC):
    """The matrix A [..., S0, S1] for which xᵀ A y is the first player's expected utility."""

    shape: tuple[int, int]  # the two players' sequence counts, S0 and S1

    @property
    @abstractmethod
    def parameters(self) -> tuple[Tensor, ...]:
        """The tensors that carry the batch and the gradients, each of shape [..., k]."""

    @abstractmethod
    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """This operator with `function` applied to each parameter, on the results' device."""

    @abstractmethod
    def matvec(self, y: Tensor) -> Tensor:
        """A y: [..., S1] -> [..., S0]."""

    @abstractmethod
    def rmatvec(self, x: Tensor) -> Tensor:
        """Aᵀ x: [..., S0] -> [..., S1]."""

    def direct(self) -> "Payoff":
        """The same products, with parameters from which `map` has nothing to work out again."""
        return self

    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        """This operator with other `parameters`. `map` visits them in their order."""
        remaining = iter(parameters)
        return self.map(lambda _: next(remaining))

    def utility(self, player: int, opponent_reach: Tensor) -> Tensor:
        """What each of `player`'s sequences earns that player without a further move."""
        return self.matvec(opponent_reach) if player == 0 else -self.rmatvec(opponent_reach)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return common_batch({f"input {i}": p.shape[:-1] for i, p in enumerate(self.parameters)})

    @property
    def dtype(self) -> torch.dtype:
        return self.parameters[0].dtype

    @property
    def device(self) -> torch.device:
        return self.parameters[0].device
