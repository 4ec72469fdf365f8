"""The payoff of a game in which one player follows a model m with a probability p.

Chance decides once, before play, whether the player follows the model or is free, and only that
player is told. The others then face the sequence form p m + (1 − p) y, where y is the free play.
Their part of an equilibrium is the restricted Nash response (Johanson, Zinkevich and Bowling 2007).

Shapes: S the modelled player's sequences, `...` a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.indexing import take
from torchcfr.core.payoffs.base import Payoff, Reaches
from torchcfr.core.payoffs.listed import ListedPayoff, SparsePayoff


@dataclass(frozen=True, eq=False)
class RestrictedPayoff(Payoff):
    """`plain`, with the model mixed into one player's sequence form."""

    plain: Payoff
    player: int
    model: Tensor  # [..., S] in sequence form
    weight: Tensor  # [..., 1] the probability of following it

    shape = property(lambda self: self.plain.shape)
    zero_sum = property(lambda self: self.plain.zero_sum)
    traceable = property(lambda self: self.plain.traceable)
    linear = property(lambda self: self.plain.linear)

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return *self.plain.parameters, self.model, self.weight

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        plain, model, weight = self.plain.map(function), function(self.model), function(self.weight)
        return replace(self, plain=plain, model=model, weight=weight)

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        utility = self.plain.utility(player, self.faced(player, reaches))
        if player != self.player:
            return utility
        return (1 - self.weight) * utility + pad(self._earned(utility), (0, self.shape[player] - 1))

    def utility_into(self, player: int, reaches: Reaches, out: Tensor) -> None:
        self.plain.utility_into(player, self.faced(player, reaches), out)
        if player == self.player:
            earned = self._earned(out)
            out.mul_(1 - self.weight)[..., :1].add_(earned)

    def term_size(self) -> Tensor | float:
        return self.plain.term_size()

    def direct(self) -> Payoff:
        return replace(self, plain=self.plain.direct())

    def mixture(self, free: Tensor) -> Tensor:
        """[..., S] p m + (1 − p) y. The factor y₀ is 1, and keeps the operator linear."""
        return self.weight * free[..., :1] * self.model + (1 - self.weight) * free

    def faced(self, player: int, reaches: Reaches) -> Reaches:
        """`reaches` with the `mixture` in place of the free play, where `player` reads it."""
        if player == self.player and self.linear:
            return reaches
        if isinstance(reaches, Tensor):
            return self.mixture(reaches)
        return [self.mixture(own) if p == self.player else own for p, own in enumerate(reaches)]

    def _earned(self, utility: Tensor) -> Tensor:
        """[..., 1] the model's part of the value. No choice changes it."""
        return self.weight * (self.model * utility).sum(-1, keepdim=True)


class ListedRestrictedPayoff(RestrictedPayoff, ListedPayoff):
    def sparse(self) -> SparsePayoff:
        """Each entry comes twice: for the free play, and at the empty sequence for the model."""
        plain = cast(ListedPayoff, self.plain).sparse()
        ends = [plain.rows, plain.columns]
        followed = self.weight * take(self.model, ends[self.player]) * plain.values
        values = torch.cat(torch.broadcast_tensors((1 - self.weight) * plain.values, followed), -1)
        rows, columns = (torch.cat([end, end * (p != self.player)]) for p, end in enumerate(ends))
        return SparsePayoff(rows, columns, values, self.shape)
