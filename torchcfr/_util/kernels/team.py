"""Threads that share rounds of tasks inside a kernel.

Each thread starts on its own part of a round, which keeps that part in its cache, and then takes
what the others have left. A round ends when its tasks are done, whoever did them. So a thread
that the system has put aside holds the others up for one task at most.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model

from torchcfr._util.kernels.compiler import flushing_subnormals
from torchcfr._util.kernels.threads import (
    atomic_add,
    atomic_load,
    compare_and_swap,
    pause,
    together,
)

# Tasks are numbered through all rounds. A team has a line of two entries that all threads share,
# and then one for each thread, of which the others touch only the ticket. No two are in the same
# pair of cache lines.
LINE = 48
SIZE, DONE = 0, 16  # the number of threads, and of finished tasks
TICKET = 0  # the next task of this thread's part
EARLIER, TRIED, TAKEN = 16, 17, 18  # tasks of earlier rounds; parts found empty; tasks it took
ARGUMENTS = types.Tuple([types.int64, types.int64[::1], types.int64, types.int64])


def new_team(threads: int) -> np.ndarray:
    team = np.zeros(LINE * (1 + threads), np.int64)
    team[SIZE] = threads
    return team


def as_team(job: Callable[[int, np.ndarray], None], threads: int) -> None:
    """job(thread, team) on each of the threads, which flush subnormal numbers."""
    team = new_team(threads)

    def run(thread: int, _: object) -> None:
        with flushing_subnormals():
            job(thread, team)

    return run(0, None) if threads == 1 else together(run, threads)


@intrinsic
def share(context: Any, thread: Any, team: Any, first: Any, end: Any) -> Any:
    """`for task in share(thread, team, first, end)`, in a kernel: one round of `range(first, end)`.

    The loop ends once all tasks are done. Every thread must run every round to its end.
    """

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        return target.make_tuple(builder, ARGUMENTS, values)

    return Round()(*ARGUMENTS), generate


class Round(types.SimpleIteratorType):
    """What `share` gives: its arguments."""

    def __init__(self) -> None:
        super().__init__("Round", types.int64)


@register_model(Round)
class RoundModel(models.TupleModel):
    def __init__(self, manager: Any, _: Round) -> None:
        super().__init__(manager, ARGUMENTS)


@lower_builtin("iternext", Round)
@iternext_impl(RefType.UNTRACKED)
def _next(target: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    arguments = cgutils.unpack_tuple(builder, values[0], len(ARGUMENTS))
    take = target.typing_context.resolve_value_type(_take)
    call = target.typing_context.resolve_function_type(take, tuple(ARGUMENTS), {})
    task = target.get_function(take, call)(builder, arguments)
    result.set_valid(builder.icmp_signed(">=", task, task.type(0)))
    result.yield_(task)


@register_jitable
def _take(thread: int, team: Any, first: int, end: int) -> int:
    """The thread's next task, or -1 once all are done."""
    own, threads, count = LINE * (1 + thread), team[SIZE], end - first
    if threads == 1:
        task = team[LINE + TAKEN]
        team[LINE + TAKEN] = task + 1 if task < count else 0
        return first + task if task < count else -1
    earlier = team[own + EARLIER]
    while team[own + TRIED] < threads:
        owner = (thread + team[own + TRIED]) % threads
        seen = atomic_load(team, LINE * (1 + owner) + TICKET)
        task = max(seen - earlier, count * owner // threads)
        if task >= count * (owner + 1) // threads:
            team[own + TRIED] += 1
        elif compare_and_swap(team, LINE * (1 + owner) + TICKET, seen, earlier + task + 1):
            team[own + TAKEN] += 1
            return first + task
    if team[own + TAKEN]:
        atomic_add(team, DONE, team[own + TAKEN])
    waited = 0
    while atomic_load(team, DONE) < earlier + count:
        waited = pause(waited)
    team[own + EARLIER], team[own + TRIED], team[own + TAKEN] = earlier + count, 0, 0
    return -1
