"""The agent model (McKelvey and Palfrey 1998): each infoset responds as a player of its own.

An agent knows that play has come to its infoset. So it weighs each action's counterfactual value
divided by the counterfactual reach, the probability that chance and the others play there.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf, pi
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.indexing import take
from torchcfr.core.game import Game
from torchcfr.core.payoffs import Payoff, Reaches
from torchcfr.core.state import Pair
from torchcfr.errors import InputError
from torchcfr.quantal.branch import BranchPoint
from torchcfr.quantal.newton import Budget

# A belief needs a reach above LEAST_REACH, with a relative error below NOISE. A trial step may go
# further, and then takes a reach to be at least UNDERFLOW.
LEAST_REACH, NOISE, UNDERFLOW = 1e-250, 1e-6, 1e-290


@dataclass(frozen=True, eq=False)
class AgentPoint(BranchPoint):
    """T(z) is the advantage of each action, given that play is at its infoset."""

    agent = True

    # [..., N] where chance or a lock keeps play away. Without a belief, an agent is uniform.
    excluded: Tensor = field(default_factory=lambda: torch.tensor(False))

    @cached_property
    def image(self) -> Pair:
        reach = (
            self._infoset_reach(self.reaches).clamp(min=UNDERFLOW).masked_fill(self.excluded, inf)
        )
        return tuple(map(torch.div, self.advantages, reach.split(self.game.payoff.shape, -1)))

    def approach(self, budget: Budget) -> Self:
        return BranchPoint.approach(replace(self, excluded=~self._has_belief()), budget)

    def check(self) -> None:
        if not (self._has_belief() | self.excluded).all():
            raise InputError(
                f"At this temperature, play comes to an infoset of {self.game.name} too rarely for "
                "float64 to give its agent a belief. Raise the temperature, or use agent=False."
            )

    def _has_belief(self) -> Tensor:
        """[..., N] whether the counterfactual reach is neither underflow nor rounding error.

        Hold'em subtracts the hands that share a card, which may be all that matter. To see the
        error, the reach is found again in other units.
        """
        reach = self._infoset_reach(self.reaches)
        again = self._infoset_reach(tuple(own / pi for own in self.reaches))
        again = again * pi ** (len(self.reaches) - 1)
        return (reach > LEAST_REACH) & ((again - reach).abs() < NOISE * reach)

    def _infoset_reach(self, reaches: Pair) -> Tensor:
        """[..., N] the counterfactual reach of each sequence's infoset."""
        found = []
        for player, treeplex in enumerate(self.game.treeplexes):
            if (reach := self.game.counterfactual_reach(player, reaches)) is None:
                raise InputError(
                    f"The agent model needs beliefs, and the payoff of {self.game.name} has no "
                    "terminal_reach to give them. Use agent=False."
                )
            owners = torch.as_tensor(treeplex.owners, device=reach.device)
            # The empty sequence has no infoset. It gets a reach of 0, and so is excluded.
            found.append(take(pad(reach, (0, 1)), owners).expand_as(reaches[player]))
        return torch.cat(found, -1)


def with_beliefs(game: Game) -> Game:
    """`game`, with a `counterfactual_reach` that has its batch and its gradients to chance."""
    if game.tree is None:
        return game
    ones = game.replace(payoffs=torch.ones_like(game.terminal_payoffs()))
    payoff = _WithTerminalReach(game.payoff.direct(), ones.payoff.direct())
    return Game(game.name, game.treeplexes, payoff, game.labels, _checked=True)


@dataclass(frozen=True, eq=False)
class _WithTerminalReach(Payoff):
    """An operator, with a `terminal_reach` from a copy of it in which every terminal pays 1."""

    paid: Payoff
    ones: Payoff  # of the same tree, where each terminal pays 1

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.paid.shape

    @property
    def zero_sum(self) -> bool:  # type: ignore[override]
        return self.paid.zero_sum

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return *self.paid.parameters, *self.ones.parameters

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, paid=self.paid.map(function), ones=self.ones.map(function))

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        return self.paid.utility(player, reaches)

    def terminal_reach(self, player: int, reaches: Reaches) -> Tensor:
        paid = self.ones.utility(player, reaches)
        return -paid if player and self.ones.zero_sum else paid
