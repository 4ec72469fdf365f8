"""The compiled products of a `MultilinearPayoff`. Shapes: B members, E entries, P players."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr._util.kernels.threads import together

THREAD_ENTRIES = 100_000  # enough to pay for starting a thread
OTHERS = 1  # P − 1, given its value by `compile_kernel`


class Product:
    """For each player, the entries that pay that player, sorted by the player's sequence."""

    def __init__(self, sequences: np.ndarray, values: np.ndarray, shape: Sequence[int]) -> None:
        self._batch, count = values.shape[:-1], len(shape)
        values = values.reshape(int(np.prod(self._batch)), -1, count)
        # The products wait for memory, so the indices are as short as they can be.
        index = np.uint16 if max(shape) <= 2**16 else np.uint32
        self._tables = []
        for player, size in enumerate(shape):
            order = np.flatnonzero(values[..., player].any(0))
            order = order[sequences[player, order].argsort(kind="stable")]
            starts = sequences[player, order].searchsorted(np.arange(size + 1))
            columns = np.delete(sequences, player, 0)[:, order].T.astype(index).ravel()
            self._tables.append((starts, columns, np.ascontiguousarray(values[:, order, player])))
        self._kernel: Any = None

    def __call__(self, player: int, reaches: Sequence[Tensor], out: Tensor) -> None:
        starts, columns, values = self._tables[player]
        rows = out.numpy().reshape(-1, out.shape[-1])
        # The player's own comes last. It is not read, and keeps a lone player's tuple typed.
        ordered = *reaches[:player], *reaches[player + 1 :], reaches[player]
        vectors = tuple(reach.numpy().reshape(len(rows), -1) for reach in ordered)
        members = np.broadcast_to(np.arange(len(values)).reshape(self._batch), out.shape[:-1])
        arguments = starts, columns, values, members.flatten(), vectors, rows
        if self._kernel is None:
            types = f"{rows.dtype}, {columns.dtype}"
            constants: Any = {"OTHERS": len(reaches) - 1, "TYPES": types}
            self._kernel = compile_kernel(multiply, (0, 0, *arguments), **constants)
        threads = min(torch.get_num_threads(), len(rows) * values.shape[1] // THREAD_ENTRIES)
        if threads < 2:
            return self._kernel(0, len(starts) - 1, *arguments)
        cuts = starts.searchsorted(np.arange(threads) * (starts[-1] / threads)).tolist()
        cuts.append(len(starts) - 1)

        def share(thread: int, _: object) -> None:
            with flushing_subnormals():
                self._kernel(cuts[thread], cuts[thread + 1], *arguments)

        together(share, threads)


def multiply(
    first: int,  # the sequences from this one
    end: int,  # to before this one
    starts: np.ndarray,  # [S + 1] each sequence's first entry
    columns: np.ndarray,  # [E × OTHERS] each entry's sequence of each other player
    values: np.ndarray,  # [B or fewer, E]
    members: np.ndarray,  # [B] the row of `values` that each has
    reaches: Any,  # [B, S] of each other player
    out: np.ndarray,  # [B, S]
) -> None:
    one, two = np.uint64(1), np.uint64(2)  # unsigned indices need no test for a negative one
    for member in range(len(out)):
        own = values[members[member]]
        for sequence in range(first, end):
            # Two sums, so that an addition need not wait for the one before.
            even = odd = 0.0
            at, stop = np.uint64(starts[sequence]), np.uint64(starts[sequence + 1])
            while at + one < stop:
                even += term(own, columns, reaches, member, at)
                odd += term(own, columns, reaches, member, at + one)
                at += two
            if at < stop:
                even += term(own, columns, reaches, member, at)
            out[member, sequence] = even + odd


def term(values: np.ndarray, columns: np.ndarray, reaches: Any, member: int, at: Any) -> float:
    product = values[at]
    for other in range(OTHERS):
        column = columns[at * np.uint64(OTHERS) + np.uint64(other)]
        product *= reaches[other][np.uint64(member), column]
    return product
