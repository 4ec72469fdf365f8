"""Many vectors times a few matrices. A task takes one matrix, and a block of its vectors."""

from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcfr.core.tree import spans
from torchcfr.engines.triton.launch import Phase, pitch_of, power_of_2, table

WIDTHS = 16, 32, 64  # of a block. `tl.dot` takes no side below the first
BLOCK, PER_WARP = 4096, 1024  # results of a task, and of a warp
SHORT = 32  # a matrix of at most so many rows is multiplied in one step


class Tasks(NamedTuple):
    """Tensors [tasks]."""

    firsts: Any  # the bounds of its vectors
    ends: Any
    places: Any  # where its matrix starts
    rows: Any  # the matrix's numbers of them
    columns: Any
    first_columns: Any


class DotPlan(NamedTuple):
    tasks: Tasks
    size: int  # the number of tasks
    sources: Tensor  # [vectors] where each starts. One at 0 is that entry over and over
    targets: Tensor  # [vectors] where its result starts
    shape: tuple[int, int, int]  # of a block: vectors, and the matrix's columns and rows
    short: bool  # whether one block has all rows. Without a loop, a task takes far fewer registers


class Dots(NamedTuple):
    function: Any
    out: Any  # [B, n]
    pitch: Any
    array: Any  # [B, n] has the vectors
    array_pitch: Any
    matrices: Any  # [B or 1, entries] one after another
    matrix_pitch: Any
    tasks: Any
    sources: Any
    targets: Any
    scales: Any  # one array [B or 1, vectors], or none
    scale_pitch: Any
    shape: Any
    short: Any


@triton.jit
def multiply(job: Dots, member: tl.tensor, task: tl.tensor, schedule: tl.tensor) -> None:
    vector = tl.load(job.tasks.firsts + task) + tl.arange(0, job.shape[0])[:, None]
    column = tl.load(job.tasks.first_columns + task) + tl.arange(0, job.shape[1])[None, :]
    rows, columns = tl.load(job.tasks.rows + task), tl.load(job.tasks.columns + task)
    live = vector < tl.load(job.tasks.ends + task)
    array = job.array + member * job.array_pitch
    matrix = job.matrices + member * job.matrix_pitch + tl.load(job.tasks.places + task)
    source, target = tl.load(job.sources + vector, live, 0), tl.load(job.targets + vector, live, 0)
    repeated = tl.load(array)
    total, done = tl.zeros(job.shape[:2], job.out.dtype.element_ty), rows * 0
    while done < (job.shape[2] if job.short else rows):
        row = done + tl.arange(0, job.shape[2])
        across, down = row[None, :], row[:, None]
        left = tl.load(array + (source + across), (source > 0) & (across < rows), repeated)
        right = tl.load(matrix + (down * columns + column), (down < rows) & (column < columns), 0)
        total = tl.dot(left, right, total, "ieee", out_dtype=total.dtype)
        done += job.shape[2]
    if len(job.scales) > 0:
        total *= tl.load(job.scales[0] + member * job.scale_pitch + vector, live, 0)
    tl.store(job.out + member * job.pitch + (target + column), total, live & (column < columns))


def plan_dots(
    device: torch.device,
    sizes: np.ndarray,
    counts: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
) -> DotPlan:
    """Matrices have `sizes` [K, 2], and `counts` [K] of the vectors, which are in their order."""
    (rows, columns), ends, least = sizes.T, counts.cumsum(), WIDTHS[0]
    # Each block of columns reads the vectors again, which costs about as much as 16 more.
    width = min(WIDTHS, key=lambda width: (counts * rows) @ -(-columns // width) * (width + least))
    short = bool((rows <= SHORT).all())
    depth = max(least, power_of_2(rows.max(initial=0))) if short else least
    height = BLOCK // max(width, depth)
    if 2 * len(sources) < height * np.count_nonzero(counts):  # blocks would be mostly empty
        height = least
    down, across = -(-counts // height), -(-columns // width)
    matrix = np.arange(len(counts)).repeat(down * across)
    block, part = np.divmod(spans(down * 0, down * across), across[matrix])
    places = (rows * columns).cumsum() - rows * columns
    about = (own[matrix] for own in (ends, places, rows, columns))
    fields = (ends - counts)[matrix] + block * height, *about, part * width
    tasks = Tasks(*(table(own, device) for own in fields))
    vectors = table(sources, device), table(targets, device)
    return DotPlan(tasks, len(matrix), *vectors, (height, width, depth), short)


def dots(
    plan: DotPlan, out: Tensor, array: Tensor, matrices: Tensor, scales: Tensor | None = None
) -> Phase:
    """out[target:] = array[source:] @ matrix, for each vector. Its other entries stay."""
    arrays = out, pitch_of(out), array, pitch_of(array), matrices, pitch_of(matrices)
    tables = plan.tasks, plan.sources, plan.targets, () if scales is None else (scales,)
    constants = tuple(map(tl.constexpr, plan.shape)), tl.constexpr(plan.short)
    job = Dots(multiply, *arrays, *tables, pitch_of(scales), *constants)
    return Phase(job, [0, plan.size], plan.shape[0] * plan.shape[1] // PER_WARP or 1)
