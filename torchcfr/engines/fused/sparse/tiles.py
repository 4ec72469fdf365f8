"""A game, arranged in the tiles that the sparse kernels read."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchcfr.core.payoffs import SparsePayoff
from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.fused.base import aligned
from torchcfr.engines.fused.sparse.sweeps import SparseLayout, SparseWork


class Tiling(NamedTuple):
    """A slot is a position with one lane."""

    slots: np.ndarray  # [S] of each sequence
    starts: np.ndarray  # [tiles + 1] the first slot of each tile
    parents: np.ndarray  # [tiles × height] the slot of each infoset's parent sequence


class TiledGame(NamedTuple):
    layouts: tuple[SparseLayout, ...]  # one for each player
    payoffs: np.ndarray  # [B, n] the distinct vectors of the first player's payoffs, with one lane
    width: int
    lanes: int

    def works(self, in_turn: bool) -> tuple[SparseWork, ...]:
        """A work space for each player. They share the payoffs, and `in_turn` the scratch too."""
        dtype = self.payoffs.dtype
        payoffs = aligned(self.payoffs[0].size * self.lanes, dtype)
        payoffs[:] = self.payoffs[0].repeat(self.lanes)
        sizes = [[len(side.tiles) * self.width, *[side.tiles[-1]] * 5] for side in self.layouts]
        first, second = (SparseWork(payoffs, *_staggered(side, dtype)) for side in sizes)
        first.reach[: self.lanes] = second.reach[: self.lanes] = 1
        if not in_turn:
            return first, second
        expected = max(first.expected, second.expected, key=len)
        utility = max(first.utility, second.utility, key=len)
        return tuple(work._replace(expected=expected, utility=utility) for work in (first, second))


def tile_game(
    treeplexes: Sequence[Treeplex], payoff: SparsePayoff, width: int, lanes: int
) -> TiledGame:
    """The payoff's values are [B, entries]."""
    height, payoff = width // lanes, payoff.coalesce()
    tilings = [_tile(treeplex, height) for treeplex in treeplexes]
    sequences, values = (payoff.rows.numpy(), payoff.columns.numpy()), payoff.values.numpy()
    numbers = np.arange(values.shape[1])  # of each entry's value
    if len(values) == 1:
        distinct, numbers = np.unique(values[0], return_inverse=True)
        values = distinct[None]

    # Terms are sorted by the opposing sequence, whose order does not depend on the tiling.
    stride, keys, tables = max(payoff.shape), [], []
    for player, tiling in enumerate(tilings):
        vectors, places = np.divmod(tiling.slots[sequences[player]], height)
        key, term = np.unique(vectors * stride + sequences[1 - player], return_inverse=True)
        keys.append(np.divmod(key, stride))
        tables.append(np.zeros((len(key), height), np.int64))  # 0 stands for no payoff
        tables[-1][term, places] = 1 + numbers
    patterns, pattern = _distinct(np.concatenate(tables))

    layouts = []
    for player, used in enumerate(np.split(pattern, [len(tables[0])])):
        tiling, (vectors, columns) = tilings[player], keys[player]
        ends = np.bincount(vectors, minlength=tiling.starts[-1] // height).cumsum()
        terms = np.stack([tilings[1 - player].slots[columns] * lanes, used * width], axis=1)
        layout = SparseLayout(
            positions=(tiling.slots * lanes).astype(np.uint32),
            tiles=tiling.starts * lanes,
            parents=(tiling.parents * lanes).astype(np.uint32),
            ties=_ties(treeplexes[player], tiling) * lanes,
            locks=_locks(treeplexes[player], tiling).astype(values.dtype).repeat(lanes),
            tremble=float(treeplexes[player].tremble),
            sign=-1.0 if player else 1.0,
            ends=ends.astype(np.uint32),
            terms=terms.astype(np.uint32),
        )
        layouts.append(layout)
    values = np.concatenate([np.zeros((len(values), 1), values.dtype), values], axis=1)
    return TiledGame(tuple(layouts), values.take(patterns.ravel(), axis=1), width, lanes)


def _tile(treeplex: Treeplex, height: int) -> Tiling:
    """Cut each block into tiles of `height` infosets. The last one is padded."""
    actions, widths = treeplex.action_counts, treeplex.widths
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


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `rows`, and the number of each row among them.

    Games repeat a few patterns of payoffs, which then stay in the first-level cache.
    """
    hashes = rows @ 1_000_003 ** np.arange(rows.shape[1])  # sorts much faster than whole rows do
    _, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    if np.array_equal(rows[first[inverse]], rows):
        return rows[first], inverse
    return rows, np.arange(len(rows))


def _staggered(sizes: Sequence[int], dtype: np.dtype) -> Iterator[np.ndarray]:
    """Aligned zeros that start on different cache lines of a page.

    Arrays that are swept together and agree modulo the page size compete for the same cache sets.
    """
    line, page = 64 // dtype.itemsize, 4096 // dtype.itemsize
    buffer, start = aligned(sum(sizes) + 2 * page * len(sizes), dtype), 0
    for size in sizes:
        yield buffer[start : start + size]
        start += -(-size // page) * page + 9 * line
