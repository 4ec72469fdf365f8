"""A player's locks as a list, so that a few of them take no array of a whole game's size."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchcfr._util.memory import require_memory
from torchcfr.core.tree import spans

# In a dense array, in place of -1 at all actions of an infoset: it is free even of the tremble.
NO_TREMBLE = -2.0


@dataclass(frozen=True, eq=False)
class LockList:
    """A sparse array [size]: the probability of each locked sequence, and -1 at the free ones."""

    size: int
    sequences: np.ndarray  # [n] ascending
    shares: np.ndarray  # [n] their probabilities

    @cached_property
    def array(self) -> np.ndarray:
        subject = f"A table of the locks at {self.size:,} sequences"
        require_memory(bytes_to_expand(self), "cpu", subject, "Lock a smaller game.")
        array = np.full(self.size, -1.0)
        array[self.sequences] = self.shares
        return array

    def __getitem__(self, sequences: Any) -> np.ndarray:
        """`array` at some sequences."""
        if not len(self.sequences):
            return np.full(np.shape(sequences), -1.0)
        at = self.sequences.searchsorted(sequences)
        found = self.sequences.take(at, mode="clip") == sequences
        return np.where(found, self.shares.take(at, mode="clip"), -1.0)

    def within(self, starts: np.ndarray, lengths: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[m] of each lock in some runs of sequences: its run, its place there, and its share."""
        first, end = self.sequences.searchsorted([starts, starts + lengths])
        runs, at = np.arange(len(starts)).repeat(end - first), spans(first, end - first)
        return runs, self.sequences[at] - starts[runs], self.shares[at]


Locks = np.ndarray | LockList  # a lock on a whole policy is kept as the dense array [S]


def listed(locks: Locks) -> LockList:
    if isinstance(locks, LockList):
        return locks
    sequences = np.flatnonzero(locks >= 0)
    return LockList(len(locks), sequences, locks[sequences])


def changed(locks: Locks, shares: Mapping[int, float]) -> Locks | None:
    """`locks` with other shares at some sequences, where -1 lifts one. None if none is left."""
    at, new = np.array([*shares], np.int64), np.array([*shares.values()])
    if isinstance(locks, np.ndarray):
        (locks := locks.copy())[at] = new
        return locks if locks.max() >= 0 else None
    at, first = np.unique(np.append(at, locks.sequences), return_index=True)
    new = np.append(new, locks.shares)[first]
    return LockList(locks.size, at[new >= 0], new[new >= 0]) if new.max() >= 0 else None


def in_runs(locks: Locks, starts: np.ndarray, length: int) -> np.ndarray:
    """[runs, length] the locks of the `length` sequences that begin at each of the `starts`."""
    if isinstance(locks, np.ndarray):
        return sliding_window_view(locks, length)[starts]
    runs, places, shares = locks.within(starts, length)
    rows = np.full((len(starts), length), -1.0)
    rows[runs, places] = shares
    return rows


def bytes_to_expand(locks: Locks | None) -> int:
    """What the dense array will take, if it is yet to be made."""
    return 8 * locks.size if isinstance(locks, LockList) and "array" not in vars(locks) else 0


def no_locks(size: int) -> LockList:
    return LockList(size, np.zeros(0, np.int64), np.zeros(0))
