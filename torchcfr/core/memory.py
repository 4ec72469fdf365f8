"""Refusing a solve or a table before it exhausts the memory."""

from collections.abc import Sequence

import numpy as np
import torch

from torchcfr._util.memory import available_on, format_bytes
from torchcfr.core.treeplex import CPU
from torchcfr.errors import TooLargeError

# The fused engine keeps a regret, a strategy and an average for each sequence.
FUSED_ARRAYS = 3
# The torch engine has two states at a time, the temporaries of a product and the index tensors.
TORCH_ARRAYS = 30
TORCH_INDEX_BYTES = 40
REVIEW_ARRAYS = 4  # a restart keeps a strategy, and has temporaries
LEAST_CHECKED = 30_000_000  # bytes. Asking the system would slow a smaller solve


def estimate(sequences: int, itemsize: int = 4, members: int = 1, fused: bool = True) -> int:
    """The bytes that a solve needs, beside the fused engine's buffers."""
    arrays, index = (FUSED_ARRAYS, 0) if fused else (TORCH_ARRAYS, TORCH_INDEX_BYTES)
    return sequences * (arrays * itemsize * members + index)


def block_buffers(shape: Sequence[int], itemsize: int) -> int:
    """A member's bytes where the fused engine sweeps in block order."""
    # Iterations take each reach and one utility. Scores take a reach and a utility in float64.
    return max((sum(shape) + max(shape)) * itemsize, 2 * max(shape) * 8)


def require_memory(
    needed: float, device: torch.device, subject: str, remedy: str, dtype: torch.dtype | None = None
) -> None:
    """Raise `TooLargeError` unless `needed` bytes are free on `device`.

    `subject` begins the message, `remedy` ends it, and `dtype` is the precision counted.
    """
    if needed > LEAST_CHECKED and needed > (free := available_on(device)):
        precision = f" in float{8 * dtype.itemsize}" if dtype else ""
        raise TooLargeError(
            f"{subject} needs {format_bytes(int(needed))} of memory{precision}, but "
            f"{format_bytes(free)} is free on the {device.type}. {remedy}"
        )


def check_fit(name: str, sequences: int, smaller: str, *, itemsize: int = 4) -> None:
    """Refuse to build a game whose state alone will not fit. `smaller` says how to shrink it."""
    subject = f"{name} has {sequences:,} sequences and"
    require_memory(estimate(sequences, itemsize), CPU, subject, f"Use {smaller}.")


def feature_table(infosets: int, width: int) -> np.ndarray:
    """[infosets, width] zeros for `Game.features`. Filling them may take as much memory again."""
    subject = f"Listing the features of {infosets:,} infosets"
    remedy = "Read a part, with game.features(player, slice(0, 1000))."
    require_memory(2 * 4 * infosets * width, CPU, subject, remedy)
    return np.zeros((infosets, width), np.float32)
