"""A subgame's own public states: the whole game's, with the subgame's beliefs as part of chance."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr.core.histories import History
from torchcfr.core.payoffs import ListedPayoff
from torchcfr.core.state import Pair
from torchcfr.core.subgames.cut import Cut, inheriting, places
from torchcfr.core.subgames.payoff import WeightedPayoff, meet_by
from torchcfr.core.subgames.states import PublicState, PublicStates
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from torchcfr.core.subgames.game import Subgame


class NestedStates(PublicStates):
    game: "Subgame"

    def __init__(self, game: "Subgame") -> None:
        super().__init__(game)
        self._whole = game.state.game.public_states()
        if not (game.complete and game.is_as_cut):
            raise InputError(
                f"The payoff of {game.name} is no longer that of the whole game, so no subgame can "
                "be cut from it. Cut it from the whole game."
            )

    def __len__(self) -> int:
        return len(self._all)

    @cached_property
    def _all(self) -> list[PublicState]:
        states = [self._state(0)]
        for state in states:
            states += state.children
        return states

    def _state(self, index: int) -> PublicState:
        return self._all[index] if index else NestedState(self.game, self.game.state)

    def _holding(self, player: int, infoset: int) -> PublicState:
        name = self.game.labels[player].name(infoset)
        return NestedState(self.game, self._whole.find((player, name)))

    def _after(self, history: History) -> PublicState:
        outer = self._whole.find(history)
        outer.origins_at(0, self.game.state)  # which refuses one outside the subgame
        return NestedState(self.game, outer)


class NestedState(PublicState):
    game: "Subgame"

    def __init__(self, game: "Subgame", outer: PublicState) -> None:
        self.game, self.outer = game, outer

    @property
    def history(self) -> History:
        return self.outer.history

    @property
    def player(self) -> int | None:
        return self.outer.player

    @property
    def hands(self) -> tuple[Sequence[str], Sequence[str]]:
        return self.outer.hands

    @property
    def parent(self) -> PublicState | None:
        parent = None if self.outer == self.game.state else self.outer.parent
        return parent and NestedState(self.game, parent)

    @property
    def children(self) -> list[PublicState]:
        return [NestedState(self.game, child) for child in self.outer.children]

    @property
    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = map(self._renumbered, (0, 1), self.outer.sequences)
        return first, second

    def origins(self, player: int) -> np.ndarray:
        return self.outer.origins(player)

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        weights, deal = self._weights(), self.outer.deal().map(self._adopted)
        return weights[player] * meet_by(deal, player, opposing * weights[1 - player])

    def cut(self, leaves: Sequence[PublicState] = ()) -> Cut:
        cut = self.outer.cut([leaf.outer for leaf in leaves])  # type: ignore[attr-defined]
        sources = [*map(self._renumbered, (0, 1), cut.sources)]
        treeplexes = [*map(inheriting, cut.treeplexes, self.game.treeplexes, sources)]
        cut = replace(cut, payoff=cut.payoff.map(self._adopted))
        entries = tuple(torch.arange(1 + len(own), device=self.game.device) for own in self.hands)
        inputs = cut.rooted_holders, entries, self._weights(), cut.payoff.shape
        weighted = WeightedPayoff(cut.payoff, *inputs)
        payoff = weighted.listed() if isinstance(cut.payoff, ListedPayoff) else weighted
        return Cut(self, treeplexes, cut.labels, sources, cut.holders, payoff)

    def _renumbered(self, player: int, sequences: np.ndarray) -> np.ndarray:
        return places(self.game.origin.sources[player], sequences).clip(min=0)

    def _weights(self) -> Pair:
        """[..., H] of each player's hands here."""
        weights, root = self.game.payoff.hand_weights(), self.game.state
        return tuple(own[..., self.outer.origins_at(p, root)] for p, own in enumerate(weights))

    def _adopted(self, tensor: Tensor) -> Tensor:
        """One of the whole game's, after the subgame's `to` and `detach`."""
        tracked = any(own.requires_grad for own in self.game.payoff.rooted.parameters)
        return convert(tensor if tracked else tensor.detach(), self.game.device, self.game.dtype)
