"""Public states, the subgames that begin at them, and those subgames' own public states.

Shapes: H a player's hands at a public state, G the opponent's. A *hand* is what a player knows
there that is not public. A *belief* [..., H] is the player's own reach of each, without chance.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self, overload

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert, with_float64
from torchcfr._util.indexing import take
from torchcfr._util.inputs import real_tensor, show
from torchcfr._util.precision import plain_methods
from torchcfr._util.transforms import anywhere
from torchcfr.core.game import Game
from torchcfr.core.histories import History, as_history, branch, brief
from torchcfr.core.labels import find_all
from torchcfr.core.payoffs import DensePayoff, ListedPayoff, Payoff
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.scoring import reaches_of
from torchcfr.core.state import Pair
from torchcfr.core.stored import (
    Order,
    describe_game,
    holds_code,
    rebuild_game,
)
from torchcfr.core.subgames.cut import Cut, imposing, inheriting, places
from torchcfr.core.subgames.payoff import BeliefPayoff, ListedBeliefPayoff, WeightedPayoff, meet_by
from torchcfr.errors import InputError, common_batch

# Beliefs whose hands meet more rarely than this are scaled up, or float32 would lose them.
RARE = 1e-12


@plain_methods
class PublicState(ABC):
    """A smallest set of histories that neither player's knowledge cuts across."""

    game: Game

    @property
    @abstractmethod
    def history(self) -> History:
        """The actions that lead to it. In an enumerated game, to the first of its histories."""

    @property
    @abstractmethod
    def player(self) -> int | None:
        """Who moves: 0, 1, -1 for chance, or None if that differs between its histories."""

    @property
    @abstractmethod
    def parent(self) -> "PublicState | None": ...

    @property
    @abstractmethod
    def children(self) -> Sequence["PublicState"]:
        """Those that follow it. A terminal is no public state."""

    @property
    @abstractmethod
    def hands(self) -> tuple[Sequence[str], Sequence[str]]:
        """The names of each player's hands, in the order of that player's beliefs."""

    @property
    @abstractmethod
    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        """[H] for each player, the last sequence of each hand."""

    @abstractmethod
    def meet(self, player: int, opposing: Tensor) -> Tensor:
        """[..., G] -> [..., H]: how likely chance and the `opposing` belief lead to each hand."""

    @abstractmethod
    def cut(self, leaves: Sequence["PublicState"] = ()) -> "Cut":
        """It and all that follows, but for the later states `leaves` and all that follows them."""

    def origins(self, player: int) -> np.ndarray:
        """[H] what each of the player's hands was at `parent`."""
        return np.arange(len(self.hands[player]))

    @property
    def depth(self) -> int:
        """The number of public states before it."""
        depth, state = 0, self.parent
        while state is not None:
            depth, state = depth + 1, state.parent
        return depth

    @property
    def where(self) -> str:
        """For a message."""
        return f"after {brief(self.history)}" if self.history else "at the start"

    def origins_at(self, player: int, earlier: "PublicState") -> np.ndarray:
        """[H] what each of the player's hands was at this or an `earlier` state."""
        state, hands = self, np.arange(len(self.hands[player]))
        while state != earlier:
            if state.parent is None:
                raise InputError(
                    f"The public state {self.where} does not follow that {earlier.where}. Name "
                    "one that does."
                )
            state, hands = state.parent, state.origins(player)[hands]
        return hands

    def chance(self) -> Tensor:
        """[..., H0, H1] the probability that chance deals each pair of hands and plays to here."""
        each = torch.eye(len(self.hands[0]), dtype=self.game.dtype, device=self.game.device)
        return self.meet(1, each[:, *[None] * len(self.game.batch_shape)]).movedim(0, -2)

    def deal(self) -> Payoff:
        """`chance` as an operator [1 + H0, 1 + H1], whose first row and column are empty."""
        return DensePayoff(self.chance())

    def beliefs(self, policy: Any) -> Pair:
        """[..., H] for each player, the probability of playing to here with each hand."""
        reaches = reaches_of(self.game, as_policy(self.game, policy).strategies)
        return tuple(
            take(reach, torch.as_tensor(last, device=reach.device))
            for reach, last in zip(reaches, self.sequences, strict=True)
        )

    def subgame(self, beliefs: Any) -> Game:
        """The game from here on, in which the players hold their hands by `beliefs`."""
        beliefs = check_beliefs(self, beliefs)
        return Subgame.of(self.cut(), beliefs, complete=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PublicState) and self.history == other.history

    def __hash__(self) -> int:
        return hash(self.history)

    def __repr__(self) -> str:
        counts = tuple(map(len, self.hands))
        return f"PublicState({brief(self.history)}, player={self.player}, hands={counts})"


class PublicStates(Sequence[PublicState]):
    """All of a game's, each after its parent. They are made when they are asked for."""

    def __init__(self, game: Game) -> None:
        game.require_zero_sum("A subgame", "Solve the whole game instead.")
        if any(treeplex.ties is not None for treeplex in game.treeplexes):
            raise InputError(
                f"{game.name} has imperfect recall, so a player's reach is no belief and it has no "
                "subgames. Use a form of the game in which players remember their own moves."
            )
        if not game.payoff.linear:
            raise already_cut(game)
        self.game = game

    def find(self, at: Any) -> PublicState:
        """The one that holds an infoset, or a history: a tuple of the names of actions."""
        if isinstance(at, PublicState):
            if not self.game.has_layout_of(at.game):
                raise InputError(
                    f"This is a public state of {at.game.name}, which has other infosets than "
                    f"{self.game.name}. Take it from that game's public_states()."
                )
            return self._after(at.history)
        if isinstance(at, tuple | list) and not find_all(self.game, at):
            return self._after(as_history(tuple(at)))
        player, (infoset,) = self.game.find_infoset(at)
        return self._holding(player, infoset)

    def extended(self, at: Any, policy: Any) -> Policy | None:
        """If `at` ends in an action that the game lacks but could have, `policy` with it.

        That is a policy of a larger game, which never plays the new action.
        """
        return None

    @abstractmethod
    def _state(self, index: int) -> PublicState: ...

    def _holding(self, player: int, infoset: int) -> PublicState:
        raise NotImplementedError

    def _after(self, history: History) -> PublicState:
        """As here if each action leads to a public state of its own."""
        state = self[0]
        for depth in range(len(history)):
            if not (children := state.children):
                raise ended(history)
            state = children[branch([child.history[-1] for child in children], history, depth)]
        return state

    @overload
    def __getitem__(self, index: int) -> PublicState: ...
    @overload
    def __getitem__(self, index: slice) -> list[PublicState]: ...
    def __getitem__(self, index: int | slice) -> PublicState | list[PublicState]:
        chosen = range(len(self))[index]
        return list(map(self._state, chosen)) if isinstance(chosen, range) else self._state(chosen)

    def __repr__(self) -> str:
        return f"PublicStates({self.game.name!r}, count={len(self):,})"


def already_cut(game: Game) -> InputError:
    return InputError(
        f"{game.name} has a depth limit, so its subgames are not its own. Take them from the whole "
        "game."
    )


def ended(history: History) -> InputError:
    return InputError(f"The game is over after {brief(history)}. Leave out the last action.")


def check_beliefs(state: "PublicState", beliefs: Any, payoff: BeliefPayoff | None = None) -> Pair:
    """[..., H] each player's, as the weights of a `BeliefPayoff`: by default, one of the state's.

    They sum to 1, unless their hands meet only rarely.
    """
    like, deal = (
        (state.game.payoff, state.deal()) if payoff is None else (payoff.rooted, payoff.deal)
    )
    if not isinstance(beliefs, tuple | list) or len(beliefs) != 2:
        raise InputError(
            f"beliefs is {show(beliefs)}. Give a pair: for each player, a tensor [..., hands]."
        )
    first, second = (_shares(state, player, beliefs[player]) for player in (0, 1))
    if first.ndim > 1 or second.ndim > 1:
        batches = {"player 0's beliefs": first.shape[:-1], "player 1's": second.shape[:-1]}
        common_batch({"the game": like.batch_shape} | batches)
    exact = partial(convert, device=with_float64(like.device), dtype=torch.float64)
    first, second = exact(first), exact(second)
    met = (first * meet_by(deal.map(exact), 0, second)).sum(-1, keepdim=True).detach()
    if not met.is_meta and anywhere((1 / met).isinf()):
        raise InputError(
            f"The beliefs {state.where} are on hands that never meet there. Give weight to a pair "
            "of hands that chance can deal together."
        )
    scale = torch.where(met < RARE, met.rsqrt(), 1)
    return tuple(convert(scale * own, like.device, like.dtype) for own in (first, second))


def _shares(state: "PublicState", player: int, belief: Any) -> Tensor:
    weights, count = real_tensor(belief, f"Player {player}'s belief"), len(state.hands[player])
    if weights.shape[-1:] != (count,) or not weights.numel():
        raise InputError(
            f"Player {player}'s belief has shape {list(weights.shape)}. Give shape [..., {count}], "
            "with a weight for each of that player's hands in the public state's `hands`."
        )
    # Dividing by the largest first keeps the sum finite.
    least, largest = weights.detach().aminmax(dim=-1, keepdim=True)
    if not weights.is_meta and anywhere((least < 0) | (largest == 0)):
        if anywhere(least < 0):
            raise InputError(f"Player {player}'s belief has a negative weight. Make it 0 or more.")
        raise InputError(
            f"Player {player}'s belief {state.where} is all zero, so that player never plays to "
            "there. Give beliefs with some weight, or a policy that does."
        )
    weights = weights / largest
    return weights / weights.sum(-1, keepdim=True)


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
        indices = cut.rooted_hand_of, tuple(index.to(device) for index in entries)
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

    def public_states(self) -> "NestedStates":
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
        return self.origin.saved_order(player) if self._storable else super().saved_order(player)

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


class NestedStates(PublicStates):
    """A subgame's own: the whole game's, with the subgame's beliefs as part of chance."""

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
        inputs = cut.rooted_hand_of, entries, self._weights(), cut.payoff.shape
        weighted = WeightedPayoff(cut.payoff, *inputs)
        payoff = weighted.listed() if isinstance(cut.payoff, ListedPayoff) else weighted
        return Cut(self, treeplexes, cut.labels, sources, cut.hand_of, payoff)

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
