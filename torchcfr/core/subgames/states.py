"""The public states of a game, and those of its subgames.

Shapes: H a player's hands at a public state, G the opponent's. A *hand* is what a player knows
there that is not public. A *belief* [..., H] is the player's own reach of each, without chance.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.indexing import take
from torchcfr._util.precision import plain_methods
from torchcfr.core.game import Game
from torchcfr.core.histories import History, as_history, branch, brief
from torchcfr.core.labels import find_all
from torchcfr.core.payoffs import DensePayoff, ListedPayoff
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.scoring import reaches_of
from torchcfr.core.state import Pair
from torchcfr.core.subgames.cut import Cut, constrained_as_whole, index_in
from torchcfr.core.subgames.game import Subgame, check_beliefs
from torchcfr.core.subgames.payoff import WeightedPayoff, meet_by
from torchcfr.errors import InputError


@plain_methods
class PublicState(ABC):
    """A smallest set of histories that neither player's knowledge cuts across."""

    game: Game
    count = 1  # how many public states it stands for: see `join`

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

    @classmethod
    def join(cls, states: Sequence["PublicState"]) -> list["PublicState"]:
        """`states`, none of which follows another, in as few as this kind of game can make of them.

        One that stands for several has the hands of each in turn, and their subgames side by side.
        Those are then cut and solved at once. Hands of different states never meet.
        """
        return list(states)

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

    def deal(self) -> ListedPayoff:
        """`chance` as an operator [1 + H0, 1 + H1], whose first row and column are empty."""
        return DensePayoff(self.chance())

    def beliefs(self, policy: Any) -> Pair:
        """[..., H] for each player, the probability of playing to here with each hand."""
        return self.beliefs_under(as_policy(self.game, policy))

    def beliefs_under(self, policy: Policy) -> Pair:
        """`beliefs`, for a policy that `as_policy` has checked."""
        reaches = reaches_of(self.game, policy.strategies)
        return tuple(
            take(reach, torch.as_tensor(last, device=reach.device))
            for reach, last in zip(reaches, self.sequences, strict=True)
        )

    def subgame(self, beliefs: Any) -> Game:
        """The game from here on, in which the players hold their hands by `beliefs`."""
        beliefs = check_beliefs(self, beliefs)
        return Subgame.of(self.cut(), beliefs, complete=self.count == 1)

    def states_of(self, subgame: Subgame) -> "PublicStates":
        """Those of a `subgame` that begins here."""
        return NestedStates(subgame)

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
        """`policy` in a larger game that has the last action of `at`, and never playing that.

        None unless `at` ends in an action that this game lacks, but that its rules allow.
        """
        return None

    @abstractmethod
    def _state(self, index: int) -> PublicState: ...

    def _holding(self, player: int, infoset: int) -> PublicState:
        """The one that holds an infoset."""
        raise InputError(f"{self.game.name} finds no public state by an infoset. Give a history.")

    def _after(self, history: History) -> PublicState:
        """The one that holds a history. The default has a public state after every action."""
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


class NestedStates(PublicStates):
    """A subgame's own: the whole game's, with the subgame's beliefs as part of chance."""

    game: Subgame

    def __init__(self, game: Subgame) -> None:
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
    game: Subgame

    def __init__(self, game: Subgame, outer: PublicState) -> None:
        self.game, self.outer, self.count = game, outer, outer.count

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

    def origins_at(self, player: int, earlier: Any) -> np.ndarray:
        return self.outer.origins_at(player, earlier.outer)

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        return meet_by(self.deal(), player, opposing)

    def deal(self) -> ListedPayoff:
        deal = self.outer.deal().map(self._like_game).sparse()
        first, second = map(take, self._weights(), (deal.rows - 1, deal.columns - 1))
        return replace(deal, values=deal.values * first * second)

    @classmethod
    def join(cls, states: Sequence[Any]) -> list[PublicState]:
        outer = [state.outer for state in states]
        return [NestedState(states[0].game, state) for state in outer[0].join(outer)]

    def cut(self, leaves: Sequence[PublicState] = ()) -> Cut:
        cut = self.outer.cut([leaf.outer for leaf in leaves])  # type: ignore[attr-defined]
        sources = [*map(self._renumbered, (0, 1), cut.sources)]
        treeplexes = [*map(constrained_as_whole, cut.treeplexes, self.game.treeplexes, sources)]
        cut = replace(cut, payoff=cut.payoff.map(self._like_game))
        entries = tuple(torch.arange(1 + len(own), device=self.game.device) for own in self.hands)
        inputs = cut.rooted_hand_of, entries, self._weights(), cut.payoff.shape
        weighted = WeightedPayoff(cut.payoff, *inputs)
        payoff = weighted.listed() if isinstance(cut.payoff, ListedPayoff) else weighted
        return Cut(self, treeplexes, cut.labels, sources, cut.hand_of, payoff)

    def _renumbered(self, player: int, sequences: np.ndarray) -> np.ndarray:
        return index_in(self.game.origin.sources[player], sequences).clip(min=0)

    def _weights(self) -> Pair:
        """[..., H] of each player's hands here."""
        weights, root = self.game.payoff.hand_weights(), self.game.state
        return tuple(own[..., self.outer.origins_at(p, root)] for p, own in enumerate(weights))

    def _like_game(self, tensor: Tensor) -> Tensor:
        """A tensor of the whole game's, moved and detached as the subgame has been."""
        tracked = any(own.requires_grad for own in self.game.payoff.rooted.parameters)
        return convert(tensor if tracked else tensor.detach(), self.game.device, self.game.dtype)
