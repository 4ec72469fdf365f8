"""Reading a network's outputs as a strategy, a few infosets at a time.

Shapes: n infosets of one block of a treeplex, k their legal actions, A distinct actions, S a
player's sequences, `...` any batch.
"""

from collections.abc import Callable, Iterator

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
    game: Game, player: int, outputs: Callable[[slice], Tensor], output: str
) -> Tensor:
    """[..., S] from the `outputs` [..., n, A] at some of the player's infosets.

    A backward pass calls `outputs` again, so that no features or activations are kept for it.
    """
    labels = game.labels[player]

    def shares(infosets: slice) -> Tensor:
        """[..., k, n]"""
        rows = outputs(infosets).to(game.device)
        ids = torch.tensor(labels.action_id_rows(infosets), dtype=torch.int64, device=game.device)
        chosen = rows.gather(-1, ids.expand(*rows.shape[:-1], -1)).to(game.dtype)
        legal = chosen.new_ones(ids.shape[1], dtype=torch.bool)
        return read(chosen, legal, output, lambda row: labels.name(infosets.start + row)).mT

    def unkept(infosets: slice) -> Tensor:
        return checkpoint(shares, infosets, use_reentrant=False)

    each = unkept if torch.is_grad_enabled() else shares
    blocks = [torch.cat([*map(each, b)], -1).flatten(-2) for b in chunks(game.treeplexes[player])]
    batch = blocks[0].shape[:-1] if blocks else ()
    return torch.cat([torch.ones(*batch, 1, dtype=game.dtype, device=game.device), *blocks], -1)
