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
from torchcfr.core.histories import brief
from torchcfr.core.treeplex import Treeplex
from torchcfr.deep.networks import normalize, regret_matching, softmax
from torchcfr.errors import InputError

READERS = {"logits": softmax, "probabilities": normalize, "regrets": regret_matching}
CHUNK = 16_384  # infosets

# (a run of one player's infosets, the places [m] in it that are wanted) -> [..., m, A]
Outputs = Callable[[slice, np.ndarray | slice], Tensor]

KEPT_BYTES, PIECES = 2**31, 8  # what is kept of a listed game, and in how many pieces
ROUNDING = 1e-14  # of a value, relative to it
LEAST_REACH = 1e-9  # a difference after a rarer sequence could pass for rounding


def read(outputs: Tensor, legal: Tensor, output: str, name: Callable[[int], str]) -> Tensor:
    """[..., rows, actions] the strategy that `outputs` stand for. `name` gives a row's infoset."""
    shares = READERS[output](outputs, legal)
    valid = (outputs if output == "probabilities" else shares) >= 0
    if not (valid := (valid & shares.isfinite()) | ~legal).all():
        raise InputError(
            f"The outputs at infoset {brief(name(int((~valid).nonzero()[0, -2])))} are not "
            f"{output}. Check them for NaN, or set output to one of: {', '.join(READERS)}."
        )
    return shares


def chunks(treeplex: Treeplex) -> Iterator[list[slice]]:
    """The infosets of each block, in runs of at most `CHUNK`."""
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
        return read(chosen, legal, output, lambda row: labels.name(numbers[row])).mT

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
    blocks = [_joined([part(run, k) for run in block], 2).flatten(-2) for block, k in both]
    return _joined([ones(1), *blocks], 1)


def _joined(parts: list[Tensor], axes: int) -> Tensor:
    """Along the last axis. All but the last `axes` are a batch, which some may lack."""
    batch = np.broadcast_shapes(*{part.shape[:-axes] for part in parts})
    return torch.cat([part.expand(*batch, *part.shape[-axes:]) for part in parts], -1)


class FeatureReader:
    """Rules make features quickly. A listed game walks OpenSpiel's states for them, so its
    features are made in large pieces, and as many as fit are kept."""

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
            if len(self._kept) == PIECES:  # each pass begins again with the earliest
                self._kept.popitem()
            piece = self._game.features(player, slice(first, first + self._rows))
            self._kept[player, first] = piece
        return self._kept[player, first]


def decisive(game: Game, player: int) -> np.ndarray | None:
    """[J] whether a score depends on play at each infoset; None where that cannot be told.

    It does not if all ways to play on earn the same against every opposing strategy, as where one
    cell is left to find. Each earns a linear function of the opponent's sequence form, so it is
    enough that they agree against one random strategy.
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
        # NaN marks the sequences that lead to a decisive infoset.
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
