"""Playing a hand of a public game, or of Liar's Dice."""

from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from torchcfr.core.guides import Ending, Hand, InfosetGuide, Page
from torchcfr.core.tree import CHANCE
from torchcfr.games.openspiel.captions import captions
from torchcfr.games.public.layout import PublicLabels

if TYPE_CHECKING:
    from torchcfr.games.public.dice import LiarsDice
    from torchcfr.games.public.game import HandsGame, PublicGame


class HandsGuide(InfosetGuide):
    game: "HandsGame"
    has_rules = True

    def _deal(self, hand: Hand, weights: np.ndarray) -> tuple[int, int]:
        """Each player's private hand, drawn by the `weights` [H0, H1] of all pairs."""
        held = divmod(hand.draw(weights), weights.shape[1])
        for player, labels in enumerate(self._labels):
            hand.record(f"{labels.hands[held[player]]} for player {player}")
        return held

    def _decide(self, hand: Hand, player: int, held: tuple[int, int], decision: str) -> int:
        """The action at the public decision of this name."""
        labels = self._labels[player]
        infoset = labels.public.find(decision)[0] * len(labels.hands) + held[player]
        return hand.decide(self.turn(player, infoset))

    @property
    def _labels(self) -> tuple[PublicLabels, ...]:
        return cast(tuple[PublicLabels, ...], self.game.labels)

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        """[M, H0, H1] the payoffs, and [L, H0, H1] the weights of chance."""
        payoff = self.game.payoff
        return [own.numpy(force=True).reshape(-1, *payoff.ends.hands) for own in payoff.parameters]


class PublicGuide(HandsGuide):
    game: "PublicGame"

    def play_out(self, hand: Hand) -> Ending:
        tree, (payoffs, weights), node = self.game.public_tree, self._tables, 0
        held = self._deal(hand, weights[self._weights_below(0)].sum(0))
        weights = weights[:, held[0], held[1]]
        while (move := tree.move[node]) >= 0:
            children = tree.first_child[node] + np.arange(tree.num_actions[move])
            if (player := int(tree.player[move])) == CHANCE:
                branch = hand.draw([weights[self._weights_below(c)].sum() for c in children])
                hand.record(tree.action_names[tree.first_edge[move] + branch])
            else:
                branch = self._decide(hand, player, held, tree.move_names[move])
            node = children[branch]
        return Ending(self.payoff_of(hand.seat, payoffs[self._factors(node)[0]][held]))

    def _weights_below(self, node: int) -> list[int]:
        """The tables of weights that add up to how likely chance is to play toward `node`.

        Only terminals have one. Below a decision, chance has the same total after every action.
        """
        tree, nodes, tables = self.game.public_tree, [node], []
        for node in nodes:  # it grows on the way
            if (move := tree.move[node]) < 0:
                tables.append(self._factors(node)[1])
            else:
                count = tree.num_actions[move] if tree.player[move] == CHANCE else 1
                nodes += range(tree.first_child[node], tree.first_child[node] + count)
        return tables

    def _factors(self, terminal: int) -> list[int]:
        """The numbers of its table of payoffs and its table of weights."""
        matrix = self.game.matrix_at[self.game.public_tree.terminals.searchsorted(terminal)]
        return self.game.payoff.ends.factors[:, matrix].tolist()


class DiceGuide(HandsGuide):
    game: "LiarsDice"

    def portrait(self, player: int, infoset: int, name: str) -> Page:
        return {"title": caption(name)} if (caption := captions(self.game.openspiel)) else {}

    def play_out(self, hand: Hand) -> Ending:
        (payoffs, weights), names, bids = self._tables, self.game.bids[0].names, [-1]
        held, player = self._deal(hand, weights[0]), 0
        while bids[-1] < self.game.dice.num_bids:  # the call comes after the highest bid
            made = " ".join(names[bid] for bid in bids[1:])
            bids.append(bids[-1] + 1 + self._decide(hand, player, held, made))
            player = 1 - player
        # The matrices are by the last bid and the caller. Only player 1 can call the lowest bid.
        return Ending(self.payoff_of(hand.seat, payoffs[2 * bids[-2] - player][held]))
