"""What a network sees of a hold'em spot."""

from itertools import pairwise

import numpy as np

from torchcfr.core.memory import feature_table
from torchcfr.games.holdem.arrange import Arrangement
from torchcfr.games.holdem.betting import BettingNode
from torchcfr.games.holdem.cards import HOLE

DECK = 52


class Features:
    """A row has the player, the hand [52], the spot's board [52], each later card [52], and for
    each action so far a 1 and the share of the stack that its player has then put in."""

    def __init__(self, tree: Arrangement) -> None:
        self._tree, nodes = tree, [*tree.decisions[0], *tree.decisions[1]]
        self._first_action = 1 + DECK * (2 + 5 - len(tree.spot.cards))
        self._width = self._first_action + max(len(_betting(n, tree.spot.stack)) for n in nodes)
        # For each player, the first infoset of each decision, and then the number of infosets.
        self._firsts = [np.append(0, tree.treeplex(player).widths.cumsum()) for player in (0, 1)]

    def __call__(self, player: int, infosets: slice) -> np.ndarray:
        """[n, F]"""
        tree, firsts, known = self._tree, self._firsts[player], len(self._tree.spot.cards)
        wanted = range(firsts[-1])[infosets]
        features = feature_table(len(wanted), self._width)
        numbers = np.arange(wanted.start, wanted.stop, wanted.step)
        decisions = np.searchsorted(firsts, numbers, side="right") - 1
        starts = np.flatnonzero(np.diff(decisions, prepend=-1))
        for start, end in pairwise([*starts, len(numbers)]):
            node, block = tree.decisions[player][decisions[start]], features[start:end]
            boards, hands = tree.side(node).holders[numbers[start:end] - firsts[decisions[start]]].T
            board = tree.layout.streets[tree.level(node)].boards[boards].astype(np.int64)
            board += DECK * (1 + np.maximum(0, 1 + np.arange(board.shape[1]) - known))
            cards = np.concatenate([HOLE[tree.layout.hands[player][hands]], board], axis=1)
            betting = _betting(node, tree.spot.stack)
            block[:, 0] = player
            np.put_along_axis(block, 1 + cards, 1, axis=1)
            block[:, self._first_action : self._first_action + len(betting)] = betting
        return features


def _betting(node: BettingNode, stack: float) -> list[float]:
    spent = [step.spent[1 - step.player] / stack for step in node.path() if step.action]
    return [number for share in spent for number in (1, share)]
