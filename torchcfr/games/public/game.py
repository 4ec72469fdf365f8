"""The kind of game that keeps its public tree, and never lists the deals below it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.labels import TreeLabels
from torchcfr.core.tree import Tree
from torchcfr.games.public.features import PublicFeatures
from torchcfr.games.public.guide import PublicGuide
from torchcfr.games.public.layout import PublicLabels, PublicTreeplex, check_sequences, to_rows
from torchcfr.games.public.payoff import Ends, PublicPayoff
from torchcfr.games.public.tree_states import NodeStates
from torchcfr.games.trees.sequence_form import lay_out
from torchcfr.games.trees.stored import tree_from_data, tree_to_data


@dataclass(frozen=True, eq=False, repr=False)
class HandsGame(Game):
    """What games with a `PublicPayoff` share."""

    payoff: PublicPayoff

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


@dataclass(frozen=True, eq=False, repr=False)
class PublicGame(HandsGame):
    kind = "public"

    labels: tuple[PublicLabels, PublicLabels]
    # The public histories. Its payoffs and probabilities mean nothing.
    public_tree: Tree = field(kw_only=True)
    matrix_at: np.ndarray = field(kw_only=True)  # [T] the matrix of each of that tree's terminals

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
        """The last three are those of `Ends` and `PublicPayoff`."""
        publics, sequences, moves = lay_out(tree)
        counts, terminals = (len(hands[0]), len(hands[1])), np.argsort(matrix_at, kind="stable")
        plexes, rows = [], []
        for public, last, count in zip(publics, sequences, counts, strict=True):
            check_sequences(public.num_sequences * count, name, "Use fewer hands or actions.")
            parents = to_rows(public.find_parents(), count)
            plexes.append(PublicTreeplex.of(public.blocks, parents, count))
            rows.append(to_rows(last[tree.terminals[terminals]], count))
        ends = Ends(counts, np.stack(rows), np.append(0, np.bincount(matrix_at).cumsum()), factors)
        shape = plexes[0].num_sequences, plexes[1].num_sequences
        first, second = (PublicLabels(hands[p], TreeLabels(tree, moves[p])) for p in (0, 1))
        payoff = PublicPayoff(payoffs, weights, ends, shape)
        both = plexes[0], plexes[1]
        return cls(name, both, payoff, (first, second), public_tree=tree, matrix_at=matrix_at)

    @property
    def num_histories(self) -> int:
        """The deal, and each public history with each pair of hands, possible or not."""
        first, second = self.payoff.ends.hands
        return 1 + first * second * len(self.public_tree.move)

    def public_states(self) -> NodeStates:
        return self._public_states

    @cached_property
    def _public_states(self) -> NodeStates:
        return NodeStates(self)

    def guide(self, solution: Any) -> PublicGuide:
        return PublicGuide(self, solution)

    def payoff_range(self) -> tuple[Tensor, Tensor]:
        return self.payoff.range()

    @cached_property
    def feature_map(self) -> PublicFeatures:
        return PublicFeatures(self.public_tree, self.payoff.ends.hands)

    def features(self, player: int, infosets: slice = slice(None)) -> np.ndarray:
        return self.feature_map.of_infosets(player, self.labels[player], infosets)

    def to_data(self) -> dict[str, Any]:
        return super().to_data() | {
            "tree": tree_to_data(self.public_tree),
            "hands": [list(labels.hands) for labels in self.labels],
            "matrix_at": self.matrix_at,
            "factors": self.payoff.ends.factors,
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
