"""Running the phases of an iteration: all in one launch for a small game, or a launch a round.

A *phase* is some *tasks*, numbered from 0, in *rounds*. The tasks of a round write nothing that
another of them touches, so they run in any order and nothing is added atomically. A task is
`job.function(job, member, task, row)`, where `job` is a named tuple of tensors and constants, and
`row` points to the member's row of the schedule. Triton takes no None in a tuple, so a job has an
empty tuple for what it lacks.
"""

import logging
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcfr.engines.base import CompileError, root_cause

log = logging.getLogger("torchcfr")

INTERPRETED = bool(triton.knobs.runtime.interpret)
ELEMENTS = 1024  # in the largest block
REGISTERS = 255  # of a thread. Left to itself, the assembler takes fewer and spills the rest
PER_WARP = 128  # elements of a block, which is four for each thread
# An iteration of at most so many tasks is quicker for one program than their launches would be.
RESIDENT_TASKS = 96
LEAST_REPLAYS = 4  # iterations that are worth capturing a CUDA graph for


class Phase(NamedTuple):
    job: Any
    rounds: Sequence[int]  # [rounds + 1] their bounds
    warps: int


Step = Phase | Callable[[], object]  # a function stands for torch operations on the same device


@triton.jit(do_not_specialize=["pitch", "first", "tasks"])
def run_round(
    job: tl.tuple,
    active: tl.tensor,
    rows: tl.tensor,
    pitch: tl.tensor,
    first: tl.tensor,
    tasks: tl.tensor,
) -> None:
    """A program for each task of each member."""
    member = (tl.program_id(0) // tasks).to(tl.int64)
    if tl.load(active + member) != 0:
        job.function(job, member, first + tl.program_id(0) % tasks, rows + member * pitch)


@triton.jit(do_not_specialize=["pitch", "stride", "iterations"])
def run_resident(
    jobs: tl.tuple,
    tasks: tl.tensor,
    active: tl.tensor,
    rows: tl.tensor,
    pitch: tl.tensor,
    stride: tl.tensor,
    iterations: tl.tensor,
) -> None:
    """A program for each member, which takes all tasks of many iterations in their order."""
    member = tl.program_id(0).to(tl.int64)
    row, left = rows + member * pitch, iterations * (tl.load(active + member) != 0)
    while left > 0:
        for phase in tl.static_range(len(jobs)):
            task, count = left * 0, tl.load(tasks + phase)
            while task < count:
                jobs[phase].function(jobs[phase], member, task, row)
                tl.debug_barrier()
                task += 1
        row, left = row + stride, left - 1


def warps_for(elements: int) -> int:
    """With more than 8, a thread would have fewer registers than the largest blocks need."""
    return min(8, max(1, elements // PER_WARP))


def power_of_2(number: float) -> int:
    """The least that is not below `number`."""
    return 1 << max(0, int(np.ceil(number)) - 1).bit_length()


def table(array: np.ndarray, device: torch.device) -> Tensor:
    """Indices on the device, in 32 bits if they fit. A kernel needs an address, even for none."""
    narrow = array.dtype.itemsize > 4 and np.abs(array).max(initial=0) < 2**31
    array = np.ascontiguousarray(array, np.int32 if narrow else array.dtype)
    return torch.tensor(array if array.size else np.zeros(1, array.dtype), device=device)


class Launcher:
    """Runs some steps, once for each iteration, on the members that are `active` [B].

    Unless `resident` is false, it takes one launch for all if they are few.
    """

    def __init__(self, steps: Sequence[Step], active: Tensor, resident: bool = True) -> None:
        self.steps = [step for step in steps if not isinstance(step, Phase) or step.rounds[-1]]
        self._phases = [step for step in self.steps if isinstance(step, Phase)]
        self._only_kernels, self._active = len(self._phases) == len(self.steps), active
        tasks = [phase.rounds[-1] for phase in self._phases]
        self.resident = resident and self._only_kernels and 0 < sum(tasks) <= RESIDENT_TASKS
        self._tasks = table(np.array(tasks, np.int32), active.device) if self.resident else None
        self._graph: Any = None
        self._capturable = False  # whether a graph is yet to be captured
        self._rows = torch.empty(0)  # [B or 1, K] where the launches of a graph find the schedule

    def __call__(self, schedule: Tensor, compile_only: bool = False) -> None:
        """`schedule` is [T, B or 1, K], and contiguous."""
        cuda = self._active.is_cuda
        # The interpreter computes in NumPy, where a block's spare entries would raise warnings.
        with (
            torch.cuda.device(self._active.device) if cuda else nullcontext(),
            np.errstate(all="ignore"),
        ):
            if self.resident:
                jobs, warps = tuple(p.job for p in self._phases), max(p.warps for p in self._phases)
                given = schedule, _pitch(schedule[0]), schedule[0].numel(), len(schedule)
                arguments = jobs, self._tasks, self._active, *given
                return launch(run_resident, len(self._active), warps, compile_only, *arguments)
            if self._rows.shape != schedule.shape[1:]:
                self._rows, self._graph = torch.empty_like(schedule[0]), None
                self._capturable = cuda and self._only_kernels and not INTERPRETED
            if compile_only:
                return self._iterate(compile_only)
            for t, rows in enumerate(schedule):
                self._rows.copy_(rows)
                if t == 1 and self._capturable and len(schedule) > LEAST_REPLAYS:
                    self._graph, self._capturable = self._capture(), False
                self._graph.replay() if self._graph else self._iterate()

    def _iterate(self, compile_only: bool = False) -> None:
        for step in self.steps:
            if not isinstance(step, Phase):
                if not compile_only:
                    step()
                continue
            given = step.job, self._active, self._rows, _pitch(self._rows)
            for first, end in pairwise(step.rounds):
                grid = len(self._active) * (end - first)
                launch(run_round, grid, step.warps, compile_only, *given, first, end - first)

    def _capture(self) -> Any:
        """The graph of an iteration that has run once, so that all its kernels are loaded.

        None if another thread spoils the capture. That runs nothing, so the state is unharmed.
        """
        graph = torch.cuda.CUDAGraph()  # `torch.cuda.graph` would wait, and empty the allocator
        try:
            with torch.cuda.stream(torch.cuda.Stream()):
                graph.capture_begin(capture_error_mode="thread_local")
                try:
                    self._iterate()
                finally:
                    graph.capture_end()
        except RuntimeError as error:
            log.warning("No CUDA graph (%s), so each kernel is launched.", root_cause(error))
            return None
        return graph


def launch(kernel: Any, grid: int, warps: int, compile_only: bool, *arguments: Any) -> Any:
    """Without contraction, a GPU rounds each product as the interpreter and the CPU kernels do."""
    options = {"num_warps": warps, "enable_fp_fusion": False, "maxnreg": REGISTERS}
    try:
        compiled = kernel.run(*arguments, grid=(grid,), warmup=compile_only, **options)
        if compile_only and compiled and any(getattr(a, "is_cuda", False) for a in arguments):
            _ = compiled[grid, 1, 1]  # which loads it, and fails if the GPU has too little for it
    except Exception as error:  # compilers and drivers raise anything
        if not compile_only:
            raise
        raise CompileError(
            f"Triton {triton.__version__} cannot compile a kernel ({root_cause(error)}). "
            "Use engine=torch."
        ) from error
    return compiled


def _pitch(rows: Tensor) -> int:
    return rows.shape[1] * (len(rows) > 1)
