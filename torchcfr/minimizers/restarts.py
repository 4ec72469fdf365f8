"""When `auto` restarts, and what a restart does. An *epoch* is the iterations between two.

Like a rule, each is written once and does not branch. `Auto.review` runs them on tensors, and
`engines/fused/loop.py` traces them, to restart a small game without leaving compiled code.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfr.minimizers.base import positive

FALL = 0.25  # an epoch has done its work when exploitability is this share of its peak
LONGEST = 0.5  # it is given up when it makes up this share of the run
# It has stalled when exploitability is above STUCK of its peak, the current strategy's is below
# CALM times the average's, and it is older than PATIENCE of the run plus LEAST_PATIENCE.
STUCK, CALM, PATIENCE, LEAST_PATIENCE = 0.7, 3.0, 0.11, 64
SHRINK = 0.7  # the regrets' factor after a stall
TRACE = 1e-30  # the current strategy's weight, which counts only where the average has none


class Verdict(NamedTuple):
    """[...] what a review decides for each member."""

    restart: Tensor
    moves: Tensor  # whether play moves to the average
    keeps: Tensor  # whether it then is the best at any restart
    stalled: Tensor  # whether the regrets shrink
    peak: Tensor  # the highest exploitability of the epoch that goes on, or begins
    best: Tensor  # the lesser exploitability of the average and the current strategy


def age_limits(t: int) -> tuple[int, int]:
    """At iteration t, the ages beyond which an epoch is *old* enough to stall, and is *overdue*."""
    return int(PATIENCE * t) + LEAST_PATIENCE, int(LONGEST * t)


def is_calm(average: Tensor, current: Tensor, old: Tensor) -> Tensor:
    """Whether the iterates creep, and no longer circle."""
    return (current < CALM * average) & old


def verdict_of(
    average: Tensor,
    current: Tensor,
    peak: Tensor,
    record: Tensor,
    old: Tensor,
    overdue: Tensor,
    allowed: Tensor | bool = True,
) -> Verdict:
    """From the two strategies' exploitability, the epoch's highest and the least at a restart."""
    best = torch.minimum(average, current)
    stalled = is_calm(average, current, old) & (best > STUCK * peak) & allowed
    restart = ((best < FALL * peak) | stalled | overdue) & allowed
    peak = torch.where(restart | (best > peak), best, peak)
    moves, keeps = restart & (average < current), restart & (best < record)
    return Verdict(restart, moves, keeps, stalled, peak, best)


def moved(
    summed: Tensor,
    played: Tensor,
    regret: Tensor,
    normalize: Callable[[Tensor], Tensor],
    infoset_sum: Callable[[Tensor], Tensor],
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """The average as a strategy, and regrets in proportion to it and of unchanged sum."""
    trace = TRACE * played
    trace = torch.where(trace < torch.finfo(dtype).tiny, 0, trace)  # as kernels flush it
    average = normalize(summed + trace)
    return average, average * infoset_sum(positive(regret))
