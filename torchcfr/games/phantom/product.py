"""Running the kernel of a product on all threads."""

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.threads import together
from torchcfr.games.phantom.factors import Factor, Factors
from torchcfr.games.phantom.kernels import Side, product

TILE = 16  # endings in a vector
ALONE = 100_000  # rows of a game that is too small for threads


def multiply(
    factors: Factors, player: int, payoffs: np.ndarray, reach: np.ndarray, out: np.ndarray
) -> None:
    """`out` [S] = what `player`'s sequences earn from `payoffs` [3] against `reach` [S].

    Each sum is made by one thread in a fixed order, so the number of threads changes nothing.
    """
    plays, mine, theirs = factors.plays, factors.players[player], factors.players[1 - player]
    their_heads, my_heads = reach[theirs.heads], np.zeros(len(mine.heads), out.dtype)
    taken = np.zeros(1, np.int64)
    torch.from_numpy(out).zero_()

    def side(factor: Factor, sequences: np.ndarray, heads: np.ndarray) -> Side:
        lanes = np.diff(factor.part_lanes[factor.parts])
        table = np.empty((lanes * np.diff(plays.endings)).max(), out.dtype)
        return Side(sequences, heads, table, _aligned(lanes.max() * TILE, out.dtype))

    def job(thread: int, barrier: np.ndarray) -> None:
        opponent, own = side(theirs, reach, their_heads), side(mine, out, my_heads)
        arguments = plays, payoffs, theirs, opponent, mine, own, taken
        constants = {"WIDTH": factors.width, "TILE": TILE, "DTYPE": str(out.dtype)}
        compile_kernel(product, arguments, **constants)(*arguments)

    together(job, 1 if len(mine.rows) < ALONE else torch.get_num_threads())
    np.add.at(out, mine.heads, my_heads)


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line."""
    zeros = np.zeros(size + 64, dtype)
    return zeros[-zeros.ctypes.data % 64 // zeros.itemsize :][:size]
