"""A game, arranged in the tiles that the sparse kernels read."""

from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcfr._util.indexing import sum_into
from torchcfr._util.kernels.routines import aligned
from torchcfr.core.payoffs import ListedPayoff, SparsePayoff
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.fused.sparse.plans import MOST_KEPT, TilePlan, numbering_of, plans_of
from torchcfr.engines.fused.sparse.sweeps import IN_ROOM, POSITION, START, SparseLayout, paired
from torchcfr.engines.fused.sparse.tiling import cut, tile, tiled_ties

FEW = 256  # entries, among which equal payoffs are not worth looking for


class TiledGame(NamedTuple):
    layouts: tuple[SparseLayout, ...]  # one for each player
    payoffs: np.ndarray  # [B, n] the distinct vectors of the first player's payoffs, with one lane
    width: int
    lanes: int
    spare: deque[Any] | None  # if the plan is kept: the `Workspace` of the last solve that ended

    def vectors(self) -> np.ndarray:
        """Room for a group's payoffs, with the first member's in all lanes."""
        vectors = aligned(self.payoffs[0].size * self.lanes, self.payoffs.dtype)
        vectors[:] = self.payoffs[0].repeat(self.lanes)
        return vectors

    def table(self, rows: int, length: int) -> np.ndarray:
        """[rows, at least `length`] zeros, whose rows start on different cache lines of a page.

        Rows that are swept together and agree modulo the page size compete for the same cache sets.
        """
        dtype = self.payoffs.dtype
        line, page = 64 // dtype.itemsize, 4096 // dtype.itemsize
        pitch = -(-length // page) * page + 9 * line
        return aligned(rows * pitch, dtype).reshape(rows, pitch)

    def room(self, rows: int) -> np.ndarray:
        """For the inputs of any one piece, or of all if rooms are `whole`."""
        if self.layouts[0].whole:
            return self.table(rows, max(side.tiles[-1] for side in self.layouts))
        starts = (side.pieces[:, START].tolist() for side in self.layouts)
        return self.table(rows, max(end - start for own in starts for start, end in pairwise(own)))


def tile_game(
    treeplexes: Sequence[Treeplex],
    payoff: SparsePayoff,
    width: int,
    lanes: int,
    source: ListedPayoff | None = None,
) -> TiledGame:
    """The payoff's values are [B, entries]. Search solves one small game with many of them.

    source: the operator whose entries `payoff` lists.
    """
    values = payoff.values.numpy()
    plans, key = plans_of(treeplexes), (width, lanes, values.dtype, len(values) > 1)
    if not ((plan := plans.get(key)) and plan.fits(treeplexes, payoff)):
        sequences = payoff.rows.numpy(), payoff.columns.numpy()
        positions = sequences[0].astype(np.int64) * payoff.shape[1] + sequences[1]
        positions, sums = np.unique(positions, return_inverse=True)
        entries = np.divmod(positions, payoff.shape[1])
        copies = tuple(own.tobytes() for own in sequences if len(sums) <= MOST_KEPT)
        plan = TilePlan(numbering_of(treeplexes), copies, torch.from_numpy(sums), entries)
    if tiled := plan.tiled_with(values):
        return tiled
    given, values = values, sum_into(len(plan.entries[0]), plan.sums, payoff.values).numpy()
    numbers = np.arange(values.shape[1])  # of each entry's value
    if len(values) == 1 and values.size > FEW:
        numbers = _numbers(values[0], plan, source or payoff)
        values = _by_number(values[0], numbers)[None]
    if not (plan.layouts and np.array_equal(numbers, plan.numbers)):
        layouts, patterns = _lay_out(treeplexes, plan.entries, numbers, width, lanes)
        spare = deque[Any](maxlen=1) if plan.sequences and len(values) == 1 else None
        plan = plan._replace(numbers=numbers, layouts=layouts, patterns=patterns, spare=spare)
    values = np.concatenate([np.zeros((len(values), 1), values.dtype), values], axis=1)
    tiled = TiledGame(plan.layouts, values.take(plan.patterns, axis=1), width, lanes, plan.spare)
    if plan.sequences:
        plans[key] = plan._replace(latest=(given.tobytes(), tiled) if len(given) == 1 else None)
    return tiled


def _numbers(values: np.ndarray, plan: TilePlan, source: ListedPayoff) -> np.ndarray:
    """One for each of the `values`, which only equal ones share. New ones need a new layout."""

    def suit(numbers: np.ndarray) -> bool:
        return np.array_equal(_by_number(values, numbers)[numbers], values)

    if (generic := source.generic()) is not None:
        if plan.layouts and suit(plan.numbers):
            return plan.numbers
        summed = sum_into(len(values), plan.sums, generic.sparse().values.flatten()).numpy()
        if suit(numbers := np.unique(summed, return_inverse=True)[1]):
            return numbers
    return np.unique(values, return_inverse=True)[1]


def _by_number(values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    table = np.empty(numbers.max() + 1, values.dtype)
    table[numbers] = values
    return table


def _lay_out(
    treeplexes: Sequence[Treeplex], sequences: Any, numbers: Any, width: int, lanes: int
) -> tuple[tuple[SparseLayout, ...], np.ndarray]:
    """The `layouts` and `patterns` of a `TilePlan`."""
    height = width // lanes
    tilings = [tile(treeplex, height) for treeplex in treeplexes]
    # Terms are sorted by the opposing sequence, whose order does not depend on the tiling.
    stride, keys, tables = max(t.num_sequences for t in treeplexes), [], []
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
        pieces, spans, levels, children = cut(tiling, height)
        if whole := any(treeplex.ties is not None for treeplex in treeplexes):
            spans[:, IN_ROOM] = spans[:, POSITION]
        ties, pools = tiled_ties(treeplexes[player], tiling)
        layout = SparseLayout(
            positions=(tiling.slots * lanes).astype(np.uint32),
            tiles=tiling.starts * lanes,
            parents=(tiling.parents * lanes).astype(np.uint32),
            pieces=pieces * [1, lanes, 1, 1],
            spans=spans * [1, lanes, lanes, lanes, lanes],
            levels=levels,
            children=children * lanes,
            ties=ties * lanes,
            pools=pools,
            whole=whole,
            sign=-1.0 if player else 1.0,
            ends=np.append(0, ends).astype(np.uint32),
            terms=paired(tilings[1 - player].slots[columns] * lanes, used * width),
        )
        layouts.append(layout)
    return tuple(layouts), patterns.ravel()


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `rows`, and the number of each row among them.

    Games repeat a few patterns of payoffs, which then stay in the first-level cache.
    """
    hashes = rows @ 1_000_003 ** np.arange(rows.shape[1])  # sorts much faster than whole rows do
    _, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    if np.array_equal(rows[first[inverse]], rows):
        return rows[first], inverse
    return rows, np.arange(len(rows))
