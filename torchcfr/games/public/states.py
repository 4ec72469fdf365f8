"""The public states of a game of hands on a public tree: the nodes at which play goes on.

Both players may hold any of their hands at each. How those hands meet, and how the rest of the tree
is cut out, depends on the terminals, so a kind of game says that in its `NodeStates`.
Shapes: H a player's hands, G the opponent's.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import take
from torchcfr._util.precision import plain_modes
from torchcfr.core.game import Game
from torchcfr.core.histories import History
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames import Cut, PublicState, PublicStates


class Place(Protocol):
    """A node of a public tree, with any cards that were dealt on the way."""

    @property
    def line(self) -> History: ...
    @property
    def player(self) -> int | None: ...
    @property
    def parent(self) -> Self | None: ...
    @property
    def children(self) -> Sequence[Self]:
        """The places one step later, without those where no decision is left."""


class NodeState(PublicState):
    """A public state at a `Place`.

    It has a `line`, in a game of cards also a `board`, and in hold'em a `pot` and `stacks`.
    """

    def __init__(self, states: "NodeStates", place: Place) -> None:
        self.states = states
        self.place: Any = place

    history = property(lambda self: self.place.line)
    player = property(lambda self: self.place.player)
    hands = property(lambda self: self.states.hands)
    line = property(lambda self: "/".join(self.history))
    board = property(lambda self: self.place.board_name)
    pot = property(lambda self: self.place.pot)
    stacks = property(lambda self: self.place.stacks)

    @property
    def game(self) -> Game:  # type: ignore[override]
        """The whole game without its symmetry, since play in one subgame tells the suits apart."""
        return self.states.game.without_symmetry()

    @property
    def where(self) -> str:
        return getattr(self.place, "where", None) or super().where

    @property
    def parent(self) -> "NodeState | None":
        return (place := self.place.parent) and NodeState(self.states, place)

    @property
    def children(self) -> list["NodeState"]:
        return [NodeState(self.states, place) for place in self.place.children]

    @cached_property
    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = self.states.paths(self.place, self.game)
        return first[-1], second[-1]

    @plain_modes
    def beliefs(self, policy: Any) -> Pair:
        """[..., H] each player's own reach of each hand, times any weight that the game gave it."""
        return self.beliefs_under(as_policy(self.states.game, policy, widen=True))

    @plain_modes
    def beliefs_under(self, policy: Policy) -> Pair:
        paths, priors = self.states.paths(self.place, policy.game), self.states.priors(self.place)

        def belief(player: int) -> Tensor:
            path = torch.as_tensor(paths[player], device=priors[player].device)
            shares = take(policy.strategies[player], path.ravel()).unflatten(-1, path.shape)
            return reduce(torch.mul, shares.unbind(-2), priors[player])

        return pair(belief)

    @plain_modes
    def meet(self, player: int, opposing: Tensor) -> Tensor:
        return self.states.meet(self.place, player, opposing)

    @plain_modes
    def chance(self) -> Tensor:
        return super().chance() if (known := self.states.chance(self.place)) is None else known

    @plain_modes
    def cut(self, leaves: Sequence[PublicState] = ()) -> Cut:
        return self.states.cut(self, leaves)

    @plain_modes
    def subgame(self, beliefs: Any) -> Game:
        return super().subgame(beliefs) if self.part is None else self.part.with_beliefs(beliefs)

    @cached_property
    def part(self) -> Any:
        return self.states.part(self.place)


class NodeStates(PublicStates):
    """A game's public states. A subclass says how hands meet there, and how a subgame is cut."""

    @property
    @abstractmethod
    def hands(self) -> tuple[Sequence[str], Sequence[str]]: ...

    @abstractmethod
    def paths(self, place: Any, game: Any) -> list[np.ndarray]:
        """[steps, H] each player's sequences in `game` on the way, from the empty one."""

    @abstractmethod
    def priors(self, place: Any) -> Pair:
        """[..., H] the beliefs of players who always play to `place`."""

    @abstractmethod
    def meet(self, place: Any, player: int, opposing: Tensor) -> Tensor: ...

    @abstractmethod
    def cut(self, state: NodeState, leaves: Sequence[Any]) -> Cut: ...

    def chance(self, place: Any) -> Tensor | None:
        """`PublicState.chance`, if the game stores it as a matrix."""
        return None

    def part(self, place: Any) -> Game | None:
        """The subgame as a game of this same kind, if the kind can start anywhere."""
        return None
