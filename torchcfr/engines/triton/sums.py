"""Sums of products through tables of indices, of which most payoff operators are made.

A *row* stands for a run of neighbouring sums that share their list of terms: the k-th reads each
index plus k. Rows with one length and about as many terms form a *sheet*, whose indices are a table
[terms, rows]. So a task's lanes are all busy for equally long, and neighbours read neighbours.
Each sum belongs to one task, and takes its terms in a fixed order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.engines.triton.launch import Phase, pitch_of, table

LANES = 512  # of a task
TEAMS = 1, 4, 16, 64, 256  # the numbers of lanes that may share a sum
STEPS = 16  # a team is the smallest that leaves a lane at most so many terms
FEW = 1024  # tasks, which all run at once

Index = np.ndarray | Tensor


class Tasks(NamedTuple):
    """Tensors [tasks]. All but the first two describe the task's sheet."""

    first_sums: Any  # counted within the sheet
    teams: Any
    first_rows: Any
    rows: Any
    lengths: Any
    first_slots: Any
    depths: Any  # the most terms of a row


class Plan(NamedTuple):
    """A *slot* is a place in a sheet's table. Those without a term have the index -1."""

    tasks: Tasks
    size: int  # the number of tasks
    targets: Tensor  # [rows] of the first sum
    indices: tuple[Tensor, ...]  # [slots] for each factor
    order: Tensor  # [slots] the number of each one's term


class Factor(NamedTuple):
    array: Any  # [B, n]
    pitch: Any
    indices: Any


class Sums(NamedTuple):
    function: Any
    out: Any  # [B, n]
    pitch: Any
    tasks: Any
    targets: Any
    factors: Any
    weights: Any  # one array [B or 1, slots], or none
    weight_pitch: Any
    shape: Any  # terms at once, and lanes
    teams: Any


@triton.jit
def add_up(job: Sums, member: tl.tensor, task: tl.tensor, schedule: tl.tensor) -> None:
    team, depth = tl.load(job.tasks.teams + task), tl.load(job.tasks.depths + task)
    rows, length = tl.load(job.tasks.rows + task), tl.load(job.tasks.lengths + task)
    # A team's lanes lie evenly spread over the task, and start at their sum's first terms.
    lane = tl.arange(0, job.shape[1])
    term, within = lane * team // job.shape[1], lane & (job.shape[1] // team - 1)
    number = tl.load(job.tasks.first_sums + task) + within
    row, k = number // length, number % length
    live, slots = row < rows, tl.load(job.tasks.first_slots + task) + row
    row += tl.load(job.tasks.first_rows + task)
    writes = live & (term == 0)
    target = tl.load(job.targets + row, writes) + k

    total = tl.zeros([job.shape[1]], job.out.dtype.element_ty)
    left = depth
    while left > 0:
        for _ in tl.static_range(job.shape[0]):
            total += _product(job, member, slots + term * rows, k, live & (term < depth))
            term, left = term + team, left - team

    out = job.out + member * job.pitch + target
    for choice in tl.static_range(len(job.teams)):
        if team == job.teams[choice]:
            _store(out, total, writes, job.teams[choice])


@triton.jit
def _product(
    job: Sums, member: tl.tensor, slot: tl.tensor, k: tl.tensor, live: tl.tensor
) -> tl.tensor:
    product = tl.full(slot.shape, 1, job.out.dtype.element_ty)
    if len(job.weights) > 0:
        product = tl.load(job.weights[0] + member * job.weight_pitch + slot, live, 0)
    for number in tl.static_range(len(job.factors)):
        index = tl.load(job.factors[number].indices + slot, live, -1)
        array = job.factors[number].array + member * job.factors[number].pitch
        product *= tl.load(array + (index + k), index >= 0, 0)
    return product


@triton.jit
def _store(out: tl.tensor, parts: tl.tensor, writes: tl.tensor, team: tl.constexpr) -> None:
    """The first lane of each team writes the sum of its `parts`."""
    shape: tl.constexpr = team, parts.numel // team
    total = tl.sum(tl.reshape(parts, shape), 0, keep_dims=True)
    tl.store(out, tl.reshape(tl.broadcast_to(total, shape), parts.shape), writes)


def plan_sums(
    device: torch.device, targets: Index, indices: Sequence[Index], lengths: Index | int = 1
) -> Plan:
    """Each term has a target, an index for each factor, and the length of its run.

    The work is done where they lie: a GPU sorts millions quickly, and the host a few.
    """
    targets, order = torch.as_tensor(targets).sort(stable=True)
    targets, counts = targets.unique_consecutive(return_counts=True)
    firsts = counts.cumsum(0) - counts
    lengths = torch.as_tensor(lengths, device=order.device).expand_as(order)[order[firsts]]
    # The slowest tasks start first.
    kinds, rows = (_rounded_up(counts) << 32 | lengths).sort(descending=True, stable=True)
    kinds, heights = kinds.unique_consecutive(return_counts=True)

    tasks, sheets, first_row, first_slot = [np.zeros((len(Tasks._fields), 0), int)], [], 0, 0
    for kind, height in zip(kinds.tolist(), heights.tolist(), strict=True):
        own, length = rows[first_row : first_row + height], kind % 2**32
        depth = int(counts[own].max())
        team = next((team for team in TEAMS if team * STEPS >= depth), TEAMS[-1])
        first_sums = np.arange(0, height * length, LANES // team)
        sheet = team, first_row, height, length, first_slot, depth
        tasks.append(np.stack(np.broadcast_arrays(first_sums, *sheet)))
        term = torch.arange(depth, device=order.device)[:, None]
        sheets.append((firsts[own] + term).where(term < counts[own], -1).flatten())
        first_row, first_slot = first_row + height, first_slot + depth * height
    columns, order = np.concatenate(tasks, 1), _taken(order, torch.cat([order[:0], *sheets]))
    tables = targets[rows], order, *(_taken(torch.as_tensor(own), order) for own in indices)
    targets, order, *placed = (table(own, device) for own in tables)
    described = Tasks(*(table(column, device) for column in columns))
    return Plan(described, columns.shape[1], targets, tuple(placed), order)


def _rounded_up(counts: Tensor) -> Tensor:
    """To one of 1, 2, 3, 4, 6, 8, 12, 16 and so on."""
    unit = 1 << (counts.float().frexp().exponent.long() - 2).clamp(min=0)
    return -(-counts // unit) * unit


def _taken(values: Tensor, places: Tensor, filling: int = -1) -> Tensor:
    """`values[..., places]`, with the `filling` where a place is -1."""
    return pad(values, (0, 1), value=filling)[..., places].contiguous()


def sums(plan: Plan, out: Tensor, arrays: Sequence[Tensor], weights: Tensor | None = None) -> Phase:
    """out[target] = Σ weight × Π array[index]. Its other entries stay as they are.

    `weights` [B or 1, terms] are in the order in which the terms were given.
    """
    slots = None if weights is None else _taken(weights, plan.order, 0)
    factors = tuple(map(Factor, arrays, map(pitch_of, arrays), plan.indices))
    given = out, pitch_of(out), plan.tasks, plan.targets, factors
    # Few tasks take as long as one waits for memory. Many go faster if each takes less room.
    at_once, warps = (4, 8) if plan.size * len(out) <= FEW else (2, 4)
    constants = (tuple(map(tl.constexpr, numbers)) for numbers in ((at_once, LANES), TEAMS))
    job = Sums(add_up, *given, () if slots is None else (slots,), pitch_of(slots), *constants)
    return Phase(job, [0, plan.size], warps)
