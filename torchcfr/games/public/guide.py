"""Playing a hand of a public game."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from torchcfr.core.tree import CHANCE
from torchcfr.games.guides import Ending, Hand, InfosetGuide, Page
from torchcfr.games.openspiel.captions import captions

if TYPE_CHECKING:
    from torchcfr.games.public.game import PublicGame


class PublicGuide(InfosetGuide):
    game: "PublicGame"
    has_rules = True

    def portrait(self, player: int, infoset: int, name: str) -> Page:
        caption = self.game.openspiel and captions(self.game.openspiel)
        return {"title": caption(name)} if caption else {}

    def play_out(self, hand: Hand) -> Ending:
        tree, (payoffs, weights), node = self.game.public_tree, self._tables, 0
        held = divmod(hand.draw(weights[tree.weight_tables(0)].sum(0)), weights.shape[2])
        for seat, labels in enumerate(self.game.labels):
            hand.record(f"{labels.hands[held[seat]]} for player {seat}")
        chances = weights[:, held[0], held[1]]
        while (player := tree.player(node)) is not None:
            children = tree.children(node)
            if player == CHANCE:
                node = children[hand.draw([chances[tree.weight_tables(c)].sum() for c in children])]
                hand.record(tree.history(node)[-1])
            else:
                infoset = tree.decision(node) * tree.layout.hands[player] + held[player]
                node = children[hand.decide(self.turn(player, infoset))]
        table = payoffs[tree.layout.factors[0, tree.matrix(node)]]
        return Ending(self.payoff_of(hand.seat, table[held]))

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        """[M, H0, H1] the payoffs, and [L, H0, H1] the weights of chance."""
        hands = self.game.payoff.layout.hands
        return [own.numpy(force=True).reshape(-1, *hands) for own in self.game.payoff.parameters]
