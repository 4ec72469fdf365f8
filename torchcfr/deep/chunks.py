"""A network on a large game, a few infosets at a time: its features, and its outputs as a strategy.

Shapes: n infosets of one block of a treeplex, k their legal actions, A distinct actions, F
features, J a player's infosets, S its sequences, `...` any batch.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchcfr._util.guards import has_tangents
from torchcfr.core.game import Game
from torchcfr.core.treeplex import Treeplex
from torchcfr.deep.networks import as_strategy

CHUNK = 16_384  # infosets

# (a chunk of one player's infosets, the m positions in that chunk to compute) -> [..., m, A]
Outputs = Callable[[slice, np.ndarray | slice], Tensor]

KEPT_BYTES, PIECES = 2**31, 8  # the cache of a listed game's features, and its number of pieces
ROUNDING = 1e-14  # values with a smaller relative difference count as equal
LEAST_REACH = 1e-9  # after a rarer sequence, a real difference could pass for rounding


def chunks(treeplex: Treeplex) -> Iterator[list[slice]]:
    """The infosets of each block, in chunks of at most `CHUNK`."""
    for first, width in zip(
        treeplex.infoset_starts.tolist(), treeplex.widths.tolist(), strict=True
    ):
        end = first + width
        yield [slice(start, min(start + CHUNK, end)) for start in range(first, end, CHUNK)]


def strategy_in_chunks(
    game: Game, player: int, outputs: Outputs, output: str, wanted: np.ndarray | None = None
) -> Tensor:
    """[..., S] from the `outputs` at the player's infosets that have a choice and are `wanted` [J].

    Play is uniform at the others. A backward pass calls `outputs` again, so that no features or
    activations are kept for it.
    """
    labels, treeplex = game.labels[player], game.treeplexes[player]
    ones = partial(torch.ones, dtype=game.dtype, device=game.device)

    def shares(infosets: slice, places: np.ndarray | slice) -> Tensor:
        """[..., k, m]"""
        rows = outputs(infosets, places).to(game.device)
        ids = labels.action_id_rows(infosets)[places]
        index = torch.tensor(ids, dtype=torch.int64, device=game.device)
        chosen = rows.gather(-1, index.expand(*rows.shape[:-1], -1)).to(game.dtype)
        numbers = np.arange(infosets.start, infosets.stop)[places]
        legal = chosen.new_ones(ids.shape[1], dtype=torch.bool)
        return as_strategy(chosen, legal, output, lambda row: labels.name(numbers[row])).mT

    each = partial(checkpoint, shares, use_reentrant=False) if torch.is_grad_enabled() else shares

    def part(infosets: slice, actions: int) -> Tensor:
        """[..., k, n]"""
        if actions > 1 and (wanted is None or wanted[infosets].all()):
            return each(infosets, slice(None))
        uniform = (ones(1, 1) / actions).expand(actions, infosets.stop - infosets.start)
        if actions == 1 or wanted is None or not len(places := np.flatnonzero(wanted[infosets])):
            return uniform
        some, index = each(infosets, places), torch.from_numpy(places).to(game.device)
        return uniform.expand(*some.shape[:-1], -1).index_copy(-1, index, some)

    both = zip(chunks(treeplex), treeplex.action_counts.tolist(), strict=True)
    blocks = [_joined([part(chunk, k) for chunk in block], 2).flatten(-2) for block, k in both]
    return _joined([ones(1), *blocks], 1)


def _joined(parts: list[Tensor], axes: int) -> Tensor:
    """Concatenate along the last axis, and broadcast the batch before the last `axes`."""
    batch = np.broadcast_shapes(*{part.shape[:-axes] for part in parts})
    return torch.cat([part.expand(*batch, *part.shape[-axes:]) for part in parts], -1)


class FeatureReader:
    """A game's features, a chunk at a time.

    A game that is built from rules computes them quickly. A listed game has to walk OpenSpiel's
    states, so its features are made in large pieces, which are cached.
    """

    def __init__(self, game: Game) -> None:
        self._game, self.width = game, game.features(0, slice(0, 1)).shape[1]
        self._rows = max(1, KEPT_BYTES // PIECES // (4 * self.width))
        self._kept: dict[tuple[int, int], np.ndarray] = {}

    def read(self, player: int, infosets: slice) -> np.ndarray:
        """[n, F]"""
        if self._game.tree is None:
            return self._game.features(player, infosets)
        start, stop, rows = infosets.start, infosets.stop, self._rows
        firsts = range(start - start % rows, stop, rows)
        parts = [self._piece(player, at)[max(start - at, 0) : stop - at] for at in firsts]
        return np.concatenate(parts)

    def _piece(self, player: int, first: int) -> np.ndarray:
        if (player, first) not in self._kept:
            if (
                len(self._kept) == PIECES
            ):  # drop the latest: the next pass needs the first ones first
                self._kept.popitem()
            piece = self._game.features(player, slice(first, first + self._rows))
            self._kept[player, first] = piece
        return self._kept[player, first]


def relevant_infosets(game: Game, player: int) -> np.ndarray | None:
    """[J] whether a score depends on play at each infoset; None where that cannot be told.

    An infoset is irrelevant if all ways to play on from there earn the same against every opposing
    strategy, as when one cell of a phantom game is left. What they earn is linear in the opponent's
    sequence form, so one random opposing strategy is enough to compare them.
    """
    tables = game.payoff.parameters
    if not game.zero_sum or game.batch_shape or has_tangents(tables):
        return None
    opposing, treeplex = game.treeplexes[1 - player], game.treeplexes[player]
    rarest = math.prod(1 / (2 * max(shapes)[0]) for shapes in opposing.shapes)
    if rarest < LEAST_REACH or any(table.requires_grad for table in tables):
        return None
    reach = torch.from_numpy(_random_reach(opposing))
    values = game.to("cpu", torch.float64).payoff.utility(player, (reach, reach)).numpy()
    parents, matters = treeplex.find_parents(), np.zeros(treeplex.num_infosets, bool)
    for sequences, infosets in reversed(_spans(treeplex)):
        block = values[sequences].reshape(-1, infosets.stop - infosets.start)
        low, high = block.min(0), block.max(0)
        # NaN marks the sequences that lead to a relevant infoset.
        matters[infosets] = ~(high - low <= ROUNDING * np.maximum(high, -low))
        np.add.at(values, parents[infosets], np.where(matters[infosets], np.nan, high))
    return matters


def _random_reach(treeplex: Treeplex) -> np.ndarray:
    """[S] of a strategy that gives no action less than half of another's probability."""
    reach = np.random.default_rng(0).random(treeplex.num_sequences)
    reach[0], parents = 1, treeplex.find_parents()
    for sequences, infosets in _spans(treeplex):
        block = reach[sequences].reshape(-1, infosets.stop - infosets.start)
        block += 1
        block *= reach[parents[infosets]] / block.sum(0)
    return reach


def _spans(treeplex: Treeplex) -> list[tuple[slice, slice]]:
    """The sequences and the infosets of each block."""
    both = zip(treeplex.blocks.tolist(), treeplex.block_starts.tolist(), strict=True)
    return [(slice(s, s + k * n), slice(j, j + n)) for (_, k, n), (s, j) in both]
