"""What a network sees in a public game: the player, the hand, and the branch at each depth."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchcfr.core.memory import feature_table
from torchcfr.core.tree import Tree


class PublicFeatures:
    def __init__(self, tree: Tree, hands: Sequence[int]) -> None:
        self._parents, self.width = tree.parent, 2 + max(hands)
        self._columns = np.zeros(len(tree.move), np.int64)  # of the branch that leads to each node
        for nodes in tree.generations[1:]:
            branches = nodes - tree.first_child[tree.parent[nodes]]
            self._columns[nodes] = self.width + branches
            self.width += int(branches.max()) + 1
        self.node_of = np.zeros(len(tree.player) + 1, np.int64)  # [M] where each move is made
        self.node_of[tree.move] = np.arange(len(tree.move))

    def of_infosets(self, player: int, labels: Any, infosets: slice) -> np.ndarray:
        """[n, F] of some infosets of a player who has these `PublicLabels`."""
        moves, count = labels.public.moves, len(labels.hands)
        decisions, hands = np.divmod(np.arange(*infosets.indices(len(moves) * count)), count)
        return self.at(player, hands, self.node_of[moves[decisions]])

    def at(self, players: np.ndarray | int, hands: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """[n, F] of players who hold these hands at these public nodes."""
        features, rows = feature_table(len(nodes), self.width), np.arange(len(nodes))
        features[rows, players] = features[rows, 2 + hands] = 1
        while (below := nodes > 0).any():
            rows, nodes = rows[below], nodes[below]
            features[rows, self._columns[nodes]] = 1
            nodes = self._parents[nodes]
        return features
