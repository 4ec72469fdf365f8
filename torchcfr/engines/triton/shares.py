"""An upward sweep of one process's share of a game of cards: its boards, a sum, and the trunk.

The leader alone counts the trunk's own terminals. So what a sequence of the trunk earns, there and
on all boards, is the sum of what it earns in every process. Shapes: B members, S sequences.
"""

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.distributed import Group
from torchcfr._util.indexing import sum_into
from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.triton.tiles import START, Tiles, tiles_of
from torchcfr.games.public.shares import Division


def added_up(group: Group, own: Tensor) -> Tensor:
    """The sum over the processes, with the same bits in each."""
    return torch.from_numpy(group.stack(own.numpy(force=True)).sum(0)).to(own.device)


class Trunk:
    """One player's sequences before the first deal, and the infosets that follow them after it."""

    def __init__(self, division: Division, treeplex: Treeplex, player: int) -> None:
        layout, self._group = division.layout, division.group
        side = layout.streets[0].sides[player]
        own = np.sort(np.append(0, spans(layout.offsets[player][0], side.row_counts * side.width)))
        parents, firsts = treeplex.find_parents(), treeplex.first_sequences
        entering = np.isin(parents, own) & ~np.isin(firsts, own)
        arrays = own, firsts[entering], own.searchsorted(parents[entering])
        self._own, self._entering, self._parents = (
            torch.as_tensor(array, device=treeplex.device) for array in arrays
        )
        tiles = tiles_of(treeplex)
        within = np.isin(tiles.table[:, START.value].numpy(force=True), own)
        self.tiles: tuple[Tiles, Tiles] = tiles.only(~within), tiles.only(within)  # in their order

    def clear(self, utility: Tensor) -> None:
        """Before a product, which leaves alone the sequences that it pays nothing."""
        utility.index_fill_(1, self._own, 0)

    def collect(self, utility: Tensor, values: Tensor) -> None:
        """Move the `values` [B, S] of all processes' boards into the trunk's `utility` [B, S]."""
        below = sum_into(len(self._own), self._parents, values[:, self._entering])
        utility[:, self._own] = added_up(self._group, utility[:, self._own] + below)
        values.index_fill_(1, self._entering, 0)
