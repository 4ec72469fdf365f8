"""Sums of products through tables of indices, of which most payoff operators are made.

Each sum belongs to one lane of one task, and takes its terms in a fixed order. A *row* stands for a
run of neighbouring sums that share their list of terms: the k-th reads each index plus k.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcfr.core.tree import spans
from torchcfr.engines.triton.launch import ELEMENTS, Phase, power_of_2, table, warps_for


class Rows(NamedTuple):
    """Tensors [rows]."""

    targets: Any
    firsts: Any  # the bounds of its terms
    ends: Any
    # Unless every run is one sum: its first k, since a long run is several rows; its length; and
    # the distance between its targets.
    runs: Any


class Plan(NamedTuple):
    rows: Rows
    size: int  # the number of rows
    order: Tensor  # [terms] as they were given, in the order of the rows
    indices: tuple[Tensor, ...]  # [terms] for each factor, in that order
    shape: tuple[int, int, int]  # of a block: rows, terms at a time, and lanes of a run


class Factor(NamedTuple):
    array: Any  # [B, n]
    pitch: Any
    indices: Any


class Sums(NamedTuple):
    function: Any
    out: Any  # [B, n]
    pitch: Any
    rows: Any
    count: Any
    factors: Any
    weights: Any  # one array [B or 1, terms], or none
    weight_pitch: Any
    shape: Any


@triton.jit
def add_up(job: Sums, member: tl.tensor, task: tl.tensor, row: tl.tensor) -> None:
    term, end, target, k, live = open_rows(job.rows, job.count, task, job.shape[0], job.shape[2])
    term += tl.arange(0, job.shape[1])[None, :, None]
    total = tl.zeros(job.shape, job.out.dtype.element_ty)
    left = tl.max(end - term)
    while left > 0:
        product = tl.full(job.shape, 1, job.out.dtype.element_ty)
        if len(job.weights) > 0:
            product *= tl.load(job.weights[0] + member * job.weight_pitch + term, term < end, 0)
        for number in tl.static_range(len(job.factors)):
            index = tl.load(job.factors[number].indices + term, term < end, 0)
            array = job.factors[number].array + member * job.factors[number].pitch
            product *= tl.load(array + index + k, live & (term < end), 0)
        total += product
        term, left = term + job.shape[1], left - job.shape[1]
    tl.debug_barrier()  # a sum may take the place of one of its terms
    tl.store(job.out + member * job.pitch + target, tl.sum(total, 1, keep_dims=True), live)


@triton.jit
def open_rows(
    rows: Rows, count: tl.tensor, task: tl.tensor, height: tl.constexpr, lanes: tl.constexpr
) -> tl.tuple:
    """[height, 1, 1 or lanes] the bounds of the terms, and each sum's target, k and presence."""
    number = task * height + tl.arange(0, height)[:, None, None]
    live, k = number < count, tl.arange(0, lanes)[None, None, :]
    first, end = tl.load(rows.firsts + number, live, 0), tl.load(rows.ends + number, live, 0)
    target = tl.load(rows.targets + number, live, 0)
    if len(rows.runs) > 0:
        within = k < tl.load(rows.runs[1] + number, live, 0)
        k += tl.load(rows.runs[0] + number, live, 0)
        target += k * tl.load(rows.runs[2] + number, live, 0)
        live &= within
    return first, end, target, k, live


def plan_sums(
    device: torch.device,
    targets: np.ndarray,
    indices: Sequence[np.ndarray],
    lengths: np.ndarray | int = 1,
    strides: np.ndarray | int = 1,
    depth: int | None = None,
) -> Plan:
    """Each term has a target, an index for each factor, and the length and stride of its run.

    A block takes `depth` terms of a sum at a time; by default, about as many as a sum has.
    """
    order = targets.argsort(kind="stable")
    firsts = np.flatnonzero(np.diff(targets[order], prepend=-1))
    counts = np.diff(firsts, append=len(order))
    # A block is as slow as its longest sum, so those of about one length go together.
    alike = (-np.frexp(counts)[1]).astype(np.int8).argsort(kind="stable")
    firsts, counts = firsts[alike], counts[alike]
    lengths, strides = (
        np.broadcast_to(n, targets.shape)[order[firsts]] for n in (lengths, strides)
    )
    lanes = min(32, power_of_2(np.median(lengths) if len(lengths) else 1))
    columns = [targets[order[firsts]], firsts, firsts + counts]
    if (lengths > 1).any():
        pieces = -(-lengths // lanes)
        offsets = spans(pieces * 0, pieces) * lanes
        short = offsets, np.minimum(lanes, lengths.repeat(pieces) - offsets), strides.repeat(pieces)
        columns = [column.repeat(pieces) for column in columns]
        columns += [
            column.astype(np.int16 if column.max() < 2**15 else np.int64) for column in short
        ]
    usual = max(len(order) / max(1, len(counts)), counts.max(initial=0) / 32)
    depth = depth or min(power_of_2(usual), 64, ELEMENTS // 4 // lanes)
    height = min(ELEMENTS // (depth * lanes), power_of_2(len(columns[0])))
    tables = tuple(table(column, device) for column in columns)
    rows = Rows(*tables[:3], tables[3:])  # type: ignore[call-arg]
    sorted_indices = tuple(table(index[order], device) for index in indices)
    return Plan(rows, len(columns[0]), table(order, device), sorted_indices, (height, depth, lanes))


def sums(plan: Plan, out: Tensor, arrays: Sequence[Tensor], weights: Tensor | None = None) -> Phase:
    """out[target] = Σ weight × Π array[index]. Its other entries stay as they are.

    `weights` [B or 1, terms] are in the order in which the terms were given.
    """
    ordered = (weights.index_select(1, plan.order),) if weights is not None and plan.size else ()
    factors = tuple(map(Factor, arrays, (array.shape[1] for array in arrays), plan.indices))
    given = out, out.shape[1], plan.rows, plan.size, factors, ordered, pitch_of(weights)
    return phase_of(Sums(add_up, *given, tuple(map(tl.constexpr, plan.shape))), plan)


def phase_of(job: Any, plan: Plan) -> Phase:
    height, depth, lanes = plan.shape
    return Phase(job, [0, -(-plan.size // height)], warps_for(height * depth * lanes))


def pitch_of(rows: Tensor | None) -> int:
    """From one member's row to the next; 0 if they share one."""
    return 0 if rows is None or len(rows) == 1 else rows.shape[1]
