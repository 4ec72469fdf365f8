"""The pages of a poker, and playing a hand of it."""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import chain
from typing import cast

import numpy as np

from torchcfr.games.guides import Ending, Hand, InfosetGuide, Page, Turn
from torchcfr.games.poker.labels import PokerLabels, PokerPlace
from torchcfr.games.poker.ranking import showdown
from torchcfr.games.poker.rules import PokerNode


class PokerGuide(InfosetGuide):
    has_rules = True

    def facts(self) -> Page:
        hint = "Any infoset is found by its whole name, or by its hand and line: Ks/call/bet."
        return super().facts() | {"search": hint}

    def portrait(self, player: int, infoset: int, name: str) -> Page:
        hand, *line = self._labels.as_line(name).split("/")
        steps = (step.partition("move=")[2].lower() or step for step in line)
        return {"title": " · ".join(filter(None, [hand, " ".join(steps)]))}

    def play_out(self, hand: Hand) -> Ending:
        place = PokerPlace.root(tree := self._labels.tree)
        deck, held = place.deck, self._deal(hand, place)
        for seat, own in enumerate(held):
            hand.record(f"{deck.hand_names[own]} for player {seat}")
        taken = {deck.card_names[card] for card in deck.hands[held].flat}
        while place.node.children:
            if place.node.kind == "deal":
                deals = [deal for deal in place.next_cards if not any(c in deal for c in taken)]
                hand.record(step := deals[hand.draw(np.ones(len(deals)))])
            else:
                step = place.node.actions[hand.decide(self._turn(place, held))]
            place = place.follow([step])
        result = (-1) ** place.node.player
        if place.node.kind == "showdown":
            result = showdown(deck, tree.rules.best, deck.hands[held], np.array(place.cards, int))
        return Ending(self.payoff_of(hand.seat, result * place.node.stake))

    def _deal(self, hand: Hand, root: PokerPlace) -> np.ndarray:
        """[2] each player's hand. A pair is as likely as its weights' product, if it can meet."""
        deck, allowed = root.deck, root.deck.unblocked(root.cards)
        first, second = (own.numpy(force=True) * allowed for own in self.game.payoff.parameters)
        pairs = np.outer(first, second) * deck.live(np.arange(len(first)), deck.hands)
        return np.array(divmod(hand.draw(pairs), len(first)))

    def _turn(self, place: PokerPlace, held: np.ndarray) -> Turn:
        """The acting player's turn, shown with the suits that were dealt, not the stored ones."""
        player = place.node.player
        name = place.infoset(place.deck.hands[held[player]].tolist())
        (infoset,) = self.game.labels[player].find(name)
        sight = {"name": name} | self.portrait(player, infoset, name)
        return self.turn(player, infoset)._replace(sight=sight)

    def _parents_of(self, player: int, infosets: np.ndarray) -> np.ndarray:
        """Found without the list of all, which may not fit."""
        starts, rows = self._labels.tree.first_infosets[player], self._rows_before(player)
        decisions = starts.searchsorted(infosets, "right") - 1
        pairs = zip(decisions, infosets - starts[decisions], strict=True)
        return np.array([rows[d][0] + int(rows[d][1][column]) for d, column in pairs], int)

    def _children(self, player: int, sequences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts, rows = self._labels.tree.first_infosets[player], self._rows_before(player)
        infosets = self.game.treeplexes[player].infosets_of(sequences)
        columns = infosets - starts[starts.searchsorted(infosets, "right") - 1]  # 0 for sequence 0
        firsts = np.array([first for first, _ in rows])
        children = [
            [
                starts[decision] + found
                for decision in np.flatnonzero(firsts == sequence - column)
                for found in np.flatnonzero(rows[decision][1] == column)
            ]
            for sequence, column in zip(sequences, columns, strict=True)
        ]
        return np.fromiter(chain(*children), int), np.fromiter(map(len, children), int)

    @cached_property
    def _rows_before(self) -> Callable[[int], list[tuple[int, np.ndarray]]]:
        """player -> where the parents of each of the player's decisions are.

        For each decision: the first sequence of its parent row, and [W] each column's place in that
        row.
        """
        tree = self._labels.tree
        rows, earlier = cache(tree.layout.rows), cache(tree.layout.earlier_columns)

        def before(node: PokerNode) -> tuple[int, np.ndarray]:
            table = node.player, tree.level(node)
            street, first = rows(*table)[node.rows[node.player]].tolist()
            return first, earlier(*table)[street]

        return cache(lambda player: [*map(before, tree.decisions[player])])

    @property
    def _labels(self) -> PokerLabels:
        return cast(PokerLabels, self.game.labels[0])
