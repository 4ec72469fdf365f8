"""Walking a game of cards by actions and deals, and the names of its infosets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np

from torchcfr.core.labels import Labels, texts
from torchcfr.core.tree import CHANCE
from torchcfr.errors import InputError, unknown
from torchcfr.games.public.betting import BettingTree, PublicNode
from torchcfr.games.public.deck import Deck, Suits

Line = str | Sequence[str]


@dataclass(frozen=True, eq=False)
class CardPlace:
    """A node of the betting on one board, and the stored board that stands for its cards.

    A line has full names, as in "check/bet/call/JhKs". A subclass may read other spellings, by
    `steps`, `means` and `read_cards`.
    """

    tree: BettingTree[Any]
    node: PublicNode
    line: tuple[str, ...]
    cards: tuple[int, ...]
    board: int
    suits: Suits  # what turns `cards` into the stored board

    @classmethod
    def root(cls, tree: BettingTree[Any]) -> Self:
        cards = tuple(tree.layout.streets[0].boards[0].tolist())
        return cls(tree, tree.nodes[0][0], tree.line, cards, 0, tree.layout.deck.identity)

    @classmethod
    def at(cls, tree: BettingTree[Any], line: Line) -> Self:
        """The place of a line from the start of the game. In a subgame, "" is its root too."""
        steps, before = cls.steps(line), tree.line
        if steps and not (len(steps) >= len(before) and all(map(cls.means, steps, before))):
            raise InputError(
                f"This subgame starts after {'/'.join(before)}, and {'/'.join(steps)!r} does not "
                "lead there. Give the whole line, or '' for the subgame's root."
            )
        return cls.root(tree).follow(steps[len(before) :])

    @staticmethod
    def steps(line: Line) -> list[str]:
        """The line's actions and deals, as they are written."""
        return [*filter(None, line.split("/") if isinstance(line, str) else line)]

    @staticmethod
    def means(step: str, name: str) -> bool:
        """Whether a step, as it is written, may mean the action or the deal of this full name."""
        return step == name

    def read_cards(self, text: str) -> list[int]:
        names = [text[at : at + 2] for at in range(0, len(text), 2)]
        if len({*names} & {*self.deck.card_names}) < len(names):
            raise InputError(f"{text!r} are no cards. Give different ones of the game's deck.")
        return [*map(self.deck.card_names.index, names)]

    def follow(self, line: Line) -> Self:
        """The place after more actions and deals."""
        place = self
        for step in self.steps(line):
            if not place.node.children:
                raise InputError(
                    f"The hand is over {place.where}, so {step!r} cannot follow. Shorten the line."
                )
            place = place._deal(step) if place.node.kind == "deal" else place._act(step)
        return place

    @property
    def deck(self) -> Deck:
        return self.tree.layout.deck

    @property
    def player(self) -> int:
        return self.node.player if self.node.kind == "decision" else CHANCE

    @property
    def parent(self) -> Self | None:
        return None if self.node.parent is None else self.at(self.tree, self.line[:-1])

    @property
    def children(self) -> list[Self]:
        """The places one action or deal later, without those where no decision is left."""
        places = map(self.follow, self.node.actions or self.next_cards)
        return [place for place in places if not place.node.is_over]

    @property
    def where(self) -> str:
        return f"after {'/'.join(self.line)}" if self.line else "at the root"

    @property
    def board_name(self) -> str:
        return self.deck.name(self.cards)

    @property
    def next_cards(self) -> list[str]:
        """The deals that can come here."""
        if self.node.kind != "deal":
            return []
        left = (card for card in range(self.deck.size) if card not in self.cards)
        return [*map(self.deck.name, combinations(left, self._deal_size))]

    @property
    def equal_deals(self) -> float:
        """How many equally likely deals the cards since the root are one of, given both hands."""
        street = self.tree.layout.streets[self.tree.level(self.node)]
        return float(street.copies[self.board] / street.chances[self.board])

    def hands(self, player: int) -> tuple[np.ndarray, np.ndarray]:
        """The player's hands that the board allows, and the positions of those stored for them."""
        hands = self.tree.layout.hands[player]
        allowed = hands[self.deck.unblocked(self.cards)[hands]]
        return allowed, np.searchsorted(hands, self.deck.recolour(self.suits)[1][allowed])

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """At a decision, the acting player's hands and their columns."""
        hands, stored = self.hands(self.node.player)
        side, board = self.tree.side(self.node), slice(self.board, self.board + 1)
        return hands, side.starts[self.board] + side.columns_on(board)[0, stored].astype(np.int64)

    def action(self, step: str) -> str:
        """The full name of the one action that a step can mean."""
        found = [action for action in self.node.actions if self.means(step, action)]
        if len(found) != 1:
            raise unknown(f"action ({self.where})", step, self.node.actions)
        return found[0]

    def sequences(self, player: int) -> list[np.ndarray]:
        """[N] each hand's sequences on the way here, from the empty one; 0 for one not held."""
        place, taken = self.root(self.tree), [np.zeros(len(self.deck.hands), np.int64)]
        for step in self.line[len(place.line) :]:
            if place.node.acts(player):
                hands, columns = place.columns()
                taken.append(np.zeros_like(taken[0]))
                taken[-1][hands] = self.tree.first_sequence(place.node, step) + columns
            place = place.follow(step)
        return taken

    @property
    def _deal_size(self) -> int:
        return self.tree.layout.deal_sizes(self.tree.level(self.node) + 1)[-1]

    def _act(self, step: str) -> Self:
        child = self.node.children[self.node.actions.index(self.action(step))]
        return replace(self, node=child, line=(*self.line, child.action))

    def _deal(self, step: str) -> Self:
        # A longer step is more likely an action than a mistyped card.
        if len(step) > 3 * (size := self._deal_size) or len(new := self.read_cards(step)) != size:
            what = "A card is" if size == 1 else f"{size} cards are"
            raise InputError(
                f"{what} dealt {self.where}. Give {'one' if size == 1 else 'them'}, such as "
                f"{self.next_cards[0]}, not {step!r}."
            )
        if repeated := {*new} & {*self.cards}:
            card = self.deck.card_names[min(repeated)]
            raise InputError(f"{card} is already on the board {self.board_name}. Deal another.")
        child, layout, cards = self.node.children[0], self.tree.layout, (*self.cards, *sorted(new))
        (board,), (symmetry,) = layout.find_boards(self.tree.level(child), np.array([cards]))
        line = (*self.line, self.deck.name(sorted(new)))
        return type(self)(self.tree, child, line, cards, int(board), layout.symmetries[symmetry])


@dataclass(frozen=True, eq=False)
class CardLabels(Labels):
    """An infoset is a hand and then a line: "AsKs/check/bet 100/call/7c"."""

    tells_player = True

    root: CardPlace
    player: int

    def name(self, infoset: int) -> str:
        node, hand, board = self.locate(infoset)
        return self.hand_name(hand).join(self.around(node, board))

    def hand_name(self, hand: Sequence[int]) -> str:
        return self.root.deck.name(hand)

    def around(self, node: Any, board: Sequence[int]) -> tuple[str, str]:
        """What comes before and after the hand, in the names at a decision on a board."""
        return "", "/".join(["", *self.root.tree.line_to(node, board)])

    def name_rows(self, infosets: slice) -> tuple[np.ndarray, np.ndarray]:
        tree, (node, first) = self.root.tree, self._locate(infosets.start)
        count, cards = infosets.stop - infosets.start, tree.layout.streets[tree.level(node)].boards
        boards, hands = tree.side(node).representatives[:, first : first + count]
        used = cards[boards[0] : boards[-1] + 1].tolist()
        around = texts(self.around(node, board) for board in used)[boards - boards[0]]
        names = texts(map(str.join, self._hand_names[hands], around))
        return names, np.broadcast_to(texts(node.actions), (count, len(node.children)))

    def locate(self, infoset: int) -> tuple[Any, list[int], list[int]]:
        """The infoset's decision, and the cards of its hand and of its board."""
        node, column = self._locate(infoset)
        hand, board = self.root.tree.cards(node, column)
        return node, hand.tolist(), board.tolist()

    def actions(self, infoset: int) -> list[str]:
        return self._locate(infoset)[0].actions

    def action_id_rows(self, infosets: slice) -> np.ndarray:
        return np.tile(self.action_ids(infosets.start), (infosets.stop - infosets.start, 1))

    def as_line(self, name: str) -> str:
        """An infoset's name as a hand and then a line, for a subclass that has other names."""
        return name

    def find(self, name: str) -> list[int]:
        tree, deck = self.root.tree, self.root.deck
        hand, _, line = self.as_line(str(name)).partition("/")
        try:
            cards, place = self.root.read_cards(hand), self.root.at(tree, line)
        except InputError:
            return []
        if len(cards) != deck.hand_size or not place.node.acts(self.player):
            return []
        hands, columns = place.columns()
        first = tree.first_infosets[self.player][tree.decisions[self.player].index(place.node)]
        return (first + columns[hands == deck.hand_number(cards)]).tolist()

    def matches(self, other: Labels, count: int) -> bool:
        return isinstance(other, CardLabels) and (other is self or self._key == other._key)

    def _locate(self, infoset: int) -> tuple[PublicNode, int]:
        """The infoset's decision and its column."""
        firsts = self.root.tree.first_infosets[self.player]
        block = np.searchsorted(firsts, infoset, side="right") - 1
        return self.root.tree.decisions[self.player][block], infoset - firsts[block]

    @cached_property
    def _hand_names(self) -> np.ndarray:
        hands = self.root.deck.hands[self.root.tree.layout.hands[self.player]]
        return texts(map(self.hand_name, hands.tolist()))

    @cached_property
    def _key(self) -> tuple[object, ...]:
        """All that the names depend on."""
        tree, layout = self.root.tree, self.root.tree.layout
        actions = [node.action for street in tree.nodes for node in street]
        cards = layout.deck, sorted(self.root.cards), layout.deal_sizes(len(tree.nodes) - 1)
        hands = layout.hands[self.player].tolist()
        first = [
            street.boards[:, len(self.root.cards) :].tolist() for street in layout.streets[1:2]
        ]
        begins = tree.line, self.root.node.player, first
        return self.player, cards, begins, layout.symmetries, hands, actions
