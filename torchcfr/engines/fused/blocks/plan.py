"""A treeplex as the block kernels read it. Nothing here has an entry for each sequence."""

from typing import NamedTuple

import numpy as np

from torchcfr._util.kernels.runs import cut_runs, find_runs, group
from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex

PIECE = 4096  # about this many sequences are swept at a time, and stay in the second-level cache
WIDEST = 16  # no vector has more lanes, so only the last piece of a block ends in part of one
INFOSET, PARENT = range(2)  # the first columns of a run
START, ACTIONS, STRIDE, INFOSETS, MARK = range(5)  # those of a piece


class BlockLayout(NamedTuple):
    """A *piece* is some neighbouring infosets of one block.

    A *run* is neighbouring infosets of one piece whose parents are neighbouring sequences: the
    first action of the first, its parent, and their number. Those of the first depth have none.
    """

    # [pieces, 5] the first sequence, the number of actions, the distance between them, the number
    # of infosets, and the first of its marks
    pieces: np.ndarray
    levels: np.ndarray  # [depths + 1] the first piece at each depth
    parents: np.ndarray  # [runs, 3] by the piece of their infosets
    parent_bounds: np.ndarray  # [pieces + 1]
    children: np.ndarray  # [runs, 3] by the piece of their parents
    child_bounds: np.ndarray  # [pieces + 1]


def make_layout(treeplex: Treeplex, width: int) -> BlockLayout:
    """A mark is for `width` infosets."""
    depths, actions, widths = treeplex.blocks.astype(np.int64).T
    sizes = WIDEST * np.maximum(1, PIECE // (WIDEST * actions))
    counts = -(-widths // sizes)
    block = np.arange(len(counts)).repeat(counts)
    offsets = spans(np.zeros_like(counts), counts) * sizes[block]
    sequences, infosets = treeplex.block_starts[block].T + offsets
    strides, marks = widths[block], infosets // width + np.arange(len(block))
    columns = sequences, actions[block], strides, np.minimum(sizes[block], strides - offsets), marks

    (step, parents), roots = treeplex.parent_runs(), treeplex.num_roots
    runs = find_runs(None, parents[roots // step :], step) + np.array([roots, 0, 0])
    runs, own, _ = cut_runs(runs, INFOSET, infosets)
    runs[:, INFOSET] += (sequences - infosets)[own]
    # A piece has a row of sequences for each action.
    owners = np.arange(len(block)).repeat(actions[block])
    rows = sequences[owners] + spans(np.zeros_like(block), actions[block]) * strides[owners]
    ascending = rows.argsort()
    children, row, _ = cut_runs(runs, PARENT, rows[ascending])
    order, child_bounds = group(owners[ascending[row]], len(block))
    return BlockLayout(
        pieces=_plain(np.stack(columns, axis=1)),
        levels=np.append(0, np.bincount(depths[block]).cumsum()),
        parents=_plain(runs),
        parent_bounds=np.searchsorted(own, np.arange(len(block) + 1)),
        children=_plain(children[order]),
        child_bounds=child_bounds,
    )


def _plain(array: np.ndarray) -> np.ndarray:
    """The one type of array that kernels are compiled for, without a copy if it has it."""
    return np.require(array, np.int64, ["C", "W", "A", "E"])
