"""One treeplex, cut into tiles and pieces."""

from typing import NamedTuple

import numpy as np

from torchcfr._util.kernels.runs import group
from torchcfr.core.tree import spans as ranges
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.fused.sparse.sweeps import paired

PIECE = 128  # about this many vectors are swept at a time, and stay in the first-level cache


class Tiling(NamedTuple):
    """A slot is a position with one lane."""

    slots: np.ndarray  # [S] of each sequence
    starts: np.ndarray  # [tiles + 1] the first slot of each tile
    depths: np.ndarray  # [tiles]
    places: np.ndarray  # [J] of each infoset: its tile × height + its row in that
    parents: np.ndarray  # [tiles × height] the slot of each infoset's parent sequence


def tile(treeplex: Treeplex, height: int) -> Tiling:
    """Cut each block into tiles of `height` infosets. The last one is padded."""
    actions, widths = treeplex.action_counts, treeplex.widths
    counts = -(-widths // height)
    starts = np.append(1, actions.repeat(counts)).cumsum() * height
    places = ranges((counts.cumsum() - counts) * height, widths)  # [J] tile × height + position
    firsts = starts[places // height] + places % height  # [J] the slot of the first action
    # A block is a row of its infosets for each action.
    rows = widths.repeat(actions)
    branches = ranges(np.zeros_like(actions), actions).repeat(rows)
    slots = np.append(0, firsts[treeplex.owners[1:]] + branches * height)
    parents = np.zeros((len(starts) - 1) * height, np.int64)
    parents[places] = slots[treeplex.find_parents()]
    return Tiling(slots, starts, treeplex.depths.repeat(counts), places, parents)


def cut(tiling: Tiling, height: int) -> tuple[np.ndarray, ...]:
    """The pieces, spans, levels and children of a `SparseLayout` with one lane, and small rooms."""
    starts, depths = tiling.starts, tiling.depths
    tops = np.searchsorted(depths, depths)  # [tiles] the first at the same depth
    numbers = (starts[:-1] - starts[tops]) // (PIECE * height)
    firsts = np.flatnonzero(np.diff(depths, prepend=-1) | np.diff(numbers, prepend=-1))
    tiles = np.array([0, *firsts, len(depths)])
    slots = np.append(0, starts[tiles[1:]])
    # Last infoset first, whatever the tiles and the pieces: this fixes the order of each sum.
    places = tiling.places[::-1]
    homes = np.searchsorted(slots, tiling.parents[places], side="right") - 1
    children = paired(places, tiling.parents[places] - slots[homes])
    order, bounds = group(homes, len(tiles) - 1)
    levels = np.array([0, 1, *(1 + np.bincount(depths[firsts]).cumsum())])
    actions = np.diff(starts) // height
    leads = np.union1d(firsts, np.flatnonzero(np.diff(actions, prepend=-1)))  # each span's tile
    in_room = starts[leads] - starts[firsts[np.searchsorted(firsts, leads, side="right") - 1]]
    infosets = np.diff(leads, append=len(depths)) * height
    spans = np.stack([actions[leads], infosets, starts[leads], in_room, leads * height], axis=1)
    pieces = np.stack([tiles, slots, bounds, np.searchsorted(leads, tiles)], axis=1)
    return pieces, spans, levels, children[order]


def tiled_ties(treeplex: Treeplex, tiling: Tiling) -> tuple[np.ndarray, np.ndarray]:
    """The ties and pools of a `SparseLayout` with one lane."""
    if treeplex.ties is None:
        return np.zeros(0, np.int64), np.zeros(1, np.int64)
    copies = np.flatnonzero(treeplex.ties != np.arange(len(treeplex.ties)))
    copies = copies[treeplex.ties[copies].argsort(kind="stable")]
    leaders = treeplex.ties[copies]
    pools = np.unique(np.searchsorted(leaders, leaders[:: 4 * PIECE]))
    return paired(tiling.slots[copies], tiling.slots[leaders]), np.append(pools, len(copies))
