"""Running the phases of an iteration: a launch for each round, replayed as a CUDA graph.

A *phase* is some *tasks*, numbered from 0, in *rounds*. The tasks of a round write nothing that
another of them touches, so they run in any order and nothing is added atomically. A task is
`job.function(job, member, task, row)`, where `job` is a named tuple of tensors and constants, and
`row` points to the member's row of the schedule. Triton takes no None in a tuple, so a job has an
empty tuple for what it lacks.
"""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language.extra.cuda import gdc_launch_dependents, gdc_wait

from torchcfr.engines.base import CompileError, root_cause

log = logging.getLogger("torchcfr")

INTERPRETED = bool(triton.knobs.runtime.interpret)
ELEMENTS = 1024  # in the largest block
REGISTERS = 255  # of a thread. Left to itself, the assembler may take fewer and spill the rest
EARLY_PROGRAMS = 1024  # the most of a launch that overlaps the one before it
# A launcher captures a CUDA graph of one iteration once it has run FEW. Once it has run MANY, a
# graph of SEVERAL is worth its capture too, since the GPU idles between graphs.
FEW, SEVERAL, MANY = 2, 8, 512


class Phase(NamedTuple):
    job: Any
    rounds: Sequence[int]  # [rounds + 1] their bounds
    warps: int
    registers: int | None = REGISTERS  # the most for a thread. With fewer, more run at once


Step = Phase | Callable[[], object]  # a function stands for torch operations on the same device


@triton.jit(do_not_specialize=["pitch", "first", "tasks"], do_not_specialize_on_alignment=["rows"])
def run_round(
    job: tl.tuple,
    active: tl.tensor,
    rows: tl.tensor,
    pitch: tl.tensor,
    first: tl.tensor,
    tasks: tl.tensor,
    early: tl.constexpr,
) -> None:
    """A program for each task of each member. If `early`, it starts before the last round ends."""
    member = (tl.program_id(0) // tasks).to(tl.int64)
    if early:
        gdc_launch_dependents()
        gdc_wait()  # for all that the last round writes
    if tl.load(active + member) != 0:
        job.function(job, member, first + tl.program_id(0) % tasks, rows + member * pitch)


def power_of_2(number: float) -> int:
    """The least that is not below `number`."""
    return 1 << max(0, int(np.ceil(number)) - 1).bit_length()


def table(indices: np.ndarray | Tensor, device: torch.device, largest: int = 0) -> Tensor:
    """Indices on the device, in 32 bits if that leaves room to add two of them.

    largest: the most that a kernel works out from them, if that is more than any one.
    """
    if isinstance(indices, np.ndarray):
        indices = torch.from_numpy(indices.copy())
    if not indices.numel():  # a kernel needs an address even then
        indices = indices.new_zeros(1)
    ends = map(int, indices.aminmax()) if indices.itemsize > 4 else None
    narrow = ends is not None and max(largest, *map(abs, ends)) < 2**30
    return indices.to(device, torch.int32 if narrow else indices.dtype).contiguous()


def pitch_of(rows: Tensor | None) -> int:
    """From one member's row to the next; 0 if they share one."""
    return 0 if rows is None or len(rows) == 1 else rows.shape[1]


class Launcher:
    """Runs some steps, once for each iteration, on the members that are `active` [B]."""

    def __init__(self, steps: Sequence[Step], active: Tensor) -> None:
        self.steps = [step for step in steps if not isinstance(step, Phase) or step.rounds[-1]]
        self._active = active
        # PyTorch would warn of a graph with no launches.
        only_kernels = {type(step) for step in self.steps} == {Phase}
        self._capturable = active.is_cuda and only_kernels and not INTERPRETED
        self._iterations = 0  # so far
        # By the shape of a schedule: a graph, and where its launches find that schedule.
        self._graphs: dict[torch.Size, tuple[Any, Tensor]] = {}

    def __call__(self, schedule: Tensor, compile_only: bool = False) -> None:
        """`schedule` is [T, B or 1, K], and contiguous."""
        # The interpreter computes in NumPy, where a block's spare entries would raise warnings.
        with on_device(self._active.device), np.errstate(all="ignore"):
            if compile_only:
                return self._iterate(schedule, compile_only)
            for part in schedule.split(SEVERAL):
                whole = len(part) == SEVERAL and self._iterations >= MANY
                for own in [part] if whole else part.split(1):
                    self._replay(own) if self._iterations >= FEW else self._iterate(own)
                    self._iterations += len(own)

    def _iterate(self, schedule: Tensor, compile_only: bool = False) -> None:
        for rows, step in product(schedule, self.steps):
            if not isinstance(step, Phase):
                if not compile_only:
                    step()
                continue
            given = step.job, self._active, rows, pitch_of(rows)
            for first, end in pairwise(step.rounds[:2] if compile_only else step.rounds):
                grid = len(self._active) * (end - first)
                arguments = *given, first, end - first
                launch(
                    run_round, grid, step.warps, compile_only, *arguments, registers=step.registers
                )

    def _replay(self, schedule: Tensor) -> None:
        if self._capturable and schedule.shape not in self._graphs:
            self._capture(torch.empty_like(schedule))
        if schedule.shape not in self._graphs:
            return self._iterate(schedule)
        graph, place = self._graphs[schedule.shape]
        place.copy_(schedule)
        graph.replay()

    def _capture(self, schedule: Tensor) -> None:
        """Another thread may spoil the capture. That runs nothing, so the state is unharmed."""
        graph = torch.cuda.CUDAGraph()  # `torch.cuda.graph` would wait, and empty the allocator
        try:
            with torch.cuda.stream(torch.cuda.Stream()):
                graph.capture_begin(capture_error_mode="thread_local")
                try:
                    self._iterate(schedule)
                finally:
                    graph.capture_end()
            self._graphs[schedule.shape] = graph, schedule
        except RuntimeError as error:
            log.warning("No CUDA graph (%s), so each kernel is launched.", root_cause(error))
            self._capturable = False


def compile_together(launchers: Sequence[Callable[..., None]], schedule: Tensor) -> None:
    """Compile and load their kernels, in threads, or raise a `CompileError`."""

    def compile_each() -> None:
        for launcher in launchers:
            launcher(schedule, compile_only=True)

    def in_threads() -> None:
        with _Loaders(schedule.device) as pool, triton.AsyncCompileMode(pool, ignore_errors=True):
            compile_each()

    copy_context().run(in_threads)  # or an interruption would leave Triton in that mode
    compile_each()  # which finds them done, or raises what a thread has met


class _Loaders(ThreadPoolExecutor):
    """Threads that load what they compile, since Triton then runs a C compiler for each kernel."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def submit(self, build: Callable[[], Any]) -> Future[Any]:  # type: ignore[override]
        def load() -> Any:
            with on_device(self._device):
                return _loaded(build(), self._device.type == "cuda")

        return super().submit(load)


def launch(
    kernel: Any,
    grid: int,
    warps: int,
    compile_only: bool,
    *arguments: Any,
    registers: int | None = REGISTERS,
) -> Any:
    """Without contraction, a GPU rounds each product as the interpreter and the CPU kernels do."""
    options = {"num_warps": warps, "enable_fp_fusion": False, "maxnreg": registers}
    try:
        if kernel is run_round:
            options |= dict.fromkeys(("early", "launch_pdl"), _launches_early(grid))
        compiled = kernel.run(*arguments, grid=(grid,), warmup=compile_only, **options)
        if compile_only and isinstance(compiled, triton.compiler.CompiledKernel):
            _loaded(compiled, any(getattr(argument, "is_cuda", False) for argument in arguments))
    except Exception as error:  # compilers and drivers raise anything
        if not compile_only:
            raise
        raise CompileError(
            f"Triton {triton.__version__} cannot compile a kernel ({root_cause(error)}). "
            "Use engine=torch."
        ) from error
    return compiled


def _launches_early(grid: int) -> bool:
    """A programmatic dependent launch, which came with Hopper, saves time only on a small grid."""
    small = grid <= EARLY_PROGRAMS and not INTERPRETED
    return small and triton.runtime.driver.active.get_current_target().arch >= 90


def _loaded(kernel: Any, on_gpu: bool) -> Any:
    if on_gpu:
        _ = kernel[1, 1, 1]  # which fails if the GPU has too little for it
    return kernel


def on_device(device: torch.device) -> Any:
    """Triton works on the calling thread's current device."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()
