"""OpenSpiel's names and numbers for the infosets and actions of a poker."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

from torchcfr.errors import InputError
from torchcfr.games.poker.rules import CARDS, PokerNode, PokerTree, without_cards
from torchcfr.games.public.places import CardLabels, CardPlace


class PokerPlace(CardPlace):
    """In a line, "call" is short for "player=0 move=Call"."""

    tree: PokerTree
    node: PokerNode

    @staticmethod
    def means(step: str, name: str) -> bool:
        return step == name or step.lower() == name.partition("move=")[2].lower()

    def infoset(self, hand: Sequence[int]) -> str:
        """The name of the acting player's infoset here, with the cards of `hand`."""
        return spell(self.tree, self.node, hand, self.cards)


def spell(tree: PokerTree, node: PokerNode, hand: Sequence[int], board: Sequence[int]) -> str:
    """An infoset's name as OpenSpiel writes it, with the highest card first.

    OpenSpiel sorts the whole board. Here each deal is sorted by itself, so their order is kept.
    """
    deals = [hand, *tree.rules.by_deal(board)]
    private, *public = (tree.rules.deck.name(sorted(cards, reverse=True)) for cards in deals)
    return node.name.format(private, "".join(public))


class PokerLabels(CardLabels):
    """A hand and then a line, as in "AsKs/call/call/Jh7c2d", finds an infoset too."""

    @property
    def tree(self) -> PokerTree:
        return cast(PokerTree, self.root.tree)

    @property
    def recalls_more(self) -> bool:  # type: ignore[override]
        return len(self.tree.rules.deals) > 1

    def hand_name(self, hand: Sequence[int]) -> str:
        return self.root.deck.name(sorted(hand, reverse=True))

    def around(self, node: Any, board: Sequence[int]) -> tuple[str, str]:
        before, title, after = spell(self.tree, node, (), board).partition("[Private: ")
        return before + title, after

    def openspiel_name(self, infoset: int) -> str:
        node, hand, board = self.locate(infoset)
        return spell(self.tree, node, hand, sorted(board, reverse=True))

    def name_at(self, state: Any, name: str) -> str:
        cards = [move.action for move in state.full_history() if move.player < 0]
        size = self.root.deck.hand_size
        if (node := self.tree.named.get(without_cards(name))) is None:
            return name  # of another game, or outside this subgame
        return spell(self.tree, node, cards[self.player * size :][:size], cards[2 * size :])

    def action_ids(self, infoset: int) -> list[int]:
        return [child.move for child in self.locate(infoset)[0].children]

    @cached_property
    def _key(self) -> tuple[object, ...]:
        """All that the names depend on. In a poker, that includes the pot at each decision."""
        return *super()._key, [*self.tree.named]

    def as_line(self, name: str) -> str:
        """The hand and then the line that an infoset's name tells. Any other text stays."""
        node = self.tree.named.get(without_cards(name))
        if node is None or not (cards := CARDS.search(name)):
            return name
        with suppress(InputError):
            deals = self.tree.rules.by_deal(self.root.read_cards(cards[2]))
            board = [card for deal in deals for card in sorted(deal)]
            known = tuple(board[: len(self.root.cards)]) == self.root.cards
            if known and len(cards[2]) == 2 * sum(self.tree.rules.deals[: node.street]):
                return "/".join([cards[1], *self.tree.line_to(node, board)])
        return name
