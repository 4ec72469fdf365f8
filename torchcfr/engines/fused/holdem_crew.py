"""Threads that work on one spot together, and meet inside the kernels."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache

import numpy as np

from torchcfr.engines.fused.holdem_simd import atomic_add, atomic_load, give_way

ARRIVALS, THREADS, CANCELLED = range(3)


def new_crew(threads: int) -> np.ndarray:
    return np.array([0, threads, 0], np.int64)


def together(job: Callable[[int, np.ndarray], None], threads: int) -> None:
    """job(0, crew) here and the others on other threads. None waits for one that has stopped."""
    crew = new_crew(threads)
    if threads == 1:
        return job(0, crew)

    def cancel(_: object = None) -> None:
        crew[CANCELLED] = 1

    others = []
    try:
        for thread in range(1, threads):
            others.append(_pool(os.getpid()).submit(job, thread, crew))
            others[-1].add_done_callback(cancel)
        job(0, crew)
    finally:
        cancel()
        wait(others)
    for other in others:
        other.result()


def meet(crew: np.ndarray) -> bool:
    """A kernel that waits for the other threads, and says whether they came.

    They meet every few hundred microseconds, so they stay awake.
    """
    everyone = -(-atomic_add(crew, ARRIVALS, 1) // crew[THREADS]) * crew[THREADS]
    while atomic_load(crew, ARRIVALS) < everyone and not atomic_load(crew, CANCELLED):
        give_way()
    return atomic_load(crew, ARRIVALS) >= everyone


@lru_cache(1)
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process needs its own. It grows on demand, so no job queues while others wait."""
    return ThreadPoolExecutor(1 << 16, "torchcfr")
