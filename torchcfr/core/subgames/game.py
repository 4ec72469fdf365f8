"""A subgame as a game of its own."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch

from torchcfr._util.precision import plain_methods
from torchcfr.core.game import Game
from torchcfr.core.payoffs import ListedPayoff
from torchcfr.core.policy import as_policy
from torchcfr.core.state import Pair
from torchcfr.core.subgames.beliefs import check_beliefs
from torchcfr.core.subgames.cut import Cut
from torchcfr.core.subgames.nested import NestedStates
from torchcfr.core.subgames.payoff import BeliefPayoff, ListedBeliefPayoff
from torchcfr.core.subgames.states import PublicState


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class Subgame(Game):
    """A public state and all that follows it, with the whole game's names, locks and tremble.

    A pair of hands is dealt in proportion to chance's probability times both players' beliefs.
    """

    payoff: BeliefPayoff
    origin: Cut = field(kw_only=True)  # as it was cut, before any `to`, `lock` or `tremble`
    complete: bool = field(default=False, kw_only=True)  # whether that is all of `state.cut()`

    @classmethod
    def of(cls, cut: Cut, beliefs: Pair, complete: bool = False) -> Self:
        """`beliefs` are as `check_beliefs` gives them."""
        state, device = cut.state, cut.payoff.device
        kind = ListedBeliefPayoff if isinstance(cut.payoff, ListedPayoff) else BeliefPayoff
        entries = (torch.zeros(1 + cut.num_hands(p), dtype=torch.int64) for p in (0, 1))
        shape = tuple(treeplex.num_sequences for treeplex in cut.treeplexes)
        indices = cut.rooted_holders, tuple(index.to(device) for index in entries)
        return cls(
            f"{state.game.name} {state.where}",
            tuple(cut.treeplexes),
            kind(cut.payoff, *indices, tuple(beliefs), shape, state.deal()),
            tuple(cut.labels),
            constant_sum=state.game.constant_sum,
            origin=cut,
            complete=complete,
        )

    @property
    def state(self) -> PublicState:
        """The public state of the whole game at which it begins."""
        return self.origin.state

    @property
    def beliefs(self) -> Pair:
        """[..., hands] each player's, scaled to sum to 1."""
        return self.payoff.weights

    def with_beliefs(self, beliefs: Any) -> Self:
        """This subgame with other beliefs: for each player, weights [..., hands] of any scale.

        They may carry a batch and gradients. Nothing of the subgame's size is made.
        """
        rooted = self.payoff.rooted
        beliefs = check_beliefs(self.state, beliefs, rooted, self.payoff.meet)
        return replace(self, payoff=replace(self.payoff, weights=beliefs))

    def hand_values(self, policy: Any, best: bool = False) -> Pair:
        """[..., hands] what each player expects with each hand, under a policy of this subgame.

        With `best`, each instead plays a best response. A hand that meets no other has the value 0.
        """
        cut, strategies, values = self.cut, as_policy(self, policy).strategies, []
        reaches = [cut.spread(p, strategies[p], self.beliefs[p]) for p in (0, 1)]
        for player, other in (0, 1), (1, 0):
            earned = cut.values(player, reaches, None if best else strategies[player])
            met = self.payoff.meet(player, self.beliefs[other])
            values.append((earned + player * self.constant_sum * met) / (met + (met == 0)))
        return tuple(values)

    def public_states(self) -> NestedStates:
        return NestedStates(self)

    @cached_property
    def cut(self) -> Cut:
        origin, rooted = self.origin, self.payoff.rooted
        if rooted is origin.payoff and self.treeplexes == tuple(origin.treeplexes):
            return origin
        return replace(origin, treeplexes=self.treeplexes, payoff=rooted)
