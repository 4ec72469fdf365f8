"""Games whose terminals pay by matrices: their public tree, names and public states.

They never list the deals below that tree. Shapes and rows are those of `layout.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.histories import History
from torchcfr.core.labels import Labels
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames import Cut, PartLabels, restrict
from torchcfr.core.subgames.cut import constrained_as_whole, index_in
from torchcfr.core.tree import CHANCE
from torchcfr.core.treeplex import Treeplex
from torchcfr.games.guides.trees import PublicGuide
from torchcfr.games.public.layout import Side
from torchcfr.games.public.matrices import MatrixLayout, MatrixPayoff, first_sequences
from torchcfr.games.public.states import NodeState, NodeStates


class PublicTree(ABC):
    """The public histories of a game. Each is a number, and the root is 0."""

    layout: MatrixLayout
    inner: Sequence[int] | np.ndarray  # the nodes that are no terminals, each after its parent

    @abstractmethod
    def history(self, node: int) -> History: ...

    @abstractmethod
    def player(self, node: int) -> int | None:
        """Who moves: 0, 1 or `CHANCE`; None at a terminal."""

    @abstractmethod
    def parent(self, node: int) -> int: ...

    @abstractmethod
    def children(self, node: int) -> Sequence[int]:
        """The children of an inner node, in the order of its actions."""

    @abstractmethod
    def decision(self, node: int) -> int:
        """The node's number among the decisions of the player who moves there."""

    @abstractmethod
    def node_of(self, player: int, decision: int) -> int: ...

    @abstractmethod
    def matrix(self, terminal: int) -> int:
        """The number of the matrix that pays at the `terminal`."""

    @abstractmethod
    def below(self, node: int, leaves: Sequence[int]) -> tuple[list[np.ndarray], np.ndarray]:
        """Each player's decisions, and the layout's terminals, from `node` to before `leaves`."""

    def rows(self, node: int) -> list[list[int]]:
        """Each player's rows on the way to `node`, from the row of the empty sequence."""
        rows: list[list[int]] = [[], []]
        while node:
            node, child = self.parent(node), node
            if (player := self.player(node)) in (0, 1):
                action = self.children(node).index(child)
                rows[player].append(int(self.layout.side(player).row(self.decision(node), action)))
        return [[0, *reversed(own)] for own in rows]

    def weight_tables(self, node: int) -> list[int]:
        """The tables of weights that add up to how likely chance is to play toward `node`.

        Only terminals have one. Below a decision, chance has the same total after every action.
        """
        nodes, tables = [node], []
        for node in nodes:  # it grows on the way
            if (player := self.player(node)) is None:
                tables.append(int(self.layout.factors[1, self.matrix(node)]))
            else:
                nodes += self.children(node)[: None if player == CHANCE else 1]
        return tables


@dataclass(frozen=True, eq=False)
class TreePlace:
    """An inner node, as a `Place`."""

    tree: PublicTree
    node: int

    @cached_property
    def line(self) -> History:
        return self.tree.history(self.node)

    @property
    def player(self) -> int | None:
        return self.tree.player(self.node)

    @property
    def parent(self) -> "TreePlace | None":
        return TreePlace(self.tree, self.tree.parent(self.node)) if self.node else None

    @property
    def children(self) -> list["TreePlace"]:
        places = (TreePlace(self.tree, node) for node in self.tree.children(self.node))
        return [place for place in places if place.player is not None]

    @cached_property
    def paths(self) -> list[np.ndarray]:
        """[steps, H] each player's sequences on the way here."""
        players = zip(self.tree.rows(self.node), self.tree.layout.hands, strict=True)
        return [_sequences(np.array(rows), hands).reshape(-1, hands) for rows, hands in players]

    @cached_property
    def weight_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct numbers in `PublicTree.weight_tables`, and how often each occurs."""
        return np.unique(self.tree.weight_tables(self.node), return_counts=True)


@dataclass(frozen=True, eq=False)
class PublicLabels(Labels):
    """An infoset's name is its hand's and then, after a space, its public decision's."""

    hands: Sequence[str]
    public: Labels

    def name(self, infoset: int) -> str:
        decision, hand = divmod(int(infoset), len(self.hands))
        public = self.public.name(decision)
        return f"{self.hands[hand]} {public}" if public else self.hands[hand]

    def actions(self, infoset: int) -> list[str]:
        return self.public.actions(infoset // len(self.hands))

    def action_ids(self, infoset: int) -> list[int]:
        return self.public.action_ids(infoset // len(self.hands))

    def action_id_rows(self, infosets: slice) -> np.ndarray:
        decisions = np.arange(infosets.start, infosets.stop) // len(self.hands)
        first = int(decisions[0])
        return self.public.action_id_rows(slice(first, int(decisions[-1]) + 1))[decisions - first]

    def find(self, name: str) -> list[int]:
        cuts = [at for at, sign in enumerate(f"{name} ") if sign == " "]
        found = (
            decision * len(self.hands) + self._numbers[name[:at]]
            for at in cuts
            if name[:at] in self._numbers
            for decision in self.public.find(name[at + 1 :])
        )
        return [infoset for infoset in found if self.name(infoset) == name]

    def matches(self, other: Labels, count: int) -> bool:
        if not isinstance(other, PublicLabels):
            return super().matches(other, count)
        same_hands = list(self.hands) == list(other.hands)
        return same_hands and self.public.matches(other.public, count // len(self.hands))

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {hand: number for number, hand in enumerate(self.hands)}


@dataclass(frozen=True, eq=False, repr=False)
class PublicGame(Game):
    """A public tree whose terminals pay by matrices."""

    guide_class = PublicGuide

    payoff: MatrixPayoff
    labels: tuple[PublicLabels, PublicLabels]
    public_tree: PublicTree = field(kw_only=True)

    @classmethod
    def of(
        cls,
        name: str,
        tree: PublicTree,
        hands: Sequence[Sequence[str]],
        decisions: Sequence[Labels],
        payoffs: Tensor,
        weights: Tensor,
        **fields: Any,
    ) -> Self:
        """The game of a public `tree`.

        hands, decisions: each player's names for those.
        payoffs, weights: as a `MatrixPayoff` has them.
        """
        treeplexes = tree.layout.treeplex(0), tree.layout.treeplex(1)
        first, second = map(PublicLabels, hands, decisions)
        payoff = MatrixPayoff(payoffs, weights, tree.layout)
        return cls(name, treeplexes, payoff, (first, second), public_tree=tree, **fields)

    def public_states(self) -> "MatrixStates":
        return MatrixStates(self)

    def differences(self, old: Game) -> list[str]:
        if found := super().differences(old):
            return found
        if type(old) is not type(self):
            return [f"{old.name} was built another way, or with another max_histories"]
        if not self.has_layout_of(old):
            return [f"{old.name} had other hands or actions, or had them in another order"]
        return []

    def to_data(self) -> dict[str, Any]:
        tables = {"payoffs": self.payoff.payoffs, "weights": self.payoff.weights}
        return {"kind": self.kind, "version": 2} | tables


class MatrixStates(NodeStates):
    """The public states of a `PublicGame`. A subgame takes some rows of the whole game's layout."""

    game: PublicGame

    @property
    def hands(self) -> tuple[Sequence[str], Sequence[str]]:
        first, second = self.game.labels
        return first.hands, second.hands

    def paths(self, place: TreePlace, game: Game) -> list[np.ndarray]:
        return place.paths

    def priors(self, place: TreePlace) -> Pair:
        return pair(lambda p: self.game.payoff.weights.new_ones(self._tree.layout.hands[p]))

    def chance(self, place: TreePlace) -> Tensor:
        tables, counts = place.weight_tables
        weights = self.game.payoff.tables[1][..., tables, :, :]
        return (weights * weights.new_tensor(counts)[:, None, None]).sum(-3)

    def meet(self, place: TreePlace, player: int, opposing: Tensor) -> Tensor:
        chance = self.chance(place)
        return (opposing[..., None, :] @ (chance if player else chance.mT))[..., 0, :]

    def cut(self, state: NodeState, leaves: Sequence[Any]) -> Cut:
        game, layout = self.game, self._tree.layout
        stops = [leaf.place.node for leaf in leaves]
        decisions, terminals = self._tree.below(state.place.node, stops)
        matrices = np.searchsorted(layout.starts, terminals, side="right") - 1
        # A layout wants the matrices with fewer terminals first.
        used, groups, counts = np.unique(matrices, return_inverse=True, return_counts=True)
        terminals = terminals[np.lexsort((matrices, counts[groups]))]
        order = counts.argsort(kind="stable")
        table = np.append(0, counts[order].cumsum()), layout.factors[:, used[order]]

        sides, rooted, labels, sources, hands = [], [], [], [], []
        for player, names in enumerate(game.labels):
            side = layout.side(player)
            public = Treeplex(side.blocks, partial(np.asarray, side.parents))
            public, kept, rows = restrict(public, decisions[player])
            parents, last = public.find_parents(), index_in(rows, side.terminals[terminals]).clip(0)
            sides.append(Side.of(side.width, public.blocks, parents, last))
            # In a rooted vector, each hand first has a decision of one action.
            blocks = np.vstack([[0, 1, 1], public.blocks + np.array([1, 0, 0])])
            rooted.append(Side.of(side.width, blocks, np.append(0, 1 + parents), 1 + last))
            sources.append(np.append(0, _sequences(rows[1:], side.width)))
            hands.append(np.append(0, np.tile(np.arange(side.width), len(rows) - 1)))
            labels.append(replace(names, public=PartLabels(names.public, kept)))
        parts = map(MatrixLayout.of(sides, *table).treeplex, (0, 1))
        treeplexes = [*map(constrained_as_whole, parts, game.treeplexes, sources)]
        payoff = replace(game.payoff, layout=MatrixLayout.of(rooted, *table))
        return Cut(state, treeplexes, labels, sources, hands, payoff)

    def __len__(self) -> int:
        return len(self._tree.inner)

    @property
    def _tree(self) -> PublicTree:
        return self.game.public_tree

    def _state(self, index: int) -> NodeState:
        return NodeState(self, TreePlace(self._tree, int(self._tree.inner[index])))

    def _holding(self, player: int, infoset: int) -> NodeState:
        node = self._tree.node_of(player, infoset // self._tree.layout.hands[player])
        return NodeState(self, TreePlace(self._tree, node))


def _sequences(rows: np.ndarray, hands: int) -> np.ndarray:
    """[rows × hands] the sequences of each row."""
    return (first_sequences(rows, hands)[:, None] + (rows[:, None] > 0) * np.arange(hands)).ravel()
