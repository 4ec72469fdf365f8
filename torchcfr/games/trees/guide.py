"""The pages of a game that keeps its tree."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from torchcfr.core.tree import CHANCE, Tree
from torchcfr.games.guides import Ending, Hand, InfosetGuide, Page
from torchcfr.games.openspiel.captions import captions

if TYPE_CHECKING:
    from torchcfr.games.trees.game import TreeGame


class TreeGuide(InfosetGuide):
    game: "TreeGame"
    has_rules = True

    def __init__(self, game: "TreeGame", solution: Any) -> None:
        super().__init__(game, solution)
        self._caption = captions(game.openspiel)

    def portrait(self, player: int, infoset: int, name: str) -> Page:
        return {"title": self._caption(name)} if self._caption else {}

    def play_out(self, hand: Hand) -> Ending:
        tree, node = self._tree, 0
        while (move := tree.move[node]) >= 0:
            first = tree.first_child[node]
            if (player := int(tree.player[move])) == CHANCE:
                branch = hand.draw(tree.probability[tree.edges(move)])
                hand.record(tree.action_names[tree.first_edge[move] + branch])
            else:
                sequence = self.game.node_sequences[player, first]
                infoset = int(self.game.treeplexes[player].infosets_of(sequence))
                branch = hand.decide(self.turn(player, infoset))
            node = first + branch
        paid = tree.utility[node]
        return Ending(paid[hand.seat] if paid.ndim else self.payoff_of(hand.seat, paid))

    @cached_property
    def _tree(self) -> Tree:
        return self.game.current_tree()
