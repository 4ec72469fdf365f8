"""Threads that share a job, and can meet inside a kernel."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from torchcfr._util.kernels.simd import INT, instruction

ARRIVALS, THREADS, CANCELLED = range(3)  # the entries of a barrier
# The system's functions to let another thread run and to sleep, and a short sleep in its units.
YIELD, SLEEP, NAP = (
    ("SwitchToThread", "Sleep", 1) if os.name == "nt" else ("sched_yield", "usleep", 50)
)
SPINS, YIELDS = 20_000, 500  # of a thread that waits, before it sleeps


def new_barrier(threads: int) -> np.ndarray:
    return np.array([0, threads, 0], np.int64)


def together(job: Callable[[int, np.ndarray], None], threads: int) -> None:
    """job(0, barrier) here and the rest on other threads. None waits for one that has stopped."""
    barrier = new_barrier(threads)
    if threads == 1:
        return job(0, barrier)

    def cancel(_: object = None) -> None:
        barrier[CANCELLED] = 1

    others = []
    try:
        for thread in range(1, threads):
            others.append(_pool(os.getpid()).submit(job, thread, barrier))
            others[-1].add_done_callback(cancel)
        job(0, barrier)
    finally:
        cancel()
        wait(others)
    for other in others:
        other.result()


def meet(barrier: np.ndarray) -> bool:
    """A kernel that waits for the other threads, and says whether they came."""
    everyone = -(-atomic_add(barrier, ARRIVALS, 1) // barrier[THREADS]) * barrier[THREADS]
    waited = 0
    while atomic_load(barrier, ARRIVALS) < everyone and not atomic_load(barrier, CANCELLED):
        waited = pause(waited)
    return atomic_load(barrier, ARRIVALS) >= everyone


@register_jitable
def pause(waited: int) -> int:
    """A kernel for one turn of a loop that waits. It returns the number of turns so far.

    Most waits take microseconds, so it stays awake at first. A long one leaves the core to others.
    """
    if waited >= SPINS + YIELDS:
        nap()
    elif waited >= SPINS:
        give_way()
    return waited + 1


@instruction
def atomic_add(array: Any, index: Any, amount: Any) -> Any:
    """array[index] += amount, in one order with all that threads wrote before. Returns the sum."""

    def emit(builder: Any, data: Any, index: Any, amount: Any) -> Any:
        before = builder.atomic_rmw("add", builder.gep(data, [index]), amount, "seq_cst")
        return builder.add(before, amount)

    return types.int64, emit


@instruction
def atomic_load(array: Any, index: Any) -> Any:
    def emit(builder: Any, data: Any, index: Any) -> Any:
        return builder.load_atomic(builder.gep(data, [index]), "acquire", 8)

    return types.int64, emit


@instruction
def compare_and_swap(array: Any, index: Any, old: Any, new: Any) -> Any:
    """array[index] = new, if it is `old`. Returns whether it was."""

    def emit(builder: Any, data: Any, index: Any, old: Any, new: Any) -> Any:
        pair = builder.cmpxchg(builder.gep(data, [index]), old, new, "seq_cst", "seq_cst")
        return builder.extract_value(pair, 1)

    return types.boolean, emit


@instruction
def nap() -> Any:
    def emit(builder: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [INT])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, SLEEP), [INT(NAP)])

    return types.none, emit


@instruction
def give_way() -> Any:
    """Let any other thread have this core."""

    def emit(builder: Any) -> None:
        kind = ir.FunctionType(INT, [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, YIELD), [])

    return types.none, emit


@lru_cache(1)
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process needs its own. It grows on demand, so no job queues while others wait."""
    return ThreadPoolExecutor(1 << 16, "torchcfr")
