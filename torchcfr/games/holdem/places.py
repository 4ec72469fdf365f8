"""A place in a spot's tree: its pot and stacks, and the ways to write the line that leads there."""

import re
from dataclasses import dataclass
from typing import Self

from torchcfr.errors import InputError
from torchcfr.games.holdem.betting import BettingNode, sized
from torchcfr.games.holdem.cards import CARDS, DECK, EXCHANGES, is_deal, parse_cards, plain_cards
from torchcfr.games.holdem.tree import SpotTree
from torchcfr.games.public.places import CardPlace, Line


def steps_of(line: Line) -> list[str]:
    """The line's actions and cards, as they are written."""
    text = "/".join(map(str, line)) if isinstance(line, list | tuple) else str(line)
    found = re.findall(r"([^\s/,]+)(?:\s+(\d+(?:\.\d+)?)\b)?", text)
    return [f"{word} {chips}".strip() for word, chips in found]


def cards_of(line: Line) -> list[str]:
    """The cards that the line deals, by their full names."""
    return [card for step in steps_of(line) if (card := plain_cards(step).capitalize()) in CARDS]


@dataclass(frozen=True, eq=False)
class Place(CardPlace):
    tree: SpotTree
    node: BettingNode

    steps, read_cards = staticmethod(steps_of), staticmethod(parse_cards)

    @classmethod
    def all_at(cls, tree: SpotTree, line: Line) -> list[Self]:
        """The places of a line in which a * stands for every card that the line does not name."""
        steps, named = steps_of(line), cards_of(line)
        first = [*steps, "*"].index("*")
        places = [cls.at(tree, steps[:first])]
        for step in steps[first:]:
            if step != "*":
                places = [place.follow([step]) for place in places]
            elif places[0].node.kind == "deal":
                places = [
                    p.follow(deal)
                    for p in places
                    for deal in p.next_cards
                    if not any(card in deal for card in named)
                ]
            else:
                raise InputError(f"No card is dealt {places[0].where}. Put * in place of a card.")
        return places

    @classmethod
    def on_like_flops(cls, places: list[Self]) -> list[Self]:
        """`places`, and their images on every flop that differs only by an exchange of suits.

        That is only if the game deals its flop, and all `places` have the same one.
        """
        tree, flops = places[0].tree, {frozenset(place.cards[:3]) for place in places}
        if tree.spot.cards or len(flops) > 1 or not (flop := [*flops.pop()]):
            return places
        images = (DECK.recolour(suits)[0] for suits in reversed(EXCHANGES))  # the identity last
        return [
            cls.at(tree, [DECK.name(image[parse_cards(s)]) if is_deal(s) else s for s in own.line])
            for image in {frozenset(cards[flop]): cards for cards in images}.values()
            for own in places
        ]

    @staticmethod
    def means(step: str, name: str) -> bool:
        """Whether `step` may mean `name`. A verb will do, and an all-in is a bet or raise too."""
        if is_deal(name):  # a flop's cards may come in any order
            cards = re.findall("..?", plain_cards(step))
            return sorted(map(str.capitalize, cards)) == sorted(re.findall("..", name))
        verb, _, chips = step.lower().replace("all-in", "allin").partition(" ")
        chips = chips.rstrip("0").rstrip(".") if "." in chips else chips  # 12.50 is 12.5
        words = name.split()
        return chips in ("", words[-1]) and (
            verb == words[0] or (bool(chips) and verb in ("bet", "raise"))
        )

    @property
    def next_cards(self) -> list[str]:
        if self.node.kind != "deal" or self.cards:
            return super().next_cards
        return [*map(self.deck.name, self.tree.deals.cards.tolist())]

    def _deal(self, step: str) -> Self:
        if not self.cards and not any(self.means(step, flop) for flop in self.next_cards):
            flops = [*self.tree.spot.flops]
            raise InputError(
                f"A flop is dealt {self.where}, and {step[:40]!r} is none of this game's. Give one "
                f"of these, in any suits: {', '.join(flops[:30])}{', ...' * (len(flops) > 30)}."
            )
        return super()._deal(step)

    @property
    def pot(self) -> float:
        """The pot, with this street's bets."""
        return self.tree.spot.exact(self.tree.spot.pot + sum(self.node.spent))

    @property
    def stacks(self) -> tuple[float, ...]:
        return tuple(self.tree.spot.exact(self.tree.spot.stack - x) for x in self.node.spent)

    def new_size(self, step: str) -> str | None:
        """The full name of the bet or raise that `step` asks for, if the tree lacks it."""
        verb, _, amount = step.lower().replace("all-in", "allin").partition(" ")
        if self.node.kind != "decision" or any(self.means(step, one) for one in self.node.actions):
            return None
        spot = self.tree.spot
        behind = spot.exact(spot.stack - self.node.opening)
        if verb == "allin" and float(amount or behind) == behind:
            return sized(spot, self.node, behind)
        is_size = amount and verb in ("bet", "raise")
        return sized(spot, self.node, float(amount)) if is_size else None
