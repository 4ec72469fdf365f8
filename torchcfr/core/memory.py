"""Refusing a game or a table before it exhausts the memory."""

import numpy as np

from torchcfr._util.distributed import launched
from torchcfr._util.memory import require_memory
from torchcfr.core.treeplex import CPU

STATE_ARRAYS = 3  # a regret, a strategy and an average for each sequence


def estimate(sequences: int, itemsize: int = 4) -> int:
    """The bytes of a solve's `State`, which is the least that any engine needs."""
    return sequences * STATE_ARRAYS * itemsize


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
