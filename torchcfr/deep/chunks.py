"""Reading a network's outputs as a strategy, a few infosets at a time.

Shapes: n infosets of one block of a treeplex, k their legal actions, A distinct actions, S a
player's sequences, `...` any batch.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchcfr.core.game import Game
from torchcfr.core.histories import brief
from torchcfr.core.treeplex import Treeplex
from torchcfr.deep.networks import match, normalize, softmax
from torchcfr.errors import InputError

READERS = {"logits": softmax, "probabilities": normalize, "regrets": match}
CHUNK = 16_384  # infosets

# (a run of one player's infosets, the places [m] in it that are wanted) -> [..., m, A]
Outputs = Callable[[slice, np.ndarray | slice], Tensor]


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
    batch = torch.broadcast_shapes(*{part.shape[:-axes] for part in parts})
    return torch.cat([part.expand(*batch, *part.shape[-axes:]) for part in parts], -1)
