"""Games that keep their public tree, and never list the deals below it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.labels import Labels
from torchcfr.games.public.guide import PublicGuide
from torchcfr.games.public.matrices import MatrixPayoff
from torchcfr.games.public.states import NodeStates, PublicLabels, PublicTree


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

    def public_states(self) -> NodeStates:
        return NodeStates(self)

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
