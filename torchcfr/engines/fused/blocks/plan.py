"""A treeplex as the block kernels read it. Nothing here has an entry for each sequence."""

from typing import NamedTuple

import numpy as np

from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex

PIECE = 4096  # about this many sequences are swept at a time, and stay in the second-level cache
WIDEST = 16  # no vector has more lanes, so only the last piece of a block ends in part of one


class BlockLayout(NamedTuple):
    """A *piece* is some neighbouring infosets of one block.

    A *run* is `run` neighbouring infosets whose parents are neighbouring sequences.
    """

    # [pieces, 5] the first sequence, the end of the block, the distance between an infoset's
    # actions, the number of infosets, and the first run
    pieces: np.ndarray
    levels: np.ndarray  # [depths + 1] the first piece at each depth
    parents: np.ndarray  # [J / run] the parent of each run's first infoset
    run: int
    tremble: float
    locks: np.ndarray  # [S] the treeplex's own, or empty
    ties: np.ndarray  # [S] likewise


def make_layout(treeplex: Treeplex) -> BlockLayout:
    run, parents = treeplex.parent_runs()
    depths, actions, widths = treeplex.blocks.astype(np.int64).T
    sizes = WIDEST * run * np.maximum(1, PIECE // (WIDEST * run * actions))
    counts = -(-widths // sizes)
    block = np.arange(len(counts)).repeat(counts)
    offsets = spans(np.zeros_like(counts), counts) * sizes[block]
    sequences, infosets = treeplex.block_starts[block].T
    columns = (
        sequences + offsets,
        sequences + (actions * widths)[block],
        widths[block],
        np.minimum(sizes[block], widths[block] - offsets),
        (infosets + offsets) // run,
    )
    return BlockLayout(
        pieces=np.stack(columns, axis=1).astype(np.int64),
        levels=np.append(0, np.bincount(depths[block]).cumsum()),
        parents=_plain(parents, np.int32 if treeplex.num_sequences < 2**31 else np.int64),
        run=run,
        tremble=float(treeplex.tremble),
        locks=_plain(treeplex.locks, np.float64),
        ties=_plain(treeplex.ties, np.int64),
    )


def _plain(array: np.ndarray | None, dtype: type) -> np.ndarray:
    """The one type of array that kernels are compiled for, without a copy if it has it."""
    return np.require([] if array is None else array, dtype, ["C", "W", "A", "E"])
