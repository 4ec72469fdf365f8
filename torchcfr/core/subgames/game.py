"""A subgame as a game of its own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.precision import plain_methods
from torchcfr.core.game import Game
from torchcfr.core.payoffs import ListedPayoff
from torchcfr.core.policy import as_policy
from torchcfr.core.state import Pair
from torchcfr.core.stored import (
    Order,
    describe_game,
    from_saved,
    holds_code,
    is_treeplex_order,
    rebuild_game,
)
from torchcfr.core.subgames.beliefs import check_beliefs
from torchcfr.core.subgames.cut import Cut, imposing
from torchcfr.core.subgames.nested import NestedStates
from torchcfr.core.subgames.payoff import BeliefPayoff, ListedBeliefPayoff
from torchcfr.core.subgames.states import PublicState


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class Subgame(Game):
    """A public state and all that follows it, with the whole game's names, locks and tremble.

    A pair of hands is dealt in proportion to chance's probability times both players' beliefs.
    """

    kind = "subgame"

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
        return tuple(own / own.sum(-1, keepdim=True) for own in self.payoff.weights)

    def with_beliefs(self, beliefs: Any) -> Self:
        """This subgame with other beliefs: for each player, weights [..., hands] of any scale.

        They may carry a batch and gradients. Nothing of the subgame's size is made.
        """
        return self.with_weights(check_beliefs(self.state, beliefs, self.payoff))

    def with_weights(self, weights: Pair) -> Self:
        """`with_beliefs` for those that `check_beliefs` has given, which stay as they are."""
        weights = tuple(convert(own, self.device, self.dtype) for own in weights)
        return replace(self, payoff=replace(self.payoff, weights=weights))

    def hand_values(self, policy: Any, best: bool = False) -> Pair:
        """[..., hands] what each player expects with each hand, under a policy of this subgame.

        With `best`, each instead plays a best response. A hand that meets no other has the value 0.
        """
        cut, strategies, values = self.cut, as_policy(self, policy).strategies, []
        reaches = [cut.spread(p, strategies[p], self.payoff.weights[p]) for p in (0, 1)]
        for player, other in (0, 1), (1, 0):
            earned = cut.values(player, reaches, None if best else strategies[player])
            met = self.payoff.meet(player, self.payoff.weights[other])
            values.append((earned + player * self.constant_sum * met) / (met + (met == 0)))
        return tuple(values)

    def public_states(self) -> NestedStates:
        return NestedStates(self)

    def constraining(self, whole: Game, sources: Sequence[np.ndarray]) -> Game:
        """`whole` with this game's tremble, and with its locks at the sequences `sources` [S]."""
        treeplexes = tuple(map(imposing, whole.treeplexes, self.treeplexes, sources))
        return whole if treeplexes == whole.treeplexes else replace(whole, treeplexes=treeplexes)

    @property
    def is_as_cut(self) -> bool:
        """Whether its payoffs are still the whole game's."""
        weighted = isinstance(self.payoff, BeliefPayoff)
        return weighted and self.payoff.rooted.has_numbers_of(self.origin.payoff)

    def picked(self, pick: Callable[[Tensor], Tensor]) -> Self:
        game, whole = super().picked(pick), self.state.game
        if not (self.complete and whole.batch_shape):
            return game
        return replace(game, origin=whole.picked(pick).public_states().find(self.state).cut())

    def saved_order(self, player: int) -> Order:
        """That of the whole game."""
        whole = self.state.game
        if not self._storable or is_treeplex_order(order := whole.saved_order(player)):
            return super().saved_order(player)
        size = whole.payoff.shape[player]
        return [from_saved(np.arange(size), order, size)[self.origin.sources[player]].argsort()]

    def to_data(self) -> dict[str, Any]:
        if not self._storable:
            return super().to_data()
        data = {"kind": self.kind, "version": 4, "whole": describe_game(self.state.game)}
        return data | {"history": self.state.history, "beliefs": self.payoff.weights}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        state = rebuild_game(data["whole"]).public_states().find(data["history"])
        weights = tuple(map(torch.from_numpy, data["beliefs"]))
        subgame = Subgame.of(state.cut(), check_beliefs(state, weights), complete=True)
        return subgame.to(dtype=weights[0].dtype).with_weights(weights)

    @cached_property
    def _storable(self) -> bool:
        return self.complete and self.is_as_cut and not holds_code(self.state.game)

    @cached_property
    def cut(self) -> Cut:
        origin, rooted = self.origin, self.payoff.rooted
        if rooted is origin.payoff and self.treeplexes == tuple(origin.treeplexes):
            return origin
        return replace(origin, treeplexes=self.treeplexes, payoff=rooted)
