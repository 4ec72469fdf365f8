"""Walking the public tree by actions and cards, and the names of infosets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from torchcfr.core.labels import Labels
from torchcfr.errors import InputError, unknown
from torchcfr.games.holdem.betting import BettingNode, sized
from torchcfr.games.holdem.cards import (
    CARDS,
    DECK,
    HANDS,
    IDENTITY,
    card_names,
    parse_cards,
    plain_cards,
    recolour,
    unblocked,
)
from torchcfr.games.holdem.tree import SpotTree
from torchcfr.games.public.deck import Suits

Line = str | Sequence[str]


@dataclass(frozen=True, eq=False)
class Place:
    """A node of the public tree, and the stored board that stands for its cards."""

    tree: SpotTree
    node: BettingNode
    line: tuple[str, ...]
    cards: tuple[int, ...]
    board: int = 0
    suits: Suits = IDENTITY  # what turns `cards` into the stored board

    @classmethod
    def root(cls, tree: SpotTree) -> Self:
        return cls(tree, tree.nodes[0][0], tree.spot.line, tuple(tree.spot.cards))

    @classmethod
    def at(cls, tree: SpotTree, line: Line) -> Self:
        """The place of a line from the start of the spot. In a subgame, "" is its root too."""
        steps, before = steps_of(line), tree.spot.line
        if steps and not (len(steps) >= len(before) and all(map(_names, steps, before))):
            raise InputError(
                f"This subgame starts after {'/'.join(before)}, and {'/'.join(steps)!r} does not "
                "lead there. Give the whole line, or '' for the subgame's root."
            )
        return cls.root(tree).follow(steps[len(before) :])

    def follow(self, line: Line) -> Self:
        """The place after a line such as "check/bet 100/call/7c"."""
        place = self
        for step in steps_of(line):
            if not place.node.children:
                raise InputError(
                    f"The hand is over {place.where}, so {step!r} cannot follow. Shorten the line."
                )
            place = place._deal(step) if place.node.kind == "deal" else place._act(step)
        return place

    @property
    def where(self) -> str:
        return f"after {'/'.join(self.line)}" if self.line else "at the root"

    @property
    def board_name(self) -> str:
        return card_names(self.cards)

    @property
    def pot(self) -> float:
        """With this street's bets."""
        return self.tree.spot.exact(self.tree.spot.pot + sum(self.node.spent))

    @property
    def stacks(self) -> tuple[float, ...]:
        return tuple(self.tree.spot.exact(self.tree.spot.stack - x) for x in self.node.spent)

    @property
    def next_cards(self) -> list[str]:
        """Those that can be dealt here."""
        dealt = self.node.kind == "deal"
        return [name for card, name in enumerate(CARDS) if dealt and card not in self.cards]

    @property
    def deals(self) -> int:
        """One over the probability of the cards since the root, given four hole cards."""
        return self.tree.layout.num_deals(self.tree.level(self.node))

    def new_size(self, step: str) -> str | None:
        """The full name of the bet or raise that `step` asks for, if the tree lacks it."""
        verb, _, amount = step.lower().replace("all-in", "allin").partition(" ")
        if self.node.kind != "decision" or any(_names(step, one) for one in self.node.actions):
            return None
        spot = self.tree.spot
        behind = spot.exact(spot.stack - self.node.opening)
        if verb == "allin" and float(amount or behind) == behind:
            return sized(spot, self.node, behind)
        return (
            sized(spot, self.node, float(amount)) if amount and verb in ("bet", "raise") else None
        )

    def hands(self, player: int) -> tuple[np.ndarray, np.ndarray]:
        """The player's hands that the board allows, and the positions of those stored for them."""
        hands = self.tree.layout.hands[player]
        allowed = hands[unblocked(self.cards)[hands]]
        return allowed, np.searchsorted(hands, recolour(self.suits)[1][allowed])

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """At a decision, the acting player's hands and their columns."""
        hands, stored = self.hands(self.node.player)
        return hands, self.tree.side(self.node).columns[self.board, stored].astype(np.int64)

    def action(self, step: str) -> str:
        """An action's full name. Its verb will do, if unique; an all-in is a bet or raise too."""
        found = [action for action in self.node.actions if _names(step, action)]
        if len(found) != 1:
            raise unknown(f"action ({self.where})", step, self.node.actions)
        return found[0]

    def _act(self, step: str) -> Self:
        child = self.node.children[self.node.actions.index(self.action(step))]
        return replace(self, node=child, line=(*self.line, child.action))

    def _deal(self, step: str) -> Self:
        if len(step) > 3 or len(cards := parse_cards(step)) != 1:
            raise InputError(f"A card is dealt {self.where}. Give one, such as 7c, not {step!r}.")
        if (card := cards[0]) in self.cards:
            raise InputError(
                f"{CARDS[card]} is already on the board {card_names(self.cards)}. Deal another."
            )
        child, layout, dealt = self.node.children[0], self.tree.layout, (*self.cards, card)
        (board,), (symmetry,) = layout.find_boards(self.tree.level(child), np.array([dealt]))
        line = (*self.line, CARDS[card])
        return type(self)(self.tree, child, line, dealt, int(board), layout.symmetries[symmetry])


@dataclass(frozen=True, eq=False)
class HoldemLabels(Labels):
    """An infoset is a hand and then a line: "AsKs/check/bet 100/call/7c"."""

    tree: SpotTree
    player: int

    def name(self, infoset: int) -> str:
        node, column = self._locate(infoset)
        board, hand = self.tree.side(node).representatives[:, column]
        cards = self.tree.layout.streets[self.tree.level(node)].boards[board]
        line = (step.action or CARDS[cards[step.street + 2]] for step in node.path())
        return "/".join(
            [HANDS[self.tree.layout.hands[self.player][hand]], *self.tree.spot.line, *line]
        )

    def actions(self, infoset: int) -> list[str]:
        return self._locate(infoset)[0].actions

    def action_id_rows(self, infosets: slice) -> np.ndarray:
        return np.tile(self.action_ids(infosets.start), (infosets.stop - infosets.start, 1))

    def find(self, name: str) -> list[int]:
        hand, _, line = str(name).partition("/")
        try:
            cards, place = parse_cards(hand), Place.at(self.tree, line)
        except InputError:
            return []
        if len(cards) != 2 or not place.node.acts(self.player):
            return []
        hands, columns = place.columns()
        first = self.tree.first_infosets[self.player][
            self.tree.decisions[self.player].index(place.node)
        ]
        return (first + columns[hands == DECK.hand_number(cards)]).tolist()

    def matches(self, other: Labels, count: int) -> bool:
        return isinstance(other, HoldemLabels) and (
            other is self or self._identity == other._identity
        )

    def _locate(self, infoset: int) -> tuple[BettingNode, int]:
        firsts = self.tree.first_infosets[self.player]
        block = np.searchsorted(firsts, infoset, side="right") - 1
        return self.tree.decisions[self.player][block], infoset - firsts[block]

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        tree = self.tree
        actions = [node.action for street in tree.nodes for node in street]
        hands, symmetries = tree.layout.hands[self.player].tolist(), tree.layout.symmetries
        return self.player, sorted(tree.spot.cards), tree.spot.line, symmetries, hands, actions


def steps_of(line: Line) -> list[str]:
    """Its actions and cards, as they are written."""
    text = "/".join(map(str, line)) if isinstance(line, list | tuple) else str(line)
    found = re.findall(r"([^\s/,]+)(?:\s+(\d+(?:\.\d+)?)\b)?", text)
    return [f"{word} {chips}".strip() for word, chips in found]


def _names(step: str, name: str) -> bool:
    """Whether a step, as it is written, may mean the action or the card of this full name."""
    if name in CARDS:
        return plain_cards(step).capitalize() == name
    verb, _, chips = step.lower().replace("all-in", "allin").partition(" ")
    chips = chips.rstrip("0").rstrip(".") if "." in chips else chips  # 12.50 is 12.5
    words = name.split()
    return chips in ("", words[-1]) and (
        verb == words[0] or (bool(chips) and verb in ("bet", "raise"))
    )
