"""Games whose terminals pay by matrices: their public tree, and the infosets' names.

They never list the deals below that tree. Shapes and rows are those of `layout.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.histories import History
from torchcfr.core.labels import Labels
from torchcfr.core.tree import CHANCE
from torchcfr.games.public.guide import PublicGuide
from torchcfr.games.public.matrices import MatrixLayout, MatrixPayoff
from torchcfr.games.public.states import MatrixStates


class PublicTree(ABC):
    """The public histories of a game. Each is a number, and the root is 0."""

    layout: MatrixLayout
    inner: Sequence[int] | np.ndarray  # those that are no terminals, each after its parent

    @abstractmethod
    def history(self, node: int) -> History: ...

    @abstractmethod
    def player(self, node: int) -> int | None:
        """Who moves: 0, 1 or `CHANCE`; None at a terminal."""

    @abstractmethod
    def parent(self, node: int) -> int: ...

    @abstractmethod
    def children(self, node: int) -> Sequence[int]:
        """Of an inner node, in the order of its actions."""

    @abstractmethod
    def decision(self, node: int) -> int:
        """Its number among the decisions of the player who moves."""

    @abstractmethod
    def node_of(self, player: int, decision: int) -> int: ...

    @abstractmethod
    def matrix(self, terminal: int) -> int:
        """The number of the one that pays there."""

    @abstractmethod
    def below(self, node: int, leaves: Sequence[int]) -> tuple[list[np.ndarray], np.ndarray]:
        """Each player's decisions, and the layout's terminals, from `node` to before `leaves`."""

    def row(self, player: int, node: int) -> int:
        """That of the player's last action."""
        while node:
            node, child = self.parent(node), node
            if self.player(node) == player:
                action = self.children(node).index(child)
                return int(self.layout.side(player).row(self.decision(node), action))
        return 0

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
        """`hands` and `decisions` have each player's names. The tensors are a `MatrixPayoff`'s."""
        treeplexes = tree.layout.treeplex(0), tree.layout.treeplex(1)
        first, second = map(PublicLabels, hands, decisions)
        payoff = MatrixPayoff(payoffs, weights, tree.layout)
        return cls(name, treeplexes, payoff, (first, second), public_tree=tree, **fields)

    def public_states(self) -> MatrixStates:
        return MatrixStates(self)

    def guide(self, solution: Any) -> PublicGuide:
        return PublicGuide(self, solution)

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
