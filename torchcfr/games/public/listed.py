"""A public tree that lists its histories, as `public_game` builds it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.histories import History
from torchcfr.core.labels import TreeLabels
from torchcfr.core.tree import Tree, spans
from torchcfr.games.limits import feature_table
from torchcfr.games.public.game import PublicGame, PublicTree
from torchcfr.games.public.layout import Side
from torchcfr.games.public.matrices import MatrixLayout, check_sequences
from torchcfr.games.trees.game import tree_from_data, tree_to_data
from torchcfr.games.trees.sequence_form import lay_out


class ListedTree(PublicTree):
    def __init__(
        self, tree: Tree, hands: Sequence[int], matrix_at: np.ndarray, factors: np.ndarray
    ) -> None:
        """`matrix_at` [T] is the matrix of each terminal. The utilities of `tree` are not read."""
        self.tree, self.matrix_at, self.inner = tree, matrix_at, np.flatnonzero(tree.move >= 0)
        publics, rows, self.moves = lay_out(tree)  # the moves are each player's decisions
        self._decisions, self._nodes = np.zeros((2, len(tree.player)), np.int64)  # by move
        self._nodes[tree.move[self.inner]] = self.inner
        for moves in self.moves:
            self._decisions[moves] = np.arange(len(moves))
        order = matrix_at.argsort(kind="stable")
        self._terminals = order.argsort()  # [T] their numbers in the layout
        sides = [
            Side.of(count, public.blocks, public.find_parents(), last[tree.terminals[order]])
            for count, public, last in zip(hands, publics, rows, strict=True)
        ]
        self.layout = MatrixLayout.of(sides, np.append(0, np.bincount(matrix_at).cumsum()), factors)

    def history(self, node: int) -> History:
        return self.tree.history(node)

    def player(self, node: int) -> int | None:
        return int(self.tree.player[move]) if (move := self.tree.move[node]) >= 0 else None

    def parent(self, node: int) -> int:
        return int(self.tree.parent[node])

    def children(self, node: int) -> range:
        first = self.tree.first_child[node]
        return range(first, first + self.tree.num_actions[self.tree.move[node]])

    def decision(self, node: int) -> int:
        return int(self._decisions[self.tree.move[node]])

    def node_of(self, player: int, decision: int) -> int:
        return int(self._nodes[self.moves[player][decision]])

    def decision_nodes(self, player: int) -> np.ndarray:
        """[D] the node of each of the player's decisions."""
        return self._nodes[self.moves[player]]

    def matrix(self, terminal: int) -> int:
        return int(self.matrix_at[self.tree.terminals.searchsorted(terminal)])

    def below(self, node: int, leaves: Sequence[int]) -> tuple[list[np.ndarray], np.ndarray]:
        tree, found = self.tree, [np.setdiff1d([node], leaves)]
        while len(inner := found[-1][tree.move[found[-1]] >= 0]):
            children = spans(tree.first_child[inner], tree.num_actions[tree.move[inner]])
            found.append(np.setdiff1d(children, leaves))
        moves = tree.move[nodes := np.concatenate(found)]
        terminals, moves = np.searchsorted(tree.terminals, nodes[moves < 0]), moves[moves >= 0]
        decisions = [self._decisions[moves[tree.player[moves] == p]] for p in (0, 1)]
        return decisions, self._terminals[terminals]

    @property
    def num_features(self) -> int:
        return self._branches[1]

    def features(self, players: Any, hands: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """[n, F] what a network sees: the player, the hand, and the branch at each depth."""
        features, rows = feature_table(len(nodes), self.num_features), np.arange(len(nodes))
        features[rows, players] = features[rows, 2 + hands] = 1
        while (below := nodes > 0).any():
            rows, nodes = rows[below], nodes[below]
            features[rows, self._branches[0][nodes]] = 1
            nodes = self.tree.parent[nodes]
        return features

    @cached_property
    def _branches(self) -> tuple[np.ndarray, int]:
        """The feature of the branch that leads to each node, and the number of all features."""
        tree, count = self.tree, 2 + max(self.layout.hands)
        columns = np.zeros(len(tree.move), np.int64)
        for nodes in tree.generations[1:]:
            branches = nodes - tree.first_child[tree.parent[nodes]]
            columns[nodes] = count + branches
            count += int(branches.max()) + 1
        return columns, count


@dataclass(frozen=True, eq=False, repr=False)
class ListedPublicGame(PublicGame):
    kind = "public"

    public_tree: ListedTree = field(kw_only=True)

    @classmethod
    def build(
        cls,
        name: str,
        tree: Tree,
        hands: Sequence[Sequence[str]],
        matrix_at: np.ndarray,
        factors: np.ndarray,
        payoffs: Tensor,
        weights: Tensor,
    ) -> Self:
        """`matrix_at` and `factors` are a `ListedTree`'s, and the tensors a `MatrixPayoff`'s."""
        public = ListedTree(tree, [*map(len, hands)], matrix_at, factors)
        check_sequences(max(public.layout.shape), name, "Use fewer hands or actions.")
        decisions = [TreeLabels(tree, moves) for moves in public.moves]
        return cls.of(name, public, hands, decisions, payoffs, weights)

    @property
    def num_histories(self) -> int:
        """The deal, and each public history with each pair of hands, possible or not."""
        first, second = self.payoff.layout.hands
        return 1 + first * second * len(self.public_tree.tree.move)

    def payoff_range(self) -> tuple[Tensor, Tensor]:
        return self.payoff.range()

    def features(self, player: int, infosets: slice = slice(None)) -> np.ndarray:
        numbers = np.arange(*infosets.indices(self.treeplexes[player].num_infosets))
        decisions, hands = np.divmod(numbers, self.payoff.layout.hands[player])
        nodes = self.public_tree.decision_nodes(player)[decisions]
        return self.public_tree.features(player, hands, nodes)

    def to_data(self) -> dict[str, Any]:
        return super().to_data() | {
            "tree": tree_to_data(self.public_tree.tree),
            "hands": [list(labels.hands) for labels in self.labels],
            "matrix_at": self.public_tree.matrix_at,
            "factors": self.payoff.layout.factors,
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        tree, hands, matrix_at = tree_from_data(data["tree"]), data["hands"], data["matrix_at"]
        payoffs, weights = (torch.from_numpy(data[key]) for key in ("payoffs", "weights"))
        # The kernel trusts these shapes.
        factors = data["factors"]
        if matrix_at.shape != tree.terminals.shape or factors.shape != (2, 1 + matrix_at.max()):
            raise ValueError("the payoffs do not fit the public tree")
        return cls.build(data["name"], tree, hands, matrix_at, factors, payoffs, weights)
