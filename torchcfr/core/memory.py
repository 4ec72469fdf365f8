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


def check_fit(
    name: str,
    sequences: int,
    smaller: str,
    *,
    itemsize: int = 4,
    members: int = 1,
    fused: bool = True,
    extra: int = 0,
    device: torch.device = CPU,
) -> None:
    """`smaller` says how to shrink the game. Each member takes `extra` bytes more."""
    needed = estimate(sequences, itemsize, members, fused) + members * extra
    if needed > LEAST_CHECKED and needed > (free := available_on(device)):
        remedies = ["engine=fused"] * (not fused and device == CPU)
        remedies += ["dtype=float32"] * (itemsize > 4) + ["a smaller batch"] * (members > 1)
        raise TooLargeError(
            f"{name} has {sequences:,} sequences and needs {format_bytes(needed)} of memory in "
            f"float{8 * itemsize}, but {format_bytes(free)} is free on the {device.type}. Use "
            f"{', '.join([*remedies, smaller])}. Warm starts, callbacks and algo=auto take more; a "
            "saved solve continues with no second copy if start is its path."
        )


def feature_table(infosets: int, width: int) -> np.ndarray:
    """[infosets, width] zeros for `Game.features`. Filling them may take as much memory again."""
    if (size := 4 * infosets * width) > LEAST_CHECKED and 2 * size > (free := available_on(CPU)):
        raise TooLargeError(
            f"The features of {infosets:,} infosets take {format_bytes(size)}, over half of the "
            f"{format_bytes(free)} that is free. Read a part, with game.features(player, slice(0, "
            "1000))."
        )
    return np.zeros((infosets, width), np.float32)
