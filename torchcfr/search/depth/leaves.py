"""The public states at which a game is cut. Shapes: L leaves, H hands, S sequences."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchcfr.core.state import Pair


class Leaves(ABC):
    """How a kind of game goes from sequences to the hands at its leaves, and back."""

    names: Sequence[str]  # [L]
    possible: Pair  # [L, H] whether each hand can be held at each leaf

    @cached_property
    def complete(self) -> bool:
        """Whether every hand is possible at every leaf."""
        return all(not own.is_meta and own.all() for own in self.possible)

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        """As those of a `Payoff`."""
        return ()

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self

    def tremble(self, epsilon: float) -> Self:
        """These leaves, with this tremble in the game below them, if they know that game."""
        return self

    @abstractmethod
    def reach(self, player: int, sequence_form: Tensor) -> Tensor:
        """[..., S] -> [..., L, H] how likely the player is to play each hand to each leaf."""

    @abstractmethod
    def meet(self, player: int, opposing: Tensor) -> Tensor:
        """[..., L, H] the sum of the `opposing` weights that each hand meets, times chance's."""

    @abstractmethod
    def gather(self, player: int, values: Tensor) -> Tensor:
        """[..., L, H] -> [..., S] the transpose of `reach`."""

    def beliefs(self, reaches: Sequence[Tensor]) -> tuple[Pair, Pair]:
        """Each player's `reach` as a distribution over the hands, and its totals [..., L, 1].

        Where a player never comes, it is uniform.
        """
        beliefs, totals = [], []
        for player, possible in enumerate(self.possible):
            reach = self.reach(player, reaches[player])
            totals.append(total := reach.sum(-1, keepdim=True))
            never, possible = (total == 0).to(reach.dtype), possible.to(reach)
            lifted = torch.addcmul(reach, never, possible / possible.sum(-1, keepdim=True))
            beliefs.append(lifted / (total + never))
        batch = torch.broadcast_tensors(*totals)[0].shape[:-1]
        return tuple(own.expand(*batch, -1) for own in beliefs), tuple(totals)
