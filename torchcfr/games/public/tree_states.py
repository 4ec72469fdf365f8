"""The public states of a `PublicGame`: the inner nodes of its public tree."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchcfr.core.histories import History
from torchcfr.core.subgames import PublicState, PublicStates
from torchcfr.core.tree import CHANCE, spans
from torchcfr.games.public.layout import to_rows
from torchcfr.games.public.states import HandsState
from torchcfr.games.trees.sequence_form import lay_out

if TYPE_CHECKING:
    from torchcfr.games.public.game import PublicGame


class NodeStates(PublicStates):
    game: "PublicGame"

    def __init__(self, game: "PublicGame") -> None:
        super().__init__(game)
        self.tree = game.public_tree
        self.inner = np.flatnonzero(self.tree.move >= 0)
        _, self.sequences, moves = lay_out(self.tree)
        self.decisions = np.zeros(len(self.tree.player), np.int64)  # of each move, in its treeplex
        for own in moves:
            self.decisions[own] = np.arange(len(own))
        self.ends = game.matrix_at.argsort(kind="stable").argsort()  # [T] the places in `Ends`

    def __len__(self) -> int:
        return len(self.inner)

    def _state(self, index: int) -> PublicState:
        return NodeState(self, int(self.inner[index]))

    def _holding(self, player: int, infoset: int) -> PublicState:
        labels = self.game.labels[player]
        move = labels.public.moves[infoset // len(labels.hands)]  # type: ignore[attr-defined]
        return NodeState(self, int(np.argmax(self.tree.move == move)))


class NodeState(HandsState):
    def __init__(self, states: NodeStates, node: int) -> None:
        self.game, self.states, self.tree, self.node = states.game, states, states.tree, node

    @cached_property
    def history(self) -> History:
        return self.tree.history(self.node)

    @property
    def player(self) -> int:
        return int(self.tree.player[self.tree.move[self.node]])

    @property
    def parent(self) -> PublicState | None:
        return NodeState(self.states, int(self.tree.parent[self.node])) if self.node else None

    @property
    def children(self) -> list[PublicState]:
        nodes = self._children(np.array([self.node]))
        return [NodeState(self.states, node) for node in nodes[self.tree.move[nodes] >= 0].tolist()]

    @property
    def rows(self) -> tuple[int, int]:
        last, counts = self.states.sequences[:, self.node], self.game.payoff.ends.hands
        return int(to_rows(last[0], counts[0])), int(to_rows(last[1], counts[1]))

    def chance(self) -> Tensor:
        payoff = self.game.payoff
        tables, counts = self._weights
        weights = payoff.weights.unflatten(-1, (-1, *payoff.ends.hands))[..., tables, :, :]
        return (weights * weights.new_tensor(counts)[:, None, None]).sum(-3)

    def contents(self, leaves: Sequence[PublicState]) -> tuple[list[np.ndarray], np.ndarray]:
        stops = [leaf.node for leaf in leaves]  # type: ignore[attr-defined]
        tree, found = self.tree, [np.setdiff1d([self.node], stops)]
        while len(inner := found[-1][tree.move[found[-1]] >= 0]):
            found.append(np.setdiff1d(self._children(inner), stops))
        moves = tree.move[nodes := np.concatenate(found)]
        terminals, moves = np.searchsorted(tree.terminals, nodes[moves < 0]), moves[moves >= 0]
        decisions = [self.states.decisions[moves[tree.player[moves] == p]] for p in (0, 1)]
        return decisions, self.states.ends[terminals]

    @cached_property
    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The payoff's tables of weights that add up to `chance`, and how often each counts.

        They are those of the terminals that are reached if both players take their first actions.
        """
        tree, found = self.tree, [np.array([self.node])]
        while len(inner := found[-1][tree.move[found[-1]] >= 0]):
            drawing = tree.player[tree.move[inner]] == CHANCE
            found.append(
                np.append(self._children(inner[drawing]), tree.first_child[inner[~drawing]])
            )
        nodes = np.concatenate(found)
        matrices = self.game.matrix_at[np.searchsorted(tree.terminals, nodes[tree.move[nodes] < 0])]
        return np.unique(self.game.payoff.ends.factors[1, matrices], return_counts=True)

    def _children(self, nodes: np.ndarray) -> np.ndarray:
        return spans(self.tree.first_child[nodes], self.tree.num_actions[self.tree.move[nodes]])
