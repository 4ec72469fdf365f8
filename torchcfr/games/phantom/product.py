"""Running the kernel of a product on all threads."""

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.team import as_team
from torchcfr.games.phantom.factors import Factor, Factors
from torchcfr.games.phantom.kernels import PlayerArrays, product
from torchcfr.games.phantom.support import Support

ALONE = 100_000  # rows of a game that is too small for threads


def multiply(
    factors: Factors, player: int, payoffs: np.ndarray, reach: np.ndarray, out: np.ndarray
) -> None:
    """`out` [S] = what `player`'s sequences earn from `payoffs` [3] against `reach` [S].

    Each sum is made by one thread in a fixed order, so the number of threads changes nothing.
    """
    plays, mine, theirs = factors.plays, factors.players[player], factors.players[1 - player]
    threads = 1 if len(mine.rows) < ALONE else torch.get_num_threads()
    their_heads, my_heads = (np.zeros(len(factor.heads), out.dtype) for factor in (theirs, mine))
    bits = [np.zeros(len(values) // 32 + 2, np.uint32) for values in (reach, their_heads)]
    endings, taken = np.diff(plays.endings), np.zeros(1, np.int64)
    tile = 8 if endings.mean() < 8 else 16

    def side(factor: Factor, sequences: np.ndarray, heads: np.ndarray) -> PlayerArrays:
        lanes = np.diff(factor.part_lanes[factor.parts])
        table = np.empty((lanes * endings).max(), out.dtype)
        return PlayerArrays(sequences, heads, table, _aligned(lanes.max() * tile, out.dtype))

    def work(thread: int, team: np.ndarray) -> None:
        slots, listed = np.full((2, endings.max()), -1, np.int32)
        most = max(np.diff(factor.part_rows[factor.parts]).max() for factor in factors.players)
        opponent, own = side(theirs, reach, their_heads), side(mine, out, my_heads)
        support = Support(bits[0], bits[1], slots, listed, np.empty(most, np.int32))
        arguments = thread, team, plays, payoffs, theirs, opponent, mine, own, support, taken
        constants = {"WIDTH": factors.width, "TILE": tile, "DTYPE": str(out.dtype)}
        compile_kernel(product, arguments, **constants)(*arguments)

    as_team(work, threads)


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line."""
    zeros = np.zeros(size + 64, dtype)
    return zeros[-zeros.ctypes.data % 64 // zeros.itemsize :][:size]
