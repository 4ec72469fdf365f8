"""A treeplex in tiles, for the sweeps. A *tile* is some neighbouring infosets of one block.

An infoset finds its parent, and a sequence its children, through a *link*, which serves a whole row
of a tile: −1 for none; n ≥ 0 if lane k has the sequence n + k, as most do in a large game; or
−2 − n if lane k has `listed[n + k]`.
"""

from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.triton.launch import power_of_2, table

ELEMENTS = 512  # of a tile, unless an infoset has more actions
CUTTING_BYTES = 170  # about what `_cut` takes for each infoset, while it runs

# The columns of `Tiles.table`.
START, STRIDE = map(tl.constexpr, (0, 1))  # the first sequence, and the step to the next action
HEIGHT, WIDTH = map(tl.constexpr, (2, 3))  # the numbers of actions and of infosets
UP = tl.constexpr(4)  # the link to the parents
DOWN, FANOUT = map(tl.constexpr, (5, 6))  # the first link to children, and each action's number
BITS = tl.constexpr(7)  # log₂ of the lanes in its block
COLUMNS = tl.constexpr(8)


class Tiles(NamedTuple):
    table: Tensor  # [tiles, COLUMNS] the first is the empty sequence, and has no actions
    links: Tensor
    listed: Tensor
    depths: list[int]  # [depths + 1] the first tile of each
    elements: int  # of a block
    heights: tuple[int, ...]  # those that its blocks have

    def inner(self) -> "Tiles":
        """Without the tiles that have no children."""
        return self.only((self.table[:, FANOUT.value] > 0).numpy(force=True))

    def only(self, kept: np.ndarray) -> "Tiles":
        """Those for which `kept` [tiles] holds."""
        depths = np.unique(np.append(0, kept.cumsum())[self.depths]).tolist()
        return self._replace(table=self.table[torch.from_numpy(kept)], depths=depths)


_known: WeakKeyDictionary[Treeplex, Tiles] = WeakKeyDictionary()


def tiles_of(treeplex: Treeplex) -> Tiles:
    """They are made once, for the treeplex and its copies, and last as long as one of those."""
    if treeplex not in _known:
        copies = (
            tiles
            for other, tiles in list(_known.items())
            if other.find_parents is treeplex.find_parents and other.device == treeplex.device
        )
        _known[treeplex] = next(copies, None) or _cut(treeplex)
    return _known[treeplex]


def _cut(treeplex: Treeplex) -> Tiles:
    """What has a number for each infoset is worked out on the device, which is far quicker."""
    depths, actions, widths = treeplex.blocks.astype(np.int64).T
    heights = np.array(list(map(power_of_2, actions)), np.int64)
    elements = power_of_2(heights.max(initial=min(ELEMENTS, (heights * widths).max(initial=32))))
    lanes = elements // heights  # [blocks] of a tile
    counts = -(-widths // lanes)
    block, firsts = np.arange(len(counts)).repeat(counts), counts.cumsum() - counts
    bounds = [0, *(1 + np.bincount(depths[block], minlength=1).cumsum()).tolist()]
    offsets = spans(np.zeros_like(counts), counts) * lanes[block]
    on = partial(torch.tensor, dtype=torch.int64, device=treeplex.device)
    sizes = on(np.minimum(lanes[block], widths[block] - offsets))  # [tiles] their infosets
    starts = on(treeplex.sequence_starts[block] + offsets)
    strides, tall, bits = (on(own[block]) for own in (widths, actions, np.log2(lanes)))

    # Each infoset below the first depth has a link to its parent.
    roots, parents = treeplex.num_roots, on(treeplex.find_parents())
    tile = torch.repeat_interleave(sizes)[roots:]
    lane = torch.arange(roots, len(parents), device=tile.device) - (sizes.cumsum(0) - sizes)[tile]
    children = starts[tile] + lane
    up, listed = _link(tile, lane, parents[roots:], sizes, 0)

    # And its parent has one to it: the first of that action's, or the second, by its rank.
    parents, order = parents[roots:].sort(stable=True)
    rank = torch.arange(len(parents), device=tile.device) - torch.searchsorted(parents, parents)
    home = torch.searchsorted(on(treeplex.sequence_starts), parents, right=True) - 1  # its block
    within, width = parents - on(treeplex.sequence_starts)[home], on(widths)[home]
    action, infoset, room = within // width, within % width, on(lanes)[home]
    tile, lane = on(firsts)[home] + infoset // room, infoset % room
    fanouts = torch.zeros_like(sizes).scatter_reduce(0, tile, rank + 1, "amax")
    links = fanouts * tall
    first_links = links.cumsum(0) - links
    link = first_links[tile] + rank * tall[tile] + action
    down, more = _link(link, lane, children[order], sizes.repeat_interleave(links), len(listed))

    rows = torch.stack([starts, strides, tall, sizes, up, first_links, fanouts, bits], 1)
    # Upward sweeps start with the last, which should be the slowest.
    rows = rows[(on(depths[block]) * (1 + len(parents)) + fanouts).argsort(stable=True)]
    arrays = pad(rows, (0, 0, 1, 0)), down, torch.cat([listed, more])
    largest = max(treeplex.num_sequences, *map(len, arrays))
    tables = (table(array, treeplex.device, largest) for array in arrays)
    return Tiles._make((*tables, bounds, elements, tuple(np.unique(heights).tolist())))


def _link(
    link: Tensor, lane: Tensor, sequence: Tensor, sizes: Tensor, used: int
) -> tuple[Tensor, Tensor]:
    """Links of so many lanes, where each `lane` of a `link` has a `sequence`.

    Returns them, and their part of `listed`, which follows what is `used` of it.
    """
    bases = torch.full_like(sizes, -1).scatter_reduce(0, link, sequence - lane, "amax")
    counts, agree = (
        torch.bincount(own, minlength=len(sizes))
        for own in (link, link[bases[link] == sequence - lane])
    )
    irregular = (counts > 0) & (agree < sizes)
    lengths, apart = sizes * irregular, irregular[link]
    starts, listed = lengths.cumsum(0) - lengths, sizes.new_full((int(lengths.sum()),), -1)
    listed[(starts[link] + lane)[apart]] = sequence[apart]
    return torch.where(irregular, -2 - used - starts, bases), listed
