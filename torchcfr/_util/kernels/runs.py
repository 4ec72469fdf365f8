"""Pairs of indices as *runs* [n, 3]: two first indices, and for how long both go on by ones.

Large games are regular, so they have few runs, and a kernel handles each with vectors.
"""

import numpy as np

LENGTH = 2  # the last column


def find_runs(
    first: np.ndarray | None, second: np.ndarray, step: int, breaks: np.ndarray | None = None
) -> np.ndarray:
    """Of pairs that are `step` long each. Without `first`, they count up from 0.

    A run begins at each of the pairs with the numbers `breaks`.
    """
    begins = np.ones(len(second) + 1, bool)
    begins[1:-1] = np.diff(second) != step
    if first is not None:
        begins[1:-1] |= np.diff(first) != step
    if breaks is not None:
        begins[breaks] = True
    bounds = np.flatnonzero(begins)
    firsts = bounds[:-1] * step if first is None else first[bounds[:-1]]
    return np.stack([firsts, second[bounds[:-1]], np.diff(bounds) * step], axis=1)


def cut_runs(runs: np.ndarray, column: int, starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cut them where the index in `column` passes from one interval to the next.

    `starts` are those of the intervals, ascending. Returns the new runs, in order, the interval of
    each and the old run that it is from.
    """
    begin, end = runs[:, column], runs[:, column] + runs[:, LENGTH]
    low = np.searchsorted(starts, begin, side="right") - 1
    counts = np.searchsorted(starts, end) - low
    old = np.arange(len(runs)).repeat(counts)
    intervals = np.arange(len(old)) + (low - counts.cumsum() + counts)[old]
    skipped = np.maximum(0, starts[intervals] - begin[old])
    cut = runs[old] + skipped[:, None] * [1, 1, -1]
    limits = np.append(starts[1:], end.max(initial=0))[intervals]
    cut[:, LENGTH] = np.minimum(cut[:, LENGTH], limits - cut[:, column])
    return cut, intervals, old


def group(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The stable order of `keys` below `count`, and the bounds [count + 1] of each key in that."""
    return keys.argsort(kind="stable"), np.append(0, np.bincount(keys, minlength=count).cumsum())
