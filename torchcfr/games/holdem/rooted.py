"""A spot's payoff without its ranges, on the rooted vectors [..., 1326 + S] of a `Cut`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchcfr._util.indexing import sum_into, take
from torchcfr.core.payoffs.base import Payoff, Reaches, opposing
from torchcfr.games.holdem.cards import HANDS
from torchcfr.games.holdem.payoff import HoldemPayoff

FIRST = 1 + len(HANDS)  # where the sequences begin


@dataclass(frozen=True, eq=False)
class RootedPayoff(Payoff):
    spot: HoldemPayoff  # for its tables. Its ranges say only where they are
    chance: Tensor  # [..., 1] of each pair of hands that the board allows

    @classmethod
    def of(cls, spot: HoldemPayoff, chance: Tensor) -> Self:
        return cls(spot.map(lambda _: chance.new_ones(len(HANDS))), chance)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(len(HANDS) + size for size in self.spot.shape)

    @property
    def zero_sum(self) -> bool:  # type: ignore[override]
        return self.spot.zero_sum

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.chance,)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self.of(self.spot, function(self.chance))

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        spot, reach, other = self.spot, opposing(player, reaches), 1 - player
        entering = take(reach, 1 + spot.hands(other))
        tables = spot.tables(other, entering, reach[..., FIRST - 1 :], torch.ones_like(entering))
        values = [spot.table(player, street).settle(rows) for street, rows in enumerate(tables)]
        first, rest = spot.collect(player, values, self.chance)
        return torch.cat([sum_into(FIRST, 1 + spot.hands(player), first), rest], -1)

    def utility_into(self, player: int, reaches: Reaches, out: Tensor) -> None:
        from torchcfr.games.holdem.product import rooted_product  # it loads numba

        rooted_product(self.spot, player, opposing(player, reaches), out)
        out *= self.chance
