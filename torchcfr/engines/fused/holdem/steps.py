"""What each thread does in a pass over the boards.

The boards of the second street are cut into fixed parts. The parts' sums are added in a fixed
binary tree, so no result depends on the number of threads, and a thread holds only a few at a time.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from torchcfr.engines.fused.holdem.kernels import DOWN, MEET, POOL, SUM, UP
from torchcfr.games.holdem.layout import Layout

PART_SEQUENCES = 16_000  # the least that are worth a sum of their own
LEAST_PARTS = 4


class Plan(NamedTuple):
    steps: list[np.ndarray]  # [steps, 5] for each thread
    sums: int  # how many they use. The total ends in the first


def parts_of(layout: Layout) -> list[np.ndarray]:
    """[steps, 5] for each part, down to each of its boards and up again."""
    streets = layout.streets
    firsts = np.cumsum([0, *(len(street.boards) for street in streets)]).tolist()

    def visit(street: int, board: int) -> Iterator[tuple[int, ...]]:
        yield DOWN, street, firsts[street] + board, 0, 0
        if street + 1 < len(streets):
            boards = streets[street + 1].after(slice(board, board + 1))
            for below in range(boards.start, boards.stop):
                yield from visit(street + 1, below)
        yield UP, street, firsts[street] + board, 0, 0

    if len(streets) == 1:
        return []
    loads = np.bincount(streets[-1].parents) if streets[2:] else streets[1].parents + 1
    most = max(LEAST_PARTS, sum(layout.shape) // PART_SEQUENCES)
    # A power of two divides evenly among the usual numbers of threads.
    labels = (loads.cumsum() - loads / 2) * 2 ** (most.bit_length() - 1) // loads.sum()
    groups = (np.flatnonzero(labels == label).tolist() for label in np.unique(labels))
    return [np.array([step for board in group for step in visit(1, board)]) for group in groups]


def plan(parts: list[np.ndarray], threads: int, vectors: int) -> Plan:
    """Every thread finds the first board's reach, takes some parts, and pools a share of the
    `vectors` in the threads' sums. The first one ends.
    """
    sizes = np.array([len(part) for part in parts])
    takers = ((sizes.cumsum() - sizes / 2) * threads // max(1, sizes.sum())).astype(int).tolist()
    taken: list[list[np.ndarray]] = [[] for _ in range(threads)]
    spare: list[list[int]] = [[] for _ in range(threads)]  # the sums that each has emptied
    numbers, shared = count(), []

    def total(first: int, last: int) -> int:
        """Plan the sum of these parts, and return its number."""
        thread = takers[first]
        if last == first + 1:
            taken[thread].append(steps := parts[first].copy())
            steps[:, SUM] = number = spare[thread].pop() if spare[thread] else next(numbers)
            return number
        middle = (first + last) // 2
        left, right = total(first, middle), total(middle, last)
        if thread == takers[last - 1]:
            taken[thread].append(np.array([[POOL, 0, vectors, left, right]]))
            spare[thread].append(right)
        else:
            shared.append((left, right))
        return left

    def steps(thread: int) -> np.ndarray:
        meet = [(MEET, 0, 0, 0, 0)] * (threads > 1)
        share = vectors * thread // threads, vectors * (thread + 1) // threads
        pools = [(POOL, *share, *pair) for pair in shared]
        end = [(UP, 0, 0, 0, 0)] * (thread == 0)
        return np.vstack([*meet, (DOWN, 0, 0, 0, 0), *taken[thread], *meet, *pools, *meet, *end])

    if parts:
        total(0, len(parts))
    return Plan([*map(steps, range(threads))], next(numbers))
