"""Cutting a subgame out of a tree."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import sum_into, take
from torchcfr.core.payoffs import Reaches, SparsePayoff
from torchcfr.core.subgames import Cut, PartLabels, restrict
from torchcfr.core.subgames.cut import places
from torchcfr.games.trees.hands import step_down

if TYPE_CHECKING:
    from torchcfr.games.trees.states import TreeState


@dataclass(frozen=True, eq=False)
class ReachedPayoff(SparsePayoff):
    """It also knows how likely chance is to play to each entry."""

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
    found, nodes = [], roots
    while len(nodes):
        if stops is not None:
            nodes, hands = nodes[kept := ~stops[nodes]], hands[:, kept]
        found.append(np.vstack([nodes, hands]))
        nodes, hands = step_down(tree, nodes[inner := tree.move[nodes] >= 0], hands[:, inner])
    nodes, hands = (below := np.hstack(found))[0], below[1:]
    terminal = tree.move[nodes] < 0

    treeplexes, labels, sources, holders, ends, shape = [], [], [], [], [], []
    for player, whole in enumerate(game.treeplexes):
        last, count = game.node_sequences[player], len(state.hands[player])
        moving = ~terminal & (tree.player[tree.move[nodes]] == player)
        infosets = whole.owners[last[tree.first_child[nodes[moving]]]]
        treeplex, order, source = restrict(whole, infosets)
        holder = np.zeros(len(order) + 1, np.int64)
        holder[places(order, infosets)] = hands[player, moving]
        own = places(source, last[nodes[terminal]])
        ends.append(np.where(own > 0, count + own, 1 + hands[player, terminal]))
        shape.append(count + len(source))
        treeplexes.append(treeplex)
        labels.append(PartLabels(game.labels[player], order))
        sources.append(source)
        holders.append(holder[treeplex.owners])

    listed, numbers = (
        state.states.terminals.payoff,
        np.searchsorted(tree.terminals, nodes[terminal]),
    )
    wiring = listed.wiring._replace(last_draws=listed.wiring.last_draws[numbers])
    chance = wiring.chance(listed.probabilities)
    positions, entries = np.unique(ends[0] * shape[1] + ends[1], return_inverse=True)
    rows, columns, slots, paying = (
        torch.as_tensor(index, device=game.device)
        for index in (*np.divmod(positions, shape[1]), entries, numbers)
    )
    values = sum_into(len(rows), slots, chance * take(listed.payoffs, paying))
    payoff = ReachedPayoff(rows, columns, values, tuple(shape), sum_into(len(rows), slots, chance))
    return Cut(state, treeplexes, labels, sources, holders, payoff)
