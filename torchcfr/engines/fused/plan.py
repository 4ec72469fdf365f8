"""One player's side of a game, arranged as the sparse kernels read it."""

from typing import Any, NamedTuple

import numpy as np

from torchcfr.engines.fused.sweeps import Layout, Work
from torchcfr.treeplex import Treeplex


class Plan(NamedTuple):
    layout: Layout
    payoffs: np.ndarray  # [B, entries] in the layout's order, with its padding
    sequences: int
    width: int
    lanes: int

    def work(self) -> Work:
        dtype, lanes = self.payoffs.dtype, self.lanes
        reach = aligned(self.sequences * lanes, dtype)
        reach[:lanes] = 1
        return Work(
            values=self.payoffs[0] if lanes == 1 else aligned(self.payoffs[0].size * lanes, dtype),
            reach=reach,
            utility=aligned((self.sequences + self.width) * lanes, dtype),
            worth=aligned((self.layout.blocks[:, 3].max(initial=0) + self.width) * lanes, dtype),
        )


def make_plan(
    treeplex: Treeplex,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    width: int,
    lanes: int,
) -> Plan:
    """The plan for a player whose payoffs are `values` [B, entries] at `rows` and `columns`."""
    size, height = treeplex.num_sequences, width // lanes
    lengths = np.bincount(rows, minlength=-(-size // height) * height)
    slices = np.append(0, lengths.reshape(-1, height).max(1).cumsum() * height)
    order = np.argsort(rows, kind="stable")
    rows = rows[order]
    rank = np.arange(len(rows)) - (lengths.cumsum() - lengths)[rows]
    slots = slices[rows // height] + rank * height + rows % height
    padded_columns = np.zeros(slices[-1], np.uint32)
    padded_columns[slots] = columns[order]
    payoffs = aligned(len(values) * slices[-1], values.dtype).reshape(len(values), slices[-1])
    payoffs[:, slots] = values[:, order]

    leaders = np.arange(0) if treeplex.ties is None else treeplex.ties
    copies = np.flatnonzero(leaders != np.arange(len(leaders)))
    locks = np.zeros(0) if treeplex.locks is None else treeplex.locks
    layout = Layout(
        blocks=np.concatenate([treeplex.block_starts, treeplex.blocks[:, 1:]], axis=1),
        parents=np.append(treeplex.find_parents(), [0] * width).astype(np.uint32),
        ties=np.stack([copies, leaders[copies]], axis=1),
        locks=locks.astype(values.dtype).repeat(lanes),
        slices=slices,
        columns=padded_columns,
    )
    return Plan(layout, payoffs, size, width, lanes)


def aligned(size: int, dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line."""
    buffer = np.zeros(size + 16, dtype)
    start = -buffer.__array_interface__["data"][0] % 64 // buffer.itemsize
    return buffer[start : start + size]
