"""Running the kernel of a product on all threads."""

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr._util.kernels.threads import together
from torchcfr.games.phantom.factors import Factor, Factors
from torchcfr.games.phantom.kernels import TILE, PlayerArrays, Support, product

ALONE = 100_000  # rows of a game that is too small for threads
PIECE = 1 << 17  # sequences whose comparison with 0 stays in the cache


def multiply(
    factors: Factors, player: int, payoffs: np.ndarray, reach: np.ndarray, out: np.ndarray
) -> None:
    """`out` [S] = what `player`'s sequences earn from `payoffs` [3] against `reach` [S].

    Each sum is made by one thread in a fixed order, so the number of threads changes nothing.
    """
    plays, mine, theirs = factors.plays, factors.players[player], factors.players[1 - player]
    threads = 1 if len(mine.rows) < ALONE else torch.get_num_threads()
    their_heads, my_heads = reach[theirs.heads], np.zeros(len(mine.heads), out.dtype)
    bits = [np.zeros(len(values) // 32 + 2, np.uint32) for values in (reach, their_heads)]
    endings, taken = np.diff(plays.endings), np.zeros(1, np.int64)

    @flushing_subnormals()
    def prepare(thread: int, barrier: np.ndarray) -> None:
        np.array_split(out, threads)[thread].view(np.uint8).fill(0)
        for values, words in zip((reach, their_heads), bits, strict=True):
            for start in range(thread * PIECE, len(values), threads * PIECE):
                packed = np.packbits(values[start : start + PIECE] != 0, bitorder="little")
                words.view(np.uint8)[start // 8 :][: len(packed)] = packed

    def side(factor: Factor, sequences: np.ndarray, heads: np.ndarray) -> PlayerArrays:
        lanes = np.diff(factor.part_lanes[factor.parts])
        table = np.empty((lanes * endings).max(), out.dtype)
        return PlayerArrays(sequences, heads, table, _aligned(lanes.max() * TILE, out.dtype))

    @flushing_subnormals()
    def work(thread: int, barrier: np.ndarray) -> None:
        slots, listed = np.full((2, endings.max()), -1, np.int32)
        entries = np.empty(max(np.diff(f.part_rows).max() for f in factors.players), np.int32)
        opponent, own = side(theirs, reach, their_heads), side(mine, out, my_heads)
        support = Support(bits[0], bits[1], slots, listed, entries)
        arguments = plays, payoffs, theirs, opponent, mine, own, support, taken
        compile_kernel(product, arguments, WIDTH=factors.width, DTYPE=str(out.dtype))(*arguments)

    together(prepare, threads)
    together(work, threads)
    np.add.at(out, mine.heads, my_heads)


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line."""
    zeros = np.zeros(size + 64, dtype)
    return zeros[-zeros.ctypes.data % 64 // zeros.itemsize :][:size]
