"""The guides that play a hand down a game's own tree, whole or public.

They put the infosets of Kuhn, Leduc and Liar's Dice in a player's words: OpenSpiel numbers cards.
"""

import re
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from torchcfr.core.tree import CHANCE, Tree
from torchcfr.games.guides import Ending, Hand, InfosetGuide, Page

if TYPE_CHECKING:
    from torchcfr.games.public.game import PublicGame
    from torchcfr.games.trees.game import TreeGame

Caption = Callable[[str], str]  # an infoset's name -> its title
KUHN_ACTIONS = {"p": "pass", "b": "bet"}
LEDUC_ACTIONS = {"0": "fold", "1": "call", "2": "raise"}


class CaptionedGuide(InfosetGuide):
    has_rules = True

    def portrait(self, player: int, infoset: int, name: str) -> Page:
        return {"title": self._caption(name)} if self._caption else {}

    @cached_property
    def _caption(self) -> Caption | None:
        return captions(self.game.openspiel)


class TreeGuide(CaptionedGuide):
    game: "TreeGame"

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


class PublicGuide(CaptionedGuide):
    game: "PublicGame"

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


def captions(spec: str | None) -> Caption | None:
    """For the game with this OpenSpiel string, if it has any."""
    name, _, settings = (spec or "").partition("(")
    players = int(given[1]) if (given := re.search(r"\bplayers=(\d+)", settings)) else 2
    ranks = "JQK" if players == 2 else "23456789TJQKA"[-1 - players :]
    if name == "kuhn_poker":
        return partial(_kuhn, ranks)
    if name == "leduc_poker":
        suits = 1 if "suit_isomorphism=True" in settings else 2
        return partial(_leduc, "".join(rank * suits for rank in ranks))
    if name == "liars_dice" and not re.search(r"dice_sides=\d\d", settings):  # a digit is a die
        return _dice
    return None


def _kuhn(ranks: str, name: str) -> str:
    card = name.rstrip("pb")
    return _join(_card(ranks, card), " ".join(KUHN_ACTIONS[a] for a in name[len(card) :]))


def _leduc(ranks: str, name: str) -> str:
    fields = dict(re.findall(r"\[(\w+): ([^]]*)\]", name))
    first, second = (
        " ".join(LEDUC_ACTIONS[action] for action in fields[key].split())
        for key in ("Round1", "Round2")
    )
    board = f"board {_card(ranks, fields['Public'])}" if "Public" in fields else ""
    return _join(_card(ranks, fields["Private"]), first, board, second)


def _dice(name: str) -> str:
    roll, _, bids = name.partition(" ")
    return _join(f"dice {' '.join(roll)}", bids and f"bids {bids}")


def _card(ranks: str, number: str) -> str:
    return f"{ranks[int(number)]} ({number})"


def _join(*parts: str) -> str:
    return " · ".join(filter(None, parts))
