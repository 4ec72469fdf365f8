"""Hold'em's public states: the nodes of the betting on each board, while a decision can follow.

Each player's hands are all 1,326, in the order of `HANDS`. A belief is a range: it includes the
weight that the spot gave the hand.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import take
from torchcfr._util.precision import plain_methods
from torchcfr._util.transforms import anywhere
from torchcfr.core.histories import History
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames import Cut, PublicState, PublicStates
from torchcfr.errors import InputError
from torchcfr.games.holdem.betting import BettingNode
from torchcfr.games.holdem.cards import CARDS, DECK, HANDS, PLAYERS, parse_cards, unblocked
from torchcfr.games.holdem.places import Place, steps_of
from torchcfr.games.holdem.ranges import read_beliefs
from torchcfr.games.public.ranked import RootedPayoff

if TYPE_CHECKING:
    from torchcfr.games.holdem.game import Holdem


@plain_methods
class HoldemState(PublicState):
    """It also has the `line`, `board`, `pot` and `stacks` of a `Node`."""

    hands = HANDS, HANDS

    def __init__(self, game: "Holdem", place: Place) -> None:
        self._stored, self._place = game, place
        self.line, self.board = "/".join(place.line), place.board_name
        self.pot, self.stacks = place.pot, place.stacks

    @property
    def game(self) -> "Holdem":  # type: ignore[override]
        """Play in one subgame tells the suits apart."""
        return self._stored.without_symmetry()

    @property
    def history(self) -> History:
        return self._place.line

    @property
    def where(self) -> str:
        return self._place.where

    @property
    def player(self) -> int:
        return self._place.node.player if self._place.node.kind == "decision" else -1

    @property
    def parent(self) -> "HoldemState | None":
        if self._place.node.parent is None:
            return None
        return HoldemState(self._stored, Place.at(self._place.tree, self.history[:-1]))

    @property
    def children(self) -> list["HoldemState"]:
        places = map(self._place.follow, self._place.node.actions or self._place.next_cards)
        return [HoldemState(self._stored, place) for place in places if not place.node.is_over]

    @cached_property
    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = (_taken(self.game, self.history, player)[-1] for player in (0, 1))
        return first, second

    def beliefs(self, policy: Any) -> Pair:
        """[..., 1326] each range, scaled to a largest weight of 1, times its player's reach."""
        policy = as_policy(self._stored, policy, widen=True)

        def belief(player: int) -> Tensor:
            strategy, weights = policy.strategies[player], self._ranges[player]
            for sequences in _taken(policy.game, self.history, player)[1:]:
                weights = weights * take(
                    strategy, torch.as_tensor(sequences, device=weights.device)
                )
            batch = torch.broadcast_shapes(weights.shape[:-1], strategy.shape[:-1])
            return (weights * self._held[player]).expand(*batch, -1)

        return pair(belief)

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        met = DECK.met(opposing * self._held[1 - player])
        return met * self._held[player] * self._chance

    def subgame(self, beliefs: Any) -> "Holdem":
        beliefs = read_beliefs(beliefs)
        for who, belief in zip(PLAYERS, beliefs, strict=True):
            if anywhere((belief == 0).all(-1)):
                raise InputError(
                    f"The belief of {who} {self.where} is all zero, so that player never plays to "
                    "there. Give beliefs with some weight, or a policy that does."
                )
        return self._part.with_weights(beliefs)

    def cut(self, leaves: Sequence[PublicState] = ()) -> Cut:
        if leaves:
            raise InputError("Hold'em is cut alike on all boards. Use torchcfr.cut on a subgame.")
        part, whole = self._part, self.game.arrangement
        sources = [whole.representatives(part.arrangement, p) for p in (0, 1)]
        hands = [part.payoff.layout.sequence_hands(player) for player in (0, 1)]
        payoff = RootedPayoff.of(part.payoff, self._chance)
        return Cut(self, part.treeplexes, part.labels, sources, hands, payoff)

    @cached_property
    def _part(self) -> "Holdem":
        return self._stored.after(self._place)

    @cached_property
    def _held(self) -> Pair:
        """[1326] the hands that each player can have here."""
        allowed, stored = unblocked(self._place.cards), self._place.tree.layout.stored
        return pair(lambda p: torch.as_tensor(stored[p] & allowed, device=self._stored.device))

    @property
    def _ranges(self) -> Pair:
        """[..., 1326] the spot's own, with a largest weight of 1."""
        payoff = self._stored.payoff
        masks = (torch.as_tensor(own, device=payoff.device) for own in payoff.layout.stored)
        ranges = [weights * mask for weights, mask in zip(payoff.ranges, masks, strict=True)]
        return tuple(weights / weights.detach().amax(-1, keepdim=True) for weights in ranges)

    @property
    def _chance(self) -> Tensor:
        """[..., 1] that of a pair of hands of weight 1 in `_ranges`, and of the cards so far."""
        first, second = self._ranges
        return 1 / (self._place.deals * (first * DECK.met(second)).sum(-1, keepdim=True))


@plain_methods
class HoldemStates(PublicStates):
    """Street by street, then board by board, then through the betting depth first."""

    game: "Holdem"

    def __init__(self, game: "Holdem") -> None:
        """A raked spot has subgames too."""
        self.game, self._root = game, Place.root(game.arrangement)
        self._nodes = [[n for n in nodes if not n.is_over] for nodes in game.arrangement.nodes]
        boards = game.payoff.layout.num_deals
        self._counts = [len(nodes) * boards(k, hands=0) for k, nodes in enumerate(self._nodes)]

    def __len__(self) -> int:
        return sum(self._counts)

    def find(self, at: Any) -> HoldemState:
        """The one after a line, or that of an infoset: a hand and then a line."""
        place = Place.at(self._root.tree, self._line(at))
        if place.node.is_over:
            raise InputError(f"No decision is left {place.where}. Give a shorter line.")
        return HoldemState(self.game, place)

    def extended(self, at: Any, policy: Any) -> Policy | None:
        """If the line `at` ends in a size that the tree lacks: the blueprint, in a game with it.

        That game starts where the last card was dealt, since the size is new on that board alone.
        """
        *before, last = self._line(at) or [""]
        if last == "%":
            raise InputError(f"The line {at!r} ends in a share of the pot. Give the size in chips.")
        tree = self._root.tree
        if len(before) < len(tree.spot.line):
            return None
        place = Place.at(tree, before)
        if (action := place.new_size(last)) is None:
            return None
        policy = as_policy(self.game, policy, widen=True)
        dealt = [number for number, step in enumerate(place.line, 1) if step in CARDS]
        start = self.find(place.line[: max([len(tree.spot.line), *dealt])])
        return start.subgame(start.beliefs(policy)).with_size(policy, place.line, action)

    def on_all_boards(self, node: BettingNode) -> list[HoldemState]:
        level = self._root.tree.level(node)
        first, nodes = sum(self._counts[:level]), self._nodes[level]
        return self[first + nodes.index(node) : first + self._counts[level] : len(nodes)]  # type: ignore[return-value]

    def _line(self, at: Any) -> list[str]:
        if isinstance(at, PublicState):
            return list(at.history)
        if isinstance(at, tuple) and len(at) == 2 and isinstance(at[0], int):
            at = at[1]  # a player and an infoset
        if (steps := steps_of(at)) and _is_hand(steps[0]):
            place = Place.at(self._root.tree, steps[1:])
            if not any(labels.find("/".join(steps)) for labels in self.game.labels):
                raise InputError(
                    f"No player acts with {steps[0]} {place.where}. Give the line alone, or a hand "
                    "of the acting player's that the board allows."
                )
            return steps[1:]
        return steps

    def _state(self, index: int) -> HoldemState:
        level = int(np.searchsorted(np.cumsum(self._counts), index, side="right"))
        board, number = divmod(index - sum(self._counts[:level]), len(self._nodes[level]))
        deck = [card for card in range(len(CARDS)) if card not in self._root.cards]
        draws = np.unravel_index(board, [len(deck) - k for k in range(level)]) if level else ()
        cards = iter([CARDS[deck.pop(draw)] for draw in draws])
        line = [step.action or next(cards) for step in self._nodes[level][number].path()]
        return HoldemState(self.game, self._root.follow(line))


def _taken(game: Any, line: History, player: int) -> list[np.ndarray]:
    """[1326] each hand's sequences on the way, from the empty one; 0 for a hand not held."""
    place, taken = Place.root(game.arrangement), [np.zeros(len(HANDS), np.int64)]
    for step in line[len(place.line) :]:
        if place.node.acts(player):
            hands, columns = place.columns()
            taken.append(np.zeros_like(taken[0]))
            taken[-1][hands] = place.tree.first_sequence(place.node, step) + columns
        place = place.follow(step)
    return taken


def _is_hand(text: str) -> bool:
    try:
        return len(parse_cards(text)) == 2
    except InputError:
        return False
