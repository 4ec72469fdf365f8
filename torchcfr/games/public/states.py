"""The public states of games of hands on a public tree. Each is a node at which play goes on.

There are two kinds, as there are of terminals. Where payoffs are matrices, as in Liar's Dice and
`public_game`, chance is a matrix too, and a subgame takes some rows of the whole game's layout. In
a game of cards, chance follows from the deck, and a subgame is built anew, since the whole game
stores only one of the boards that differ by their suits.

In a game of cards, each player's hands are all N of the deck's. A belief is a range: it includes
the weight that the game gave the hand.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import take
from torchcfr._util.precision import plain_methods
from torchcfr.core.histories import History
from torchcfr.core.policy import as_policy
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames import Cut, PartLabels, PublicState, PublicStates, restrict
from torchcfr.core.subgames.cut import constrained_as_whole, index_in
from torchcfr.core.tree import CHANCE
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError
from torchcfr.games.public.betting import PublicNode
from torchcfr.games.public.layout import Side
from torchcfr.games.public.matrices import MatrixLayout, first_sequences
from torchcfr.games.public.places import CardPlace
from torchcfr.games.public.ranked import RootedPayoff

if TYPE_CHECKING:
    from torchcfr.games.public.card_game import CardGame
    from torchcfr.games.public.game import PublicGame


class MatrixStates(PublicStates):
    game: "PublicGame"

    def __len__(self) -> int:
        return len(self.game.public_tree.inner)

    def _state(self, index: int) -> PublicState:
        return MatrixState(self.game, int(self.game.public_tree.inner[index]))

    def _holding(self, player: int, infoset: int) -> PublicState:
        tree = self.game.public_tree
        return MatrixState(self.game, tree.node_of(player, infoset // tree.layout.hands[player]))


class MatrixState(PublicState):
    """An inner node of the public tree. Every hand is there."""

    game: "PublicGame"

    def __init__(self, game: "PublicGame", node: int) -> None:
        self.game, self.tree, self.node = game, game.public_tree, node

    @cached_property
    def history(self) -> History:
        return self.tree.history(self.node)

    @property
    def player(self) -> int | None:
        return self.tree.player(self.node)

    @property
    def parent(self) -> PublicState | None:
        return MatrixState(self.game, self.tree.parent(self.node)) if self.node else None

    @property
    def children(self) -> list[PublicState]:
        nodes = self.tree.children(self.node)
        return [
            MatrixState(self.game, node) for node in nodes if self.tree.player(node) is not None
        ]

    @property
    def hands(self) -> tuple[Sequence[str], Sequence[str]]:
        first, second = self.game.labels
        return first.hands, second.hands

    @cached_property
    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = (
            _sequences(np.array([self.tree.row(player, self.node)]), hands)
            for player, hands in enumerate(self.tree.layout.hands)
        )
        return first, second

    def chance(self) -> Tensor:
        tables, counts = self._weights
        weights = self.game.payoff.tables[1][..., tables, :, :]
        return (weights * weights.new_tensor(counts)[:, None, None]).sum(-3)

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        chance = self.chance()
        return (opposing[..., None, :] @ (chance if player else chance.mT))[..., 0, :]

    def cut(self, leaves: Sequence[PublicState] = ()) -> Cut:
        game, layout = self.game, self.tree.layout
        stops = [leaf.node for leaf in leaves]  # type: ignore[attr-defined]
        decisions, terminals = self.tree.below(self.node, stops)
        matrices = np.searchsorted(layout.starts, terminals, side="right") - 1
        # A layout wants the matrices with fewer terminals first.
        used, groups, counts = np.unique(matrices, return_inverse=True, return_counts=True)
        terminals = terminals[np.lexsort((matrices, counts[groups]))]
        order = counts.argsort(kind="stable")
        table = np.append(0, counts[order].cumsum()), layout.factors[:, used[order]]

        sides, rooted, labels, sources, hands = [], [], [], [], []
        for player, names in enumerate(game.labels):
            side = layout.side(player)
            public = Treeplex(side.blocks, partial(np.asarray, side.parents))
            public, kept, rows = restrict(public, decisions[player])
            parents, last = public.find_parents(), index_in(rows, side.terminals[terminals]).clip(0)
            sides.append(Side.of(side.width, public.blocks, parents, last))
            # In a rooted vector, each hand first has a decision of one action.
            blocks = np.vstack([[0, 1, 1], public.blocks + np.array([1, 0, 0])])
            rooted.append(Side.of(side.width, blocks, np.append(0, 1 + parents), 1 + last))
            sources.append(np.append(0, _sequences(rows[1:], side.width)))
            hands.append(np.append(0, np.tile(np.arange(side.width), len(rows) - 1)))
            labels.append(replace(names, public=PartLabels(names.public, kept)))
        parts = map(MatrixLayout.of(sides, *table).treeplex, (0, 1))
        treeplexes = [*map(constrained_as_whole, parts, game.treeplexes, sources)]
        payoff = replace(game.payoff, layout=MatrixLayout.of(rooted, *table))
        return Cut(self, treeplexes, labels, sources, hands, payoff)

    @cached_property
    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The tables of weights that add up to `chance`, and how often each counts."""
        return np.unique(self.tree.weight_tables(self.node), return_counts=True)


def _sequences(rows: np.ndarray, hands: int) -> np.ndarray:
    """[rows × hands] the sequences of each row."""
    return (first_sequences(rows, hands)[:, None] + (rows[:, None] > 0) * np.arange(hands)).ravel()


@plain_methods
class CardState(PublicState):
    """A place at which a player acts or cards are dealt, with its `line` and `board`.

    In hold'em, it also has the `pot` and the `stacks` of a `Node`.
    """

    def __init__(self, game: "CardGame", place: CardPlace) -> None:
        self._stored, self._place = game, place
        self.line, self.board = "/".join(place.line), place.board_name

    pot = property(lambda self: self._place.pot)
    stacks = property(lambda self: self._place.stacks)

    @property
    def hands(self) -> tuple[Sequence[str], Sequence[str]]:
        return self._place.deck.hand_names, self._place.deck.hand_names

    @property
    def game(self) -> "CardGame":  # type: ignore[override]
        """The whole game without its symmetry, since play in one subgame tells the suits apart."""
        return self._stored.without_symmetry()

    @property
    def history(self) -> History:
        return self._place.line

    @property
    def where(self) -> str:
        return self._place.where

    @property
    def player(self) -> int:
        return self._place.node.player if self._place.node.kind == "decision" else CHANCE

    @property
    def parent(self) -> Self | None:
        if self._place.node.parent is None:
            return None
        return type(self)(self._stored, self._place.at(self._place.tree, self.history[:-1]))

    @property
    def children(self) -> list[Self]:
        places = map(self._place.follow, self._place.node.actions or self._place.next_cards)
        return [type(self)(self._stored, place) for place in places if not place.node.is_over]

    @cached_property
    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        place = self.game.place(self.history)
        return place.sequences(0)[-1], place.sequences(1)[-1]

    def beliefs(self, policy: Any) -> Pair:
        """[..., N] each range, scaled to a largest weight of 1, times its player's reach."""
        policy = as_policy(self._stored, policy, widen=True)
        place = cast("CardGame", policy.game).place(self.history)

        def belief(player: int) -> Tensor:
            strategy, weights = policy.strategies[player], self._ranges[player]
            for sequences in place.sequences(player)[1:]:
                index = torch.as_tensor(sequences, device=weights.device)
                weights = weights * take(strategy, index)
            batch = torch.broadcast_shapes(weights.shape[:-1], strategy.shape[:-1])
            return (weights * self._possible[player]).expand(*batch, -1)

        return pair(belief)

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        tree = self._place.tree
        met = tree.layout.met(tree.level(self._place.node), opposing * self._possible[1 - player])
        return met * self._possible[player] * self._chance

    def subgame(self, beliefs: Any) -> "CardGame":
        """A game like any other of its kind, so the whole game's symmetry is never expanded."""
        return self._subgame.with_beliefs(beliefs)

    def cut(self, leaves: Sequence[PublicState] = ()) -> Cut:
        if leaves:
            raise InputError(
                "A game of cards is cut alike on all boards. Use torchcfr.cut on a subgame."
            )
        part, whole = self._subgame, self.game.arrangement
        sources = [whole.representatives(part.arrangement, p) for p in (0, 1)]
        hands = [part.payoff.layout.sequence_hands(player) for player in (0, 1)]
        payoff = RootedPayoff.of(part.payoff, self._chance)
        return Cut(self, part.treeplexes, part.labels, sources, hands, payoff)

    @cached_property
    def _subgame(self) -> "CardGame":
        return self._stored.after(self._place)

    @cached_property
    def _possible(self) -> Pair:
        """[N] the hands that each player can have here."""
        place = self._place
        allowed, stored = place.deck.unblocked(place.cards), place.tree.layout.stored
        return pair(lambda p: torch.as_tensor(stored[p] & allowed, device=self._stored.device))

    @property
    def _ranges(self) -> Pair:
        """[..., N] the game's own, with a largest weight of 1."""
        payoff = self._stored.payoff
        masks = (torch.as_tensor(own, device=payoff.device) for own in payoff.layout.stored)
        ranges = [weights * mask for weights, mask in zip(payoff.ranges, masks, strict=True)]
        return tuple(weights / weights.detach().amax(-1, keepdim=True) for weights in ranges)

    @property
    def _chance(self) -> Tensor:
        """[..., 1] how likely two hands of weight 1 in `_ranges` are, with the cards so far."""
        first, second = self._ranges
        pairs = (first * self._place.tree.layout.met(0, second)).sum(-1, keepdim=True)
        return 1 / (self._place.deals * pairs)


@plain_methods
class CardStates(PublicStates):
    """Street by street, then board by board, then through the betting depth first.

    Those that no decision follows are left out.
    """

    game: "CardGame"

    def __init__(self, game: "CardGame") -> None:
        """Unlike the base class, it takes a general-sum game, which has subgames too."""
        self.game, self._root, layout = game, game.place(), game.payoff.layout
        self._nodes = [[n for n in nodes if not n.is_over] for nodes in game.arrangement.nodes]
        self._counts = [
            len(own) * int(street.copies.sum())
            for own, street in zip(self._nodes, layout.streets, strict=True)
        ]

    def __len__(self) -> int:
        return sum(self._counts)

    def find(self, at: Any) -> CardState:
        """The one after a line, or that of an infoset: a hand and then a line."""
        place = self.game.place(self._line(at))
        if place.node.is_over:
            raise InputError(f"No decision is left {place.where}. Give a shorter line.")
        return CardState(self.game, place)

    def on_all_boards(self, node: PublicNode) -> list[PublicState]:
        level = self._root.tree.level(node)
        first, nodes = sum(self._counts[:level]), self._nodes[level]
        return self[first + nodes.index(node) : first + self._counts[level] : len(nodes)]

    def _line(self, at: Any) -> list[str]:
        if isinstance(at, PublicState):
            return list(at.history)
        if isinstance(at, tuple) and len(at) == 2 and isinstance(at[0], int):
            at = at[1]  # a player and an infoset
        at = self.game.labels[0].as_line(at) if isinstance(at, str) else at
        if (steps := self._root.steps(at)) and self._is_hand(steps[0]):
            place = self.game.place(steps[1:])
            if not any(labels.find("/".join(steps)) for labels in self.game.labels):
                raise InputError(
                    f"No player acts with {steps[0]} {place.where}. Give the line alone, or a hand "
                    "of the acting player's that the board allows."
                )
            return steps[1:]
        return steps

    def _is_hand(self, text: str) -> bool:
        try:
            return len(self._root.read_cards(text)) == self._root.deck.hand_size
        except InputError:
            return False

    def _state(self, index: int) -> CardState:
        level = int(np.searchsorted(np.cumsum(self._counts), index, side="right"))
        board, number = divmod(index - sum(self._counts[:level]), len(self._nodes[level]))
        place, boards = self._root, self._counts[level] // len(self._nodes[level])
        for node in self._nodes[level][number].path():
            if not (step := node.action):
                deals = place.next_cards
                deal, board = divmod(board, boards := boards // len(deals))
                step = deals[deal]
            place = place.follow([step])
        return CardState(self.game, place)
