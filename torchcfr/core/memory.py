"""Refusing a solve or a table before it exhausts the memory."""

from collections.abc import Sequence

import numpy as np

from torchcfr._util.distributed import launched
from torchcfr._util.memory import require_memory
from torchcfr.core.treeplex import CPU

# The fused engine keeps a regret, a strategy and an average for each sequence.
FUSED_ARRAYS = 3
# The torch engine has two states at a time, the temporaries of a product and the index tensors.
TORCH_ARRAYS = 30
TORCH_INDEX_BYTES = 40


def estimate(sequences: int, itemsize: int = 4, members: int = 1, fused: bool = True) -> int:
    """The bytes that a solve needs, beside the fused engine's buffers."""
    arrays, index = (FUSED_ARRAYS, 0) if fused else (TORCH_ARRAYS, TORCH_INDEX_BYTES)
    return sequences * (arrays * itemsize * members + index)


def block_buffers(shape: Sequence[int], itemsize: int) -> int:
    """A member's bytes where the fused engine sweeps in block order."""
    # Iterations take each reach and one utility. Scores take a reach and a utility in float64.
    return max((sum(shape) + max(shape)) * itemsize, 2 * max(shape) * 8)


def check_fit(name: str, sequences: int, smaller: str, *, itemsize: int = 4) -> None:
    """Refuse to build a game whose state alone will not fit. `smaller` says how to shrink it.

    Of several processes, each may hold only a share. The solver then checks what it will take.
    """
    subject = f"{name} has {sequences:,} sequences and"
    require_memory(estimate(sequences // launched(), itemsize), CPU, subject, f"Use {smaller}.")


def feature_table(infosets: int, width: int) -> np.ndarray:
    """[infosets, width] zeros for `Game.features`. Filling them may take as much memory again."""
    subject = f"Listing the features of {infosets:,} infosets"
    remedy = "Read a part, with game.features(player, slice(0, 1000))."
    require_memory(2 * 4 * infosets * width, CPU, subject, remedy)
    return np.zeros((infosets, width), np.float32)
