"""Sums over infosets, a block at a time, for *wide* treeplexes: those with a few huge blocks.

There a loop over the blocks is quicker than an index of all sequences, and needs no such index.
`blocks` is `Treeplex.blocks`. Shapes: S sequences, A actions, n infosets.
"""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.memory import require_memory

SEQUENCES, BLOCK = 2_000_000, 20_000  # a wide treeplex has more in all, and in its mean block
INDEX_BYTES = 80  # a sequence's share of the index tensors and of a sweep's temporaries


def is_wide(blocks: np.ndarray) -> bool:
    """Whether a loop over the blocks beats whole-tensor operations through an index."""
    _, actions, widths = blocks.T
    return bool(actions @ widths > max(SEQUENCES, BLOCK * len(blocks)))


def check_index(sequences: int) -> None:
    """Refuse to index a treeplex whose sweeps on tensors would exhaust the memory."""
    if (needed := INDEX_BYTES * sequences) > 2**34:
        subject = f"This takes an index of all {sequences:,} sequences of a player, and"
        remedy = "Keep to solve (from no start or a saved one), score and strategy: they need none."
        require_memory(needed, "cpu", subject, remedy)


def split(blocks: np.ndarray, values: Tensor) -> list[Tensor]:
    """[..., S] -> a view [..., A, n] of each block."""
    shapes = [(actions, width) for _, actions, width in blocks.tolist()]
    parts = values[..., 1:].split([actions * width for actions, width in shapes], -1)
    return [part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=True)]


def total(block: Tensor) -> Tensor:
    """[..., A, n] -> [..., 1, n] the sum over actions. `Tensor.sum` would vary its order."""
    return reduce(torch.add, block.split(1, -2))


def infoset_sum(blocks: np.ndarray, values: Tensor) -> Tensor:
    rows = (row for own in split(blocks, values) for row in total(own).expand_as(own).unbind(-2))
    return torch.cat([values[..., :1], *rows], -1)


def normalize(blocks: np.ndarray, weights: Tensor) -> Tensor:
    """[..., S] `weights` over their infoset's sum, or uniform if that is 0. It ignores locks."""

    def shares(block: Tensor) -> Tensor:
        empty = (sums := total(block)).logical_not().to(block.dtype)
        return (block + empty / block.shape[-2]) / (sums + empty)

    parts = (shares(block).flatten(-2) for block in split(blocks, weights))
    return torch.cat([torch.ones_like(weights[..., :1]), *parts], -1)
