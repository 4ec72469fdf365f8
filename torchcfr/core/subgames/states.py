"""What a kind of game says of its public states.

Shapes: H a player's hands at a public state, G the opponent's. A *hand* is what a player knows
there that is not public. A *belief* [..., H] is the player's own reach of each, without chance.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import take
from torchcfr._util.precision import plain_methods
from torchcfr.core.game import Game
from torchcfr.core.histories import History, as_history, branch, brief
from torchcfr.core.keys import find_all
from torchcfr.core.payoffs import DensePayoff, Payoff
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.scoring import reaches_of
from torchcfr.core.state import Pair
from torchcfr.core.subgames.beliefs import check_beliefs
from torchcfr.errors import InputError

if TYPE_CHECKING:
    from torchcfr.core.subgames.cut import Cut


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
        from torchcfr.core.subgames.game import Subgame  # which has public states of its own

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
