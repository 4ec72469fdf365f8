"""The product of a public game's payoff as one kernel, which writes into a given buffer."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr._util.kernels.simd import fill, item, load, spread, store
from torchcfr._util.kernels.threads import together

if TYPE_CHECKING:
    from torchcfr.games.public.payoff import Ends

WIDTH = 16  # the matrices are padded to a multiple of it
THREAD_ENTRIES = 2_000_000  # starting a thread pays for about this many products of numbers


def multiply(ends: "Ends", facing: Tensor, player: int, reach: Tensor, out: Tensor) -> None:
    """`out` [..., S] ← the utilities that the matrices `facing` and the opposing `reach` give."""
    hands, batch = ends.hands[player], out.shape[:-1]
    reaches, outs = (tensor.numpy().reshape(batch.numel(), -1) for tensor in (reach, out))
    if facing.shape[:-3].numel() > 1:
        facing = facing.expand(*batch, -1, -1, -1).contiguous()
    matrices = facing.numpy().reshape(-1, *facing.shape[-3:])
    entries = len(outs) * ends.rows.shape[1] * ends.hands[0] * ends.hands[1]
    threads = max(1, min(torch.get_num_threads(), entries // THREAD_ENTRIES))
    rows = (outs.shape[1] - 1) // hands

    def job(thread: int, _: Any) -> None:
        # Each thread has its own rows and meets their terminals in order, so no sum depends on
        # the number of threads.
        first, end = (1 + rows * k // threads * hands for k in (thread, thread + 1))
        own = ends.rows[player], hands, first if thread else 0, end
        room = np.empty(matrices.shape[-1], outs.dtype)
        arguments = *own, ends.rows[1 - player], ends.starts, matrices, reaches, outs, room
        with flushing_subnormals():
            compile_kernel(add_terminals, arguments, DTYPE=outs.dtype.char)(*arguments)

    together(job, threads)


def add_terminals(
    own: np.ndarray,  # [T] rows
    hands: int,
    first: int,  # the sequences to write, up to `end`
    end: int,
    opposing: np.ndarray,  # [T] rows
    starts: np.ndarray,  # [K + 1]
    matrices: np.ndarray,  # [B or 1, K, opposing hands, own hands and padding]
    reaches: np.ndarray,  # [B, S]
    outs: np.ndarray,  # [B, S]
    room: np.ndarray,  # [own hands and padding]
) -> None:
    for member in range(len(outs)):
        reach, out = reaches[member], outs[member]
        for sequence in range(first, end):
            out[np.uint64(sequence)] = 0
        for number in range(len(starts) - 1):
            matrix = matrices[min(member, len(matrices) - 1), number]
            for terminal in range(starts[number], starts[number + 1]):
                row, column = item(own, terminal), item(opposing, terminal)
                if row < first or row >= end:
                    continue
                for lane in range(0, hands, WIDTH):
                    total, at = fill(room, 0.0, WIDTH), column
                    for hand in range(len(matrix)):
                        payoffs = load(matrix, hand * len(room) + lane, WIDTH)
                        total += payoffs * spread(reach, at, WIDTH, 1)
                        at += column > 0
                    store(room, lane, total)
                for hand in range(hands):
                    out[np.uint64(row + hand * (row > 0))] += item(room, hand)
