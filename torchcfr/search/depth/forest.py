"""Several subgames side by side, as one game that a single solve takes.

Shapes: L subgames, H the most hands of a player in any, S the player's rooted sequences in all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import take
from torchcfr.core.game import Game
from torchcfr.core.labels import ListedLabels
from torchcfr.core.payoffs import ListedPayoff, SparsePayoff
from torchcfr.core.sequences import blocks_of
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames import Cut
from torchcfr.core.subgames.payoff import WeightedPayoff
from torchcfr.core.treeplex import Treeplex


@dataclass(frozen=True, eq=False)
class Forest:
    treeplexes: tuple[Treeplex, ...]
    payoff: SparsePayoff  # without beliefs
    holders: Pair  # [S] each sequence's place in a table [L × H] of hands
    hands: Pair  # [L × H] each hand's sequence; 0 where the table is padded

    @classmethod
    def of(cls, cuts: Sequence[Cut]) -> Self:
        """Their payoffs must be listed."""
        plexes, numbers, holders, hands = [], [], [], []
        tensor = partial(torch.as_tensor, device=cuts[0].payoff.device)
        for player in (0, 1):
            treeplex, new = side_by_side([cut.rooted(player) for cut in cuts])
            counts = [cut.num_hands(player) for cut in cuts]
            holder = np.zeros(treeplex.num_sequences, np.int64)
            table = np.zeros((len(cuts), max(counts)), np.int64)
            for row, (cut, own, count) in enumerate(zip(cuts, new, counts, strict=True)):
                holder[own] = row * max(counts) + cut.rooted_holders[player].numpy(force=True)
                table[row, :count] = own[1 : 1 + count]
            plexes.append(treeplex)
            numbers.append(list(map(tensor, new)))
            holders.append(tensor(holder))
            hands.append(tensor(table.ravel()))
        parts = [cast(ListedPayoff, cut.payoff).sparse() for cut in cuts]
        rows = torch.cat([new[part.rows] for new, part in zip(numbers[0], parts, strict=True)])
        columns = torch.cat([new[p.columns] for new, p in zip(numbers[1], parts, strict=True)])
        values = torch.cat([part.values for part in parts], -1)
        payoff = SparsePayoff(rows, columns, values, tuple(t.num_sequences for t in plexes))
        return cls(tuple(plexes), payoff, tuple(holders), tuple(hands))

    def game(self, name: str, weights: Pair) -> Game:
        """In which each hand has these `weights` [..., L, H]."""
        flat = pair(lambda p: weights[p].flatten(-2))
        entries = pair(lambda p: self.hands[p].new_zeros(1))  # the hands are sequences already
        payoff = ForestPayoff(self.payoff, self.holders, entries, flat, self.payoff.shape)
        return Game(name, self.treeplexes, payoff, (ListedLabels((), ()),) * 2)

    def best_values(self, player: int, weights: Tensor, strategy: Tensor) -> Tensor:
        """[..., L, H] counterfactual, against the opponent's `weights` and `strategy` [..., S]."""
        other = 1 - player
        reach = self.treeplexes[other].reach(strategy)
        reach = reach * take(weights.flatten(-2), self.holders[other])
        values = self.treeplexes[player].best_action_values(self.payoff.utility(player, reach))
        return take(values, self.hands[player]).unflatten(-1, (weights.shape[-2], -1))


class ForestPayoff(WeightedPayoff, ListedPayoff):
    def sparse(self) -> SparsePayoff:
        return self.listed()


def side_by_side(parts: Sequence[Treeplex]) -> tuple[Treeplex, list[np.ndarray]]:
    """One treeplex with the infosets of all `parts`, and the new number of each one's sequences."""
    depths = np.concatenate([part.depths.repeat(part.widths) for part in parts])
    actions = np.concatenate([part.action_counts.repeat(part.widths) for part in parts])
    order = np.lexsort((actions, depths))
    parents = np.zeros(len(order), np.int64)
    whole = Treeplex(blocks_of(depths[order], actions[order]), partial(np.asarray, parents))
    firsts, strides = whole.first_sequences, whole.widths.repeat(whole.widths)
    places = np.split(order.argsort(), np.cumsum([part.num_infosets for part in parts]))
    numbers, locks = [], np.full(whole.num_sequences, -1.0)
    for part, place in zip(parts, places, strict=False):
        owners = part.owners[1:]
        offsets = np.arange(1, part.num_sequences) - part.first_sequences[owners]
        action = offsets // part.widths.repeat(part.widths)[owners]
        numbers.append(new := np.append(0, firsts[place[owners]] + action * strides[place[owners]]))
        parents[place] = new[part.find_parents()]
        locks[new] = -1 if part.locks is None else part.locks
    whole = replace(whole, device=parts[0].device, tremble=parts[0].tremble)
    return replace(whole, locks=locks if locks.max() >= 0 else None), numbers
