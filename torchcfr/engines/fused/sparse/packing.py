"""Kernels that copy a `group` of members between a batch [B, ...] and the lanes of the tiles.

The last member fills any spare lanes.
"""

from typing import Any

import numpy as np

from torchcfr._util.kernels.team import share
from torchcfr.engines.fused.sparse.sweeps import SparseLayout

LANES = 1  # given its value by `compile_kernel`
CHUNK = 4096  # positions that a thread copies at a time


def load_payoffs(
    thread: int, team: np.ndarray, payoffs: np.ndarray, group: np.ndarray, lanes: np.ndarray
) -> None:
    """Those that all members share are there already."""
    if LANES == 1:  # a single game, whose kernel then leaves out the rest
        return
    for chunk in share_chunks(thread, team, payoffs.shape[1] * (len(payoffs) > 1)):
        start = chunk * (CHUNK // LANES)
        interleave(payoffs[:, start : start + CHUNK // LANES], group, lanes[start * LANES :])


def interleave(rows: np.ndarray, group: np.ndarray, lanes: np.ndarray) -> None:
    """lanes [n, LANES] ← the group's `rows` [B, n]."""
    for lane in range(LANES):
        member = group[min(lane, len(group) - 1)] if len(rows) > 1 else 0
        for index in range(rows.shape[1]):
            lanes[index * LANES + lane] = rows[member, index]


def pack(
    thread: int,
    team: np.ndarray,
    layout: SparseLayout,
    rows: np.ndarray,
    group: np.ndarray,
    packed: np.ndarray,
) -> None:
    """Like `interleave`, from the order of the treeplex [B, S] to that of the tiles."""
    for chunk in share_chunks(thread, team, rows.shape[1]):
        start = chunk * (CHUNK // LANES)
        positions = layout.positions[start : start + CHUNK // LANES]
        for lane in range(LANES):
            row, target = rows[group[min(lane, len(group) - 1)]][start:], packed[lane:]
            for sequence in range(len(positions)):
                target[positions[sequence]] = row[sequence]


def unpack(
    thread: int,
    team: np.ndarray,
    layout: SparseLayout,
    packed: np.ndarray,
    group: np.ndarray,
    rows: np.ndarray,
) -> None:
    for chunk in share_chunks(thread, team, rows.shape[1]):
        start = chunk * (CHUNK // LANES)
        positions = layout.positions[start : start + CHUNK // LANES]
        for lane in range(len(group)):
            row, source = rows[group[lane]][start:], packed[lane:]
            for sequence in range(len(positions)):
                row[sequence] = source[positions[sequence]]


def share_chunks(thread: int, team: np.ndarray, count: int) -> Any:
    return share(thread, team, 0, -(-count // (CHUNK // LANES)))
