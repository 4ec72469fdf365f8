"""The public states of a tree, and the subgames cut at them. Shapes are those of `partition.py`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import sum_into, take
from torchcfr.core.histories import History
from torchcfr.core.payoffs import Reaches, SparsePayoff
from torchcfr.core.subgames import Cut, PartLabels, PublicState, PublicStates, restrict
from torchcfr.core.subgames.cut import index_in
from torchcfr.core.subgames.payoff import meet_by
from torchcfr.core.subgames.states import ended
from torchcfr.core.tree import Tree
from torchcfr.errors import InputError
from torchcfr.games.trees.partition import Partition, RootHands, find_hands, partition, step_down
from torchcfr.games.trees.terminals import TreeTerminals

if TYPE_CHECKING:
    from torchcfr.games.trees.game import TreeGame

# The partition, and the hands found so far by state. All games of one tree share them.
_PARTITIONS: WeakKeyDictionary[Tree, tuple[Partition, dict[int, list[RootHands]]]] = (
    WeakKeyDictionary()
)


class TreeStates(PublicStates):
    game: "TreeGame"

    def __init__(self, game: "TreeGame", terminals: TreeTerminals) -> None:
        super().__init__(game)
        if game.tree.move[0] < 0:
            raise InputError(f"{game.name} is over at once, so it has no subgames. Add a move.")
        if game.tree not in _PARTITIONS:
            _PARTITIONS[game.tree] = partition(game.tree, game.node_sequences), {}
        (self.partition, self._hands), self.terminals = _PARTITIONS[game.tree], terminals

    def __len__(self) -> int:
        return len(self.partition.starts) - 1

    def roots(self, state: int) -> np.ndarray:
        nodes = self.partition.members(state)
        outside = self.partition.of_node[self.game.tree.parent[nodes]] != state
        return nodes[outside | (nodes == 0)]

    def hands_at(self, state: int) -> list[RootHands]:
        """Each player's hands at a state. They follow from those at the states before."""
        missing, parents = [state], self.partition.parents
        while missing[-1] >= 0 and missing[-1] not in self._hands:
            missing.append(int(parents[missing[-1]]))
        for own in reversed(missing[:-1]):
            roots, earlier = self.roots(own), [np.zeros(1, np.int64)] * 2
            if own:
                above = self._root_above(roots, parents[own])
                earlier = [hands.of_root[above] for hands in self._hands[parents[own]]]
            self._hands[own] = [find_hands(self.game, p, roots, earlier[p]) for p in (0, 1)]
        return self._hands[state]

    def _root_above(self, nodes: np.ndarray, state: int) -> np.ndarray:
        """The number of the root of `state` that each of its children `nodes` descends from."""
        roots, parent = self.roots(state), self.game.tree.parent
        while not (arrived := np.isin(nodes, roots)).all():
            nodes = np.where(arrived, nodes, parent[nodes])
        return np.searchsorted(roots, nodes)

    def _state(self, index: int) -> "TreeState":
        return TreeState(self, int(index))

    def _holding(self, player: int, infoset: int) -> PublicState:
        node = np.argmax(self.game.tree.move == self.game.labels[player].moves[infoset])
        return self._state(self.partition.of_node[node])

    def _after(self, history: History) -> PublicState:
        if (state := self.partition.of_node[self.terminals.node(history)]) < 0:
            raise ended(history)
        return self._state(state)


class TreeState(PublicState):
    game: "TreeGame"

    def __init__(self, states: TreeStates, index: int) -> None:
        self.game, self.states, self.index = states.game, states, index

    @cached_property
    def history(self) -> History:
        return self.game.tree.history(self.states.partition.members(self.index)[0])

    @property
    def player(self) -> int | None:
        tree = self.game.tree
        movers = np.unique(tree.player[tree.move[self.states.partition.members(self.index)]])
        return int(movers[0]) if len(movers) == 1 else None

    @property
    def parent(self) -> PublicState | None:
        return self.states[self.states.partition.parents[self.index]] if self.index else None

    @property
    def children(self) -> list[PublicState]:
        return [
            self.states[int(k)] for k in np.flatnonzero(self.states.partition.parents == self.index)
        ]

    @property
    def hands(self) -> tuple[Sequence[str], Sequence[str]]:
        first, second = self.states.hands_at(self.index)
        return first.names, second.names

    @property
    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = self.states.hands_at(self.index)
        return first.sequences, second.sequences

    def origins(self, player: int) -> np.ndarray:
        return self.states.hands_at(self.index)[player].origins

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        return meet_by(self.deal(), player, opposing)

    def deal(self) -> SparsePayoff:
        rows, columns = torch.as_tensor(1 + self._root_hands, device=self.game.device)
        chance = self.states.terminals.chance_reach(self.states.roots(self.index))
        return SparsePayoff(rows, columns, chance, tuple(1 + len(own) for own in self.hands))

    def cut(self, leaves: Sequence[PublicState] = ()) -> Cut:
        states = self.states
        ends = [states.partition.of_node[states.terminals.node(leaf.history)] for leaf in leaves]
        stops = np.isin(states.partition.of_node, ends) if leaves else None
        return cut_tree(self, states.roots(self.index), self._root_hands, stops)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, TreeState) and other.states is self.states:
            return self.index == other.index  # which spares finding their histories
        return super().__eq__(other)

    __hash__ = PublicState.__hash__

    @property
    def _root_hands(self) -> np.ndarray:
        """[2, R] each player's hand at each root."""
        return np.stack([own.of_root for own in self.states.hands_at(self.index)])


@dataclass(frozen=True, eq=False)
class CutPayoff(SparsePayoff):
    """The entries of a subgame, each with the probability that chance plays toward it."""

    chance: Tensor  # [..., entries]

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self.values, self.chance

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(super().map(function), chance=function(self.chance))

    def sparse(self) -> SparsePayoff:
        return SparsePayoff(self.rows, self.columns, self.values, self.shape)

    def terminal_reach(self, player: int, reaches: Reaches) -> Tensor:
        paid = -self.chance if player else self.chance
        return replace(self.sparse(), values=paid).utility(player, reaches)


def cut_tree(
    state: "TreeState", roots: np.ndarray, hands: np.ndarray, stops: np.ndarray | None
) -> Cut:
    """From the `roots` [R], which are the `hands` [2, R], to before the nodes in `stops` [N]."""
    game, tree = state.game, state.game.tree
    (nodes, origins), (terminals, terminal_origins) = _descendants(tree, roots, stops)
    movers = tree.player.take(tree.move[nodes])

    treeplexes, labels, sources, hand_of, ends, shape = [], [], [], [], [], []
    for player, whole in enumerate(game.treeplexes):
        last, count = game.node_sequences[player], len(state.hands[player])
        moving = np.flatnonzero(movers == player)
        infosets = whole.owners.take(last.take(tree.first_child[nodes[moving]]))
        treeplex, order, source = restrict(whole, infosets)
        infoset_hands = np.zeros(len(order) + 1, np.int64)
        infoset_hands[index_in(order, infosets)] = hands[player][origins[moving]]
        own = index_in(source, last[terminals])
        ends.append(np.where(own > 0, count + own, 1 + hands[player][terminal_origins]))
        shape.append(count + len(source))
        treeplexes.append(treeplex)
        labels.append(PartLabels(game.labels[player], order))
        sources.append(source)
        hand_of.append(infoset_hands[treeplex.owners])

    listed, numbers = state.states.terminals.payoff, tree.terminal_numbers[terminals].astype(int)
    draws = listed.draws._replace(last_draws=listed.draws.last_draws[numbers])
    chance = draws.chance(listed.probabilities)
    positions, entries = np.unique(ends[0] * shape[1] + ends[1], return_inverse=True)
    rows, columns, slots, paying = (
        torch.as_tensor(index, device=game.device)
        for index in (*np.divmod(positions, shape[1]), entries, numbers)
    )
    values = sum_into(len(rows), slots, chance * take(listed.payoffs, paying))
    payoff = CutPayoff(rows, columns, values, tuple(shape), sum_into(len(rows), slots, chance))
    return Cut(state, treeplexes, labels, sources, hand_of, payoff)


def _descendants(tree: Tree, roots: np.ndarray, stops: np.ndarray | None) -> list[np.ndarray]:
    """[2, n] the inner nodes, and likewise the terminals, each with the number of its root."""
    inner, terminals, nodes, origins = [], [], roots, np.arange(len(roots))
    while len(nodes):
        found, ends = np.stack([nodes, origins]), tree.move[nodes] < 0
        terminals.append(found.compress(ends, 1))
        inner.append(found.compress(~ends if stops is None else ~ends & ~stops[nodes], 1))
        nodes, origins = step_down(tree, *inner[-1])
    return [np.hstack(inner), np.hstack(terminals)]
