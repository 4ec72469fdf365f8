"""A treeplex as the block kernels read it. Nothing here has an entry for each sequence."""

from typing import NamedTuple

import numpy as np

from torchcfr._util.kernels.runs import cut_runs, find_runs, group
from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex

PIECE = 4096  # about this many sequences are swept at a time, and stay in the second-level cache
WIDEST = 16  # no vector has more lanes, so only the last piece of a block ends in part of one
INFOSET, PARENT = range(2)  # the first columns of a run


class BlockLayout(NamedTuple):
    """A *piece* is some neighbouring infosets of one block.

    A *run* is neighbouring infosets of one piece whose parents are neighbouring sequences: the
    first action of the first, its parent, and their number. Those of the first depth have none.
    """

    # [pieces, 5] the first sequence, the end of the block, the distance between an infoset's
    # actions, the number of infosets, and the first infoset
    pieces: np.ndarray
    levels: np.ndarray  # [depths + 1] the first piece at each depth
    parents: np.ndarray  # [runs, 3] by the piece of their infosets
    parent_bounds: np.ndarray  # [pieces + 1]
    children: np.ndarray  # [runs, 3] by the piece of their parents
    child_bounds: np.ndarray  # [pieces + 1]
    tremble: float
    locks: np.ndarray  # [S] the treeplex's own, or empty
    ties: np.ndarray  # [S] likewise


def make_layout(treeplex: Treeplex) -> BlockLayout:
    depths, actions, widths = treeplex.blocks.astype(np.int64).T
    sizes = WIDEST * np.maximum(1, PIECE // (WIDEST * actions))
    counts = -(-widths // sizes)
    block = np.arange(len(counts)).repeat(counts)
    offsets = spans(np.zeros_like(counts), counts) * sizes[block]
    sequences, infosets = treeplex.block_starts[block].T + offsets
    ends, strides = sequences - offsets + (actions * widths)[block], widths[block]
    columns = sequences, ends, strides, np.minimum(sizes[block], strides - offsets), infosets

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
        pieces=_plain(np.stack(columns, axis=1), np.int64),
        levels=np.append(0, np.bincount(depths[block]).cumsum()),
        parents=_plain(runs, np.int64),
        parent_bounds=np.searchsorted(own, np.arange(len(block) + 1)),
        children=_plain(children[order], np.int64),
        child_bounds=child_bounds,
        tremble=float(treeplex.tremble),
        locks=_plain(treeplex.locks, np.float64),
        ties=_plain(treeplex.ties, np.int64),
    )


def _plain(array: np.ndarray | None, dtype: type) -> np.ndarray:
    """The one type of array that kernels are compiled for, without a copy if it has it."""
    return np.require([] if array is None else array, dtype, ["C", "W", "A", "E"])
