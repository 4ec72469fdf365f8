"""The public states of a tree, and the subgames cut at them. Shapes are those of `partition.py`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.guards import are_plain
from torchcfr._util.indexing import sum_into, take
from torchcfr._util.transforms import plain_tensors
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

Hands = tuple[RootHands, RootHands]
# All games of one tree share the partition and the hands found so far, by state and by root [2, R].
_PARTITIONS: WeakKeyDictionary[Tree, tuple[Partition, dict[int, Hands], np.ndarray]]
_PARTITIONS = WeakKeyDictionary()


class TreeStates(PublicStates):
    game: "TreeGame"

    def __init__(self, game: "TreeGame", terminals: TreeTerminals) -> None:
        super().__init__(game)
        if game.tree.move[0] < 0:
            raise InputError(f"{game.name} is over at once, so it has no subgames. Add a move.")
        if game.tree not in _PARTITIONS:
            found = partition(game.tree, game.node_sequences)
            _PARTITIONS[game.tree] = found, {}, np.zeros((2, len(found.roots)), np.int64)
        self.partition, self._hands, self.hand_of_root = _PARTITIONS[game.tree]
        self.terminals = terminals
        # Search comes back to one subgame with other beliefs, and then finds its tiles too.
        self.last_cut: tuple[Any, Any] = None, None

    def __len__(self) -> int:
        return len(self.partition.parents)

    def hands_at(self, states: Sequence[int]) -> list[Hands]:
        """Both players' hands at each state. They follow from those at the states before."""
        missing, wanted = [], set(states)
        while wanted := {state for state in wanted if state >= 0 and state not in self._hands}:
            missing.append(wanted)
            wanted = {self.partition.parents[state] for state in wanted}
        for generation in reversed(missing):
            if new := sorted(state for state in generation if state not in self._hands):
                self._find_hands(new)
        return [self._hands[state] for state in states]

    def _find_hands(self, states: list[int]) -> None:
        """At `states` whose parents' hands are known."""
        partition, numbers = self.partition, self.partition.roots_of(states)
        roots, earlier = partition.roots[numbers], self.hand_of_root[:, partition.above[numbers]]
        owners = partition.of_node[roots]
        found = [find_hands(self.game, p, roots, owners, earlier[p]) for p in (0, 1)]
        self.hand_of_root[:, numbers] = [np.concatenate([h.of_root for h in own]) for own in found]
        self._hands.update(zip(states, zip(*found, strict=True), strict=True))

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
        self.indices = [index]  # of all that it stands for

    @cached_property
    def history(self) -> History:
        partition = self.states.partition
        return self.game.tree.history(partition.roots[partition.starts[self.index]])

    @property
    def player(self) -> int | None:
        return self.states.partition.players[self.index]

    @property
    def parent(self) -> PublicState | None:
        parents = self.states.partition.parents
        return TreeState(self.states, parents[self.index]) if self.index else None

    @property
    def children(self) -> list[PublicState]:
        children = self.states.partition.children[self.index]
        return [TreeState(self.states, child) for child in children]

    @property
    def hands(self) -> tuple[Sequence[str], Sequence[str]]:
        return self._hands[0].names, self._hands[1].names

    @property
    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hands[0].sequences, self._hands[1].sequences

    def origins(self, player: int) -> np.ndarray:
        return self._hands[player].origins

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        return meet_by(self.deal(), player, opposing)

    def deal(self) -> SparsePayoff:
        nodes, hands = self.roots
        rows, columns = torch.as_tensor(1 + hands, device=self.game.device)
        chance = self.states.terminals.chance_reach(nodes)
        return SparsePayoff(rows, columns, chance, tuple(1 + len(own) for own in self.hands))

    def cut(self, leaves: Sequence[Any] = ()) -> Cut:
        states, stops = self.states, [leaf.index for leaf in leaves]
        if not are_plain(states.terminals.payoff.parameters, anywhere=True):
            return cut_tree(self, stops)
        key, (known, cut) = (self.indices, stops), states.last_cut
        if key != known:
            with plain_tensors():
                states.last_cut = key, (cut := cut_tree(self, stops))
        return cut

    @classmethod
    def join(cls, states: Sequence[Any]) -> list[PublicState]:
        indices = [state.index for state in states]
        return [JoinedStates(states[0].states, indices) if len(states) > 1 else states[0]]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, TreeState) and other.states is self.states:
            return self.index == other.index  # which spares finding their histories
        return super().__eq__(other)

    __hash__ = PublicState.__hash__

    @cached_property
    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        """[R] the roots' nodes, and [2, R] each player's hand at each."""
        nodes = self.states.partition.roots[self._root_numbers]
        return nodes, np.stack([own.of_root for own in self._hands])

    @property
    def _root_numbers(self) -> np.ndarray:
        return self.states.partition.roots_of(self.indices)

    @cached_property
    def _hands(self) -> Hands:
        return self.states.hands_at([self.index])[0]


class JoinedStates(TreeState):
    """Several public states side by side: see `PublicState.join`. Its history is the first's."""

    where = "at the leaves"

    def __init__(self, states: TreeStates, indices: list[int]) -> None:
        super().__init__(states, indices[0])
        self.indices, self.count = indices, len(indices)

    def origins_at(self, player: int, earlier: Any) -> np.ndarray:
        partition, roots = self.states.partition, np.zeros(len(self.hands[player]), np.int64)
        roots[self._hands[player].of_root] = self._root_numbers  # one for each hand
        while (later := roots >= partition.starts[earlier.index + 1]).any():
            roots[later] = partition.above[roots[later]]
        return self.states.hand_of_root[player, roots]

    @cached_property
    def _hands(self) -> Hands:
        first, second = map(_concatenated, zip(*self.states.hands_at(self.indices), strict=True))
        return first, second


def _concatenated(parts: Sequence[RootHands]) -> RootHands:
    of_root, names, sequences, origins = zip(*parts, strict=True)
    firsts = np.cumsum([0, *map(len, names[:-1])]).repeat([*map(len, of_root)])
    return RootHands(
        firsts + np.concatenate(of_root),
        [*chain.from_iterable(names)],
        np.concatenate(sequences),
        np.concatenate(origins),
    )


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


def cut_tree(state: TreeState, stops: list[int]) -> Cut:
    """From the `state`'s roots to before the public states with the numbers `stops`."""
    game, tree, (roots, hands) = state.game, state.game.tree, state.roots
    (nodes, origins), (terminals, terminal_origins) = _descendants(state.states, roots, stops)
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


def _descendants(states: TreeStates, roots: np.ndarray, stops: list[int]) -> list[np.ndarray]:
    """[2, n] the inner nodes, and likewise the terminals, each with the number of its root."""
    inner, terminals, nodes, origins = [], [], roots, np.arange(len(roots))
    goes_on = np.ones(len(states) + 1, bool)  # the last is for the terminals
    goes_on[[*stops, -1]] = False
    while len(nodes):
        found, owners = np.stack([nodes, origins]), states.partition.of_node.take(nodes)
        terminals.append(found.compress(owners < 0, 1))
        inner.append(found.compress(goes_on.take(owners), 1))
        nodes, origins = step_down(states.game.tree, *inner[-1])
    return [np.hstack(inner), np.hstack(terminals)]
