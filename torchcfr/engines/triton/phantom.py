"""The product of a phantom game, in three stages. `games/phantom/factors.py` has the words.

Each player has a vector for each ending, with a number for each lane of its position.

1. Each of the opponent's lanes gets the reach of its sequences.
2. The player's vector is that one times the payoff and M, which says which lanes meet.
3. Each of the player's sequences gets its lanes.
"""

from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchcfr.engines.triton.dots import DotPlan, dots, plan_dots
from torchcfr.engines.triton.launch import Step
from torchcfr.engines.triton.products import Buffers, Room
from torchcfr.engines.triton.sums import Plan, plan_sums, sums
from torchcfr.games.phantom.factors import Factor, Factors
from torchcfr.games.phantom.payoff import BoardArrays, PhantomPayoff

FIRST = 8  # where the vectors start, since 0 has another meaning to `dots`
ROW_BYTES = 28  # about what the sums' tables have for each entry of a factor


class Stages(NamedTuple):
    collect: Plan
    cross: DotPlan
    distribute: Plan
    meetings: Tensor  # [1, entries] of the distinct matrices
    outcomes: Tensor  # [vectors] in the order of their matrices
    sizes: tuple[int, int]  # of all the opponent's vectors, and of the player's


_known: WeakKeyDictionary[BoardArrays, dict[tuple[int, torch.device], Stages]] = WeakKeyDictionary()


def phantom(payoff: PhantomPayoff, player: int, buffers: Buffers) -> list[Step]:
    known, key = _known.setdefault(payoff.layout, {}), (player, payoff.device)
    if key not in known:
        known[key] = _stages(payoff.layout.factors, *key)
    stages, payoffs = known[key], buffers.rows(-payoff.payoffs if player else payoff.payoffs)
    theirs, mine = map(buffers.spare, stages.sizes)
    meetings, scales = stages.meetings.to(payoff.dtype), payoffs.index_select(1, stages.outcomes)
    return [
        sums(stages.collect, theirs, [buffers.reaches[1 - player]]),
        dots(stages.cross, mine, theirs, meetings, scales),
        sums(stages.distribute, buffers.out, [mine]),
    ]


def room_for_factors(factors: Factors) -> Room:
    entries = 2 * sum(matrix.size for matrix in factors.meetings)
    tables = ROW_BYTES * sum(len(side.rows) for side in factors.players) + entries
    lanes = sum(side.widths[factors.endings.matrices].sum() for side in factors.players)
    return Room(tables, entries, 2 * int(lanes))


def _stages(factors: Factors, player: int, device: torch.device) -> Stages:
    (matrices, groups, outcomes), sides = factors.endings, factors.players[:: 1 if player else -1]
    theirs, mine = (np.append(FIRST, side.widths[matrices]).cumsum() for side in sides)

    sequences, places, lengths = _terms(sides[0], groups, theirs, device)
    collect = plan_sums(device, places, [sequences], lengths)
    sequences, places, lengths = _terms(sides[1], groups, mine, device)
    distribute = plan_sums(device, sequences, [places], lengths)

    meetings = [matrix if player else matrix.T for matrix in factors.meetings]
    order, sizes = matrices.argsort(kind="stable"), np.array([own.shape for own in meetings])
    cross = plan_dots(device, sizes, np.bincount(matrices), theirs[order], mine[order])
    entries = torch.tensor(np.concatenate(meetings, None)[None], device=device)
    ends = torch.tensor(outcomes.repeat(np.diff(groups))[order], dtype=torch.int32, device=device)
    return Stages(collect, cross, distribute, entries, ends, (theirs[-1], mine[-1]))


def _terms(
    factor: Factor, groups: np.ndarray, vectors: np.ndarray, device: torch.device
) -> list[Tensor]:
    """The first sequence, the place in the vectors and the length of each run, and of each head.

    `vectors` [endings + 1] are their bounds. There may be tens of millions of entries, so the
    device works on those.
    """
    on_device = partial(torch.tensor, device=device)
    firsts = on_device(groups[:-1]).repeat_interleave(on_device(np.diff(factor.entries)))
    places = on_device(vectors)[firsts + on_device(factor.endings)] + on_device(factor.lanes)
    numbers, heads = on_device(factor.rows), on_device(factor.heads)
    rows, lengths = on_device(factor.starts)[numbers], on_device(factor.lengths).long()[numbers]
    run = rows >= 0
    # Heads are not adjacent, so each is a run of its own.
    row, lane = (torch.arange(int(lengths.max()), device=device) < lengths[~run, None]).nonzero().T
    singles = heads[~rows[~run][row] + lane], places[~run][row] + lane, torch.ones_like(lane)
    runs = rows[run], places[run], lengths[run]
    return [torch.cat(pair) for pair in zip(runs, singles, strict=True)]
