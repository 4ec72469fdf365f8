"""Kernels that find and look up where a reach is not 0."""

from typing import NamedTuple

import numpy as np

from torchcfr._util.kernels.lanes import nonzero
from torchcfr._util.kernels.simd import item, load, prefetch
from torchcfr._util.kernels.team import share
from torchcfr.games.phantom.factors import Factor

CHUNK = 1 << 15  # numbers that a thread goes through at a time


class Support(NamedTuple):
    """Where the opponent's reach is not 0. Each thread has its own of the last three."""

    sequences: np.ndarray  # a bit for each, in words of 32
    heads: np.ndarray  # likewise
    slots: np.ndarray  # [endings] the place of each in the tables, or -1
    endings: np.ndarray  # [slots]
    entries: np.ndarray  # those of one position's rows that count


def find_support(
    thread: int,
    team: np.ndarray,
    factor: Factor,
    reach: np.ndarray,
    heads: np.ndarray,
    support: Support,
) -> None:
    """Fill `heads` with their reach, and set the bits of both."""
    for chunk in share(thread, team, 0, -(-len(reach) // CHUNK)):
        _set_bits(reach, support.sequences, chunk)
    for chunk in share(thread, team, 0, -(-len(heads) // CHUNK)):
        for head in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(heads))):
            at = item(factor.heads, head)
            heads[np.uint64(head)] = item(reach, at) if is_set(support.sequences, at, 1) else 0
        _set_bits(heads, support.heads, chunk)


def is_set(bits: np.ndarray, start: int, count: int) -> bool:
    """Whether any of `count` bits from `start` is."""
    found = 0
    while count > 0:
        word = item(bits, start >> 5) & 0xFFFFFFFF | item(bits, (start >> 5) + 1) << 32
        found |= word >> (start & 31) & (1 << min(count, 32)) - 1
        start, count = start + 32, count - 32
    return found != 0


def _set_bits(values: np.ndarray, bits: np.ndarray, chunk: int) -> None:
    for at in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(values)), 32):
        prefetch(values, at + 512)
        prefetch(values, at + 528)
        whole = at + 32 <= len(values)
        vector = load(values, at, 32) if whole else load(values, at, 32, len(values) - at)
        bits[np.uint64(at >> 5)] = nonzero(vector)
