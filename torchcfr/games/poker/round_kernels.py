"""The terminals of a `Round`, by the sweeps of `games/public/showdown_kernels.py`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.simd import fill
from torchcfr.games.public.deck import Deck
from torchcfr.games.public.showdown_kernels import LANES, NUMBER, settle_hands


def rank(
    blockers: np.ndarray,
    strengths: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    firsts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A sweep's `own` [W, FIELDS] and `rivals` [B, hands, FIELDS], board by board.

    strengths, columns: [B, H] of the hands with these `blockers` [H, 2].
    firsts: [W] the hand that stands for each column.
    """
    blocked = columns == starts[-1]
    order = np.where(blocked, np.iinfo(np.int16).max, strengths).argsort(1, kind="stable")
    order = order[:, : (~blocked[0]).sum()]
    held, worth = (np.take_along_axis(table, order, 1) for table in (columns, strengths))
    local = held - starts[:-1, None]
    fields = local, blockers[order, 0], blockers[order, 1], worth, local, order
    rivals = np.stack(fields, axis=2, dtype=np.int16)
    return rivals[rivals[..., NUMBER] == firsts[held]], rivals


def settle(
    deck: Deck,
    hands: tuple[np.ndarray, np.ndarray],
    starts: np.ndarray,
    ends: Sequence[np.ndarray],
    folds: int,
    chances: np.ndarray,
    reach: np.ndarray,
    earned: np.ndarray,
) -> None:
    """Add to `earned` what `Round.sweep` returns."""
    most, dtype = len(deck.hands), earned.dtype
    sizes = most, most * LANES, most * LANES, len(deck.holds) * LANES
    scratch = tuple(np.zeros(size, dtype) for size in sizes)
    amounts = np.append(ends[2], np.zeros(LANES))  # a sweep reads a whole vector
    shown = np.arange(len(amounts)) >= folds
    pays = (amounts * np.stack([shown, shown, ~shown])).astype(dtype)  # no rake, and even stakes
    terminals = ends[0], ends[1], pays, folds
    arguments = hands, starts, terminals, chances, scratch, np.ascontiguousarray(reach), earned
    compile_kernel(settle_boards, arguments, DTYPE=dtype.char)(*arguments)


def settle_boards(
    hands: Any, starts: Any, terminals: Any, chances: Any, scratch: Any, reach: Any, earned: Any
) -> None:
    (mine, theirs, pays, folds), (weights, faced, won, _) = terminals, scratch
    for board in range(len(chances)):
        columns, end = slice(starts[board], starts[board + 1]), 0
        sweep = hands[0][columns], hands[1][board], *scratch, fill(won, 0.0, LANES)
        weights[:] = chances[board]
        while end < len(mine):
            used = min(LANES, len(mine) - end)
            for lane in range(used):
                source = reach[theirs[end + lane]][columns]
                for column in range(len(source)):
                    faced[column * LANES + lane] = source[column]
            settle_hands(sweep, pays, end, end + used > folds)
            for lane in range(used):
                target = earned[mine[end + lane]][columns]
                for column in range(len(target)):
                    target[column] += won[column * LANES + lane]
            end += used
