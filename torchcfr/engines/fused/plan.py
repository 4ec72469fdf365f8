"""One player's side of a game, arranged in the tiles that the sparse kernels read."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcfr.engines.fused.sweeps import Layout, Work
from torchcfr.payoffs import SparsePayoff
from torchcfr.tree import spans
from torchcfr.treeplex import Treeplex


class Tiling(NamedTuple):
    """A slot is a position with one lane."""

    slots: np.ndarray  # [S] of each sequence
    starts: np.ndarray  # [tiles + 1] the first slot of each tile
    parents: np.ndarray  # [tiles × height] the slot of each infoset's parent sequence


class Plan(NamedTuple):
    layout: Layout
    payoffs: np.ndarray  # [B, n] the distinct vectors of payoffs, with one lane
    width: int
    lanes: int

    def work(self) -> Work:
        tiles, dtype = self.layout.tiles, self.payoffs.dtype
        sizes = self.payoffs[0].size * self.lanes, len(tiles) * self.width, *[tiles[-1]] * 5
        work = Work(*_staggered(sizes, dtype))
        work.payoffs[:] = self.payoffs[0].repeat(self.lanes)
        work.reach[: self.lanes] = 1
        return work


def make_plans(
    treeplexes: tuple[Treeplex, Treeplex], payoff: SparsePayoff, width: int, lanes: int
) -> list[Plan]:
    """A plan for each player. The payoff's values are [B, entries]."""
    height = width // lanes
    tilings = [_tile(treeplex, height) for treeplex in treeplexes]
    sequences = payoff.rows.numpy(), payoff.columns.numpy()
    plans = []
    for player, (treeplex, tiling) in enumerate(zip(treeplexes, tilings, strict=True)):
        # Terms are sorted by the opposing sequence, whose order does not depend on the tiling.
        rows, columns = tiling.slots[sequences[player]], sequences[1 - player]
        stride = payoff.shape[1 - player]
        terms, term = np.unique(rows // height * stride + columns, return_inverse=True)
        values = -payoff.values if player else payoff.values
        table = values.new_zeros(len(values), len(terms) * height)
        table.index_add_(1, torch.from_numpy(term * height + rows % height), values)
        vectors, vector = _distinct(table.numpy().reshape(len(values), len(terms), height))
        opposing = tilings[1 - player].slots[terms % stride]
        ends = np.bincount(terms // stride, minlength=tiling.starts[-1] // height).cumsum()
        layout = Layout(
            positions=(tiling.slots * lanes).astype(np.uint32),
            tiles=tiling.starts * lanes,
            parents=(tiling.parents * lanes).astype(np.uint32),
            ties=_ties(treeplex, tiling) * lanes,
            locks=_locks(treeplex, tiling).astype(vectors.dtype).repeat(lanes),
            ends=ends.astype(np.uint32),
            terms=np.stack([opposing * lanes, vector * width], axis=1).astype(np.uint32),
        )
        plans.append(Plan(layout, vectors.reshape(len(values), vectors[0].size), width, lanes))
    return plans


def _tile(treeplex: Treeplex, height: int) -> Tiling:
    """Cut each block into tiles of `height` infosets. The last one is padded."""
    _, actions, widths = treeplex.blocks.T
    counts = -(-widths // height)
    starts = np.append(1, actions.repeat(counts)).cumsum() * height
    places = spans((counts.cumsum() - counts) * height, widths)  # [J] tile × height + position
    firsts = starts[places // height] + places % height  # [J] the slot of the first action
    # A block is a row of its infosets for each action.
    rows = widths.repeat(actions)
    branches = spans(np.zeros_like(actions), actions).repeat(rows)
    slots = np.append(0, firsts[treeplex.owners[1:]] + branches * height)
    parents = np.zeros((len(starts) - 1) * height, np.int64)
    parents[places] = slots[treeplex.find_parents()]
    return Tiling(slots, starts, parents)


def _ties(treeplex: Treeplex, tiling: Tiling) -> np.ndarray:
    if treeplex.ties is None:
        return np.zeros((0, 2), np.int64)
    copies = np.flatnonzero(treeplex.ties != np.arange(len(treeplex.ties)))
    return tiling.slots[np.stack([copies, treeplex.ties[copies]], axis=1)]


def _locks(treeplex: Treeplex, tiling: Tiling) -> np.ndarray:
    if treeplex.locks is None:
        return np.zeros(0)
    locks = np.full(tiling.starts[-1], -1.0)
    locks[tiling.slots] = treeplex.locks
    return locks


def _distinct(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones among `vectors` [B, terms, height], and which of them each term has.

    Games repeat a few patterns of payoffs, which then stay in the first-level cache.
    """
    members, terms, height = vectors.shape
    if members == 1 and terms > 256:
        hashes = np.einsum("th,h->t", vectors[0], np.random.default_rng(0).random(height))
        _, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
        if np.array_equal(vectors[0, first[inverse]], vectors[0]):
            return np.ascontiguousarray(vectors[:, first]), inverse
    return vectors, np.arange(terms)


def aligned(size: int, dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line."""
    buffer = np.zeros(size + 16, dtype)
    start = -buffer.__array_interface__["data"][0] % 64 // buffer.itemsize
    return buffer[start : start + size]


def _staggered(sizes: Sequence[int], dtype: np.dtype) -> Iterator[np.ndarray]:
    """Aligned zeros that start on different cache lines of a page.

    Arrays that are swept together and agree modulo the page size compete for the same cache sets.
    """
    line, page = 64 // dtype.itemsize, 4096 // dtype.itemsize
    buffer, start = aligned(sum(sizes) + 2 * page * len(sizes), dtype), 0
    for size in sizes:
        yield buffer[start : start + size]
        start += -(-size // page) * page + 9 * line
