"""The product of a `MatrixPayoff` as one kernel, which writes into a given buffer."""

from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.lanes import lowest, nonzero, read, write
from torchcfr._util.kernels.runs import cut_runs, find_runs, group
from torchcfr._util.kernels.simd import fill, item, load, prefetch, spread, store
from torchcfr._util.kernels.team import as_team, share

if TYPE_CHECKING:
    from torchcfr.games.public.matrices import MatrixLayout

WIDTH = 16  # the matrices are padded to a multiple of it
PIECE = 2048  # about this many sequences are written at a time, and stay in the first-level cache
AHEAD = 128  # sequences by which the reach is fetched before it is used
THREAD_ENTRIES = 2_000_000  # starting a thread pays for about this many products of numbers


class Terminals(NamedTuple):
    """One player's terminals, grouped by the piece of rows that they add to, and in order there."""

    hands: int
    rows: int  # of a piece
    runs: np.ndarray  # [runs, 4] the first own and opposing rows, their number, and the matrix
    bounds: np.ndarray  # [pieces + 1] in `runs`


_terminals: WeakKeyDictionary["MatrixLayout", dict[int, Any]] = WeakKeyDictionary()


def multiply(
    layout: "MatrixLayout", facing: Tensor, player: int, reach: Tensor, out: Tensor
) -> None:
    """`out` [..., S] ← the utilities that the matrices `facing` and the opposing `reach` give."""
    batch, known = out.shape[:-1], _terminals.setdefault(layout, {})
    reaches, outs = (tensor.numpy().reshape(batch.numel(), -1) for tensor in (reach, out))
    if facing.shape[:-3].numel() > 1:
        facing = facing.expand(*batch, -1, -1, -1).contiguous()
    matrices = facing.numpy().reshape(-1, *facing.shape[-3:])
    entries = len(outs) * int(layout.starts[-1]) * layout.hands[0] * layout.hands[1]
    if player not in known:
        known[player] = tuple(_sort(layout, player, outs.shape[1]))

    def job(thread: int, team: np.ndarray) -> None:
        room = np.empty(WIDTH, outs.dtype)
        arguments = thread, team, known[player], matrices, reaches, outs, room
        compile_kernel(product, arguments, WIDTH=WIDTH, DTYPE=outs.dtype.char)(*arguments)

    as_team(job, max(1, min(torch.get_num_threads(), entries // THREAD_ENTRIES)))


def _sort(layout: "MatrixLayout", player: int, sequences: int) -> Terminals:
    hands, rows = layout.hands[player], max(1, PIECE // layout.hands[player])
    own, opposing = (layout.side(p).terminals for p in (player, 1 - player))
    whole = find_runs(own, opposing, 1, layout.starts)
    matrices = np.searchsorted(layout.starts, whole[:, 2].cumsum()) - 1
    starts = np.arange(0, 1 + (sequences - 1) // hands, rows)
    runs, pieces, old = cut_runs(whole, 0, starts)
    order, bounds = group(pieces, len(starts))
    table = np.ascontiguousarray(np.column_stack([runs, matrices[old]])[order], np.int32)
    return Terminals(int(hands), int(rows), table, bounds)


def product(
    thread: int,
    team: np.ndarray,
    terminals: Any,  # `Terminals`
    matrices: np.ndarray,  # [B or 1, K, opposing hands, own hands and padding]
    reaches: np.ndarray,  # [B, S]
    outs: np.ndarray,  # [B, S]
    room: np.ndarray,  # [WIDTH]
) -> None:
    """`multiply` for one thread. Each piece has one writer, so no sum depends on the threads."""
    hands, rows, runs, bounds = terminals
    pieces, theirs = len(bounds) - 1, matrices.shape[2]
    for task in share(thread, team, 0, len(outs) * pieces):
        member, piece = divmod(task, pieces)
        reach, out = reaches[member], outs[member]
        out[first_of(piece * rows, hands) : first_of((piece + 1) * rows, hands)] = 0
        for run in range(bounds[piece], bounds[piece + 1]):
            own, opposing = item(runs, 4 * run), item(runs, 4 * run + 1)
            matrix = matrices[min(member, len(matrices) - 1), item(runs, 4 * run + 3)]
            prefetch(reach, first_of(item(runs, 4 * min(run + 2, len(runs) - 1) + 1), theirs))
            for step in range(item(runs, 4 * run + 2)):
                row, column = first_of(own + step, hands), first_of(opposing + step, theirs)
                prefetch(reach, column + AHEAD)
                prefetch(reach, column + AHEAD + WIDTH // 2)
                for lane in range(0, hands, WIDTH):
                    earned, count = against(matrix, lane, reach, column), hands - lane
                    if row > 0:
                        write(out, row + lane, read(out, row + lane, count) + earned, count)
                    else:
                        store(room, 0, earned)
                        for hand in range(min(count, WIDTH)):
                            out[0] += room[hand]


def against(matrix: np.ndarray, lane: int, reach: np.ndarray, column: int) -> Any:
    """What the own hands from `lane` on earn against the opposing row that starts at `column`.

    Most opposing hands have no reach there, and are skipped.
    """
    total, (hands, padded) = fill(reach, 0.0, WIDTH), matrix.shape
    for first in range(0, hands, WIDTH):
        count = min(hands - first, WIDTH)
        present = nonzero(read(reach, column + first, count)) if column else (1 << count) - 1
        while present:
            hand, present = first + lowest(present), present & present - 1
            weight = spread(reach, column + hand * (column > 0), WIDTH, 1)
            total += load(matrix, hand * padded + lane, WIDTH) * weight
    return total


def first_of(row: int, hands: int) -> int:
    """A row's first sequence."""
    return max(0, (row - 1) * hands + 1)
