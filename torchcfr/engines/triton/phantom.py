"""The product of a phantom game, as three stages of sums. `games/phantom/factors.py` has the words.

1. Each of the opponent's lanes and endings gets the reach of its sequences, times the payoff.
2. Each of the player's lanes gets those of the opponent's that it meets in an opening.
3. Each of the player's sequences gets its lanes and endings.

Between them lies a table for each position, with a number for each lane and ending. Its order lets
the next stage read neighbours: endings for the second, and lanes for the third.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchcfr.core.tree import spans
from torchcfr.engines.triton.launch import Step, table
from torchcfr.engines.triton.products import Buffers
from torchcfr.engines.triton.sums import Plan, plan_sums, sums
from torchcfr.games.phantom.factors import Factor, Factors, Plays
from torchcfr.games.phantom.payoff import BoardArrays, PhantomPayoff


class Stages(NamedTuple):
    """The first and the last have a plan for the runs of sequences, and one for the heads."""

    collect: list[tuple[Plan, Tensor]]  # each with the outcomes of its terms
    cross: Plan
    openings: Tensor  # [1, terms] in how many two lanes meet
    distribute: list[Plan]
    sizes: tuple[int, int]  # of the opponent's tables and of the player's


class Tables(NamedTuple):
    """Where one player's tables lie, for each position."""

    first_lanes: np.ndarray  # [positions + 1]
    lanes: np.ndarray
    endings: np.ndarray
    starts: np.ndarray  # [positions + 1]

    @classmethod
    def of(cls, plays: Plays, factor: Factor) -> "Tables":
        first_lanes, endings = factor.part_lanes[factor.parts], np.diff(plays.endings)
        lanes = np.diff(first_lanes)
        return cls(first_lanes, lanes, endings, np.append(0, (lanes * endings).cumsum()))


_known: WeakKeyDictionary[BoardArrays, dict[tuple[int, torch.device], Stages]] = WeakKeyDictionary()


def phantom(payoff: PhantomPayoff, player: int, buffers: Buffers) -> list[Step]:
    known, key = _known.setdefault(payoff.layout, {}), (player, payoff.device)
    if key not in known:
        known[key] = _stages(payoff.layout.factors, *key)
    stages, reach = known[key], buffers.reaches[1 - player]
    theirs, mine = map(buffers.spare, stages.sizes)
    payoffs = buffers.rows(-payoff.payoffs if player else payoff.payoffs)
    return [
        *(sums(plan, theirs, [reach], payoffs[:, ends.int()]) for plan, ends in stages.collect),
        sums(stages.cross, mine, [theirs], stages.openings.to(payoff.dtype)),
        *(sums(plan, buffers.out, [mine]) for plan in stages.distribute),
    ]


def _stages(factors: Factors, player: int, device: torch.device) -> Stages:
    plays, sides = factors.plays, (factors.players[1 - player], factors.players[player])
    theirs, mine = (Tables.of(plays, side) for side in sides)

    collect = []
    for sequence, position, lane, ending, length in _terms(sides[0], theirs):
        endings = theirs.endings[position]
        target = theirs.starts[position] + lane * endings + ending
        outcomes = table(plays.outcomes[plays.endings[position] + ending], device)
        collect.append((plan_sums(device, target, [sequence], length, endings), outcomes))

    def openings(side: Factor, tables: Tables) -> csr_array:
        """[openings, lanes of all positions] which lanes each has."""
        lanes = side.lanes + tables.first_lanes[:-1].repeat(np.diff(side.lists[plays.openings]))
        shape = len(side.lists) - 1, tables.first_lanes[-1]
        return csr_array((np.ones(len(lanes), np.int32), lanes, side.lists), shape)

    met = (openings(sides[1], mine).T.tocsr() @ openings(sides[0], theirs)).tocoo()
    position = np.arange(len(mine.lanes)).repeat(mine.lanes)[met.row]
    endings, target = mine.endings[position], mine.starts[position] - mine.first_lanes[position]
    source = theirs.starts[position] + (met.col - theirs.first_lanes[position]) * endings
    cross = plan_sums(device, target + met.row, [source], endings, mine.lanes[position])

    distribute = [
        plan_sums(device, sequence, [mine.starts[at] + ending * mine.lanes[at] + lane], length)
        for sequence, at, lane, ending, length in _terms(sides[1], mine)
    ]
    sizes = int(theirs.starts[-1]), int(mine.starts[-1])
    return Stages(collect, cross, table(met.data[None], device), distribute, sizes)


def _terms(factor: Factor, tables: Tables) -> list[tuple[np.ndarray, ...]]:
    """The sequence, position, lane, ending and length of each run, and then of each head."""
    part = np.arange(len(factor.part_rows) - 1).repeat(np.diff(factor.part_rows))
    position = np.arange(len(tables.lanes)).repeat(np.diff(factor.parts))[part]
    lane = factor.part_lanes[part] - tables.first_lanes[position]
    fields = factor.rows, position, lane, factor.endings, np.diff(factor.part_lanes)[part]
    runs = tuple(field[factor.rows >= 0] for field in fields)
    row, position, lane, ending, length = (field[factor.rows < 0] for field in fields)
    heads = factor.heads[spans(~row, length)], position.repeat(length), spans(lane, length)
    return [runs, (*heads, ending.repeat(length), np.ones(length.sum(), int))]
