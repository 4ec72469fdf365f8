"""The product of a phantom game, in three stages. `games/phantom/factors.py` has the words.

Each player has a vector for each ending, with a number for each lane of its position.

1. Each of the opponent's lanes gets the reach of its sequences.
2. The player's vector is that one times the payoff and a matrix, which says in how many openings
   two lanes meet. Many positions have the same matrix.
3. Each of the player's sequences gets its lanes.
"""

from collections.abc import Iterable, Iterator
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
ROW_BYTES = 28  # about what the sums' tables have for each row of a factor


Sides = tuple[Factor, Factor]


class Lists(NamedTuple):
    """The lanes of one player in each opening of a position."""

    width: np.int64  # the position's number of lanes
    counts: np.ndarray  # [openings]
    lanes: np.ndarray  # one list after another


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
    plays, sides = factors.plays, factors.players
    lanes = _lanes(sides)
    examples = np.unique(_kinds(plays.openings, sides), return_index=True)[1]
    entries = 2 * int(lanes[0][examples] @ lanes[1][examples])
    tables = ROW_BYTES * sum(len(side.rows) for side in sides) + 2 * entries  # in 16 bits
    return Room(tables, entries, 2 * int((lanes[0] + lanes[1]) @ np.diff(plays.endings)))


def _stages(factors: Factors, player: int, device: torch.device) -> Stages:
    plays, sides = factors.plays, (factors.players[1 - player], factors.players[player])
    endings, lanes = np.diff(plays.endings), _lanes(sides)
    theirs, mine = (np.append(FIRST, own.repeat(endings)).cumsum() for own in lanes)

    sequences, places, lengths = _terms(sides[0], theirs[plays.endings], device)
    collect = plan_sums(device, places, [sequences], lengths)
    sequences, places, lengths = _terms(sides[1], mine[plays.endings], device)
    distribute = plan_sums(device, sequences, [places], lengths)

    kinds = _kinds(plays.openings, sides)
    examples = np.unique(kinds, return_index=True)[1]
    meetings = [_meetings(_at(own, plays.openings, sides)) for own in examples]
    matrix = kinds.repeat(endings)
    order, sizes = matrix.argsort(kind="stable"), np.array([own.shape for own in meetings])
    counts = np.bincount(matrix, minlength=len(sizes))
    cross = plan_dots(device, sizes, counts, theirs[order], mine[order])
    entries = torch.tensor(np.concatenate(meetings, None)[None], device=device)
    outcomes = torch.tensor(plays.outcomes[order], dtype=torch.int32, device=device)
    return Stages(collect, cross, distribute, entries, outcomes, (theirs[-1], mine[-1]))


def _lanes(sides: Sides) -> list[np.ndarray]:
    """[positions] each side's number of them."""
    return [np.diff(side.part_lanes[side.parts]) for side in sides]


def _at(position: int, openings: np.ndarray, sides: Sides) -> Iterator[Lists]:
    first, end = openings[position : position + 2]
    for side in sides:
        (width,) = np.diff(side.part_lanes[side.parts[position : position + 2]])
        bounds = side.lists[first : end + 1]
        yield Lists(width, np.diff(bounds), side.lanes[bounds[0] : bounds[-1]])


def _kinds(openings: np.ndarray, sides: Sides) -> np.ndarray:
    """[positions] the number of each one's matrix."""
    numbers: dict[tuple[bytes, ...], int] = {}
    keys = (
        tuple(part.tobytes() for lists in _at(position, openings, sides) for part in lists)
        for position in range(len(openings) - 1)
    )
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _meetings(both: Iterable[Lists]) -> np.ndarray:
    """[opposing lanes, own lanes] the matrix of a position."""
    has = []
    for width, counts, lanes in both:
        has.append(np.zeros((len(counts), width), np.float32))
        np.add.at(has[-1], (np.arange(len(counts)).repeat(counts), lanes), 1)
    return (has[0].T @ has[1]).astype(np.int16)


def _terms(factor: Factor, starts: np.ndarray, device: torch.device) -> list[Tensor]:
    """The first sequence, the place in the vectors and the length of each run, and of each head.

    `starts` [positions + 1] are the bounds of their vectors. There may be tens of millions of rows,
    so the device works on those.
    """
    first_lanes = factor.part_lanes[factor.parts]
    position = np.arange(len(factor.parts) - 1).repeat(np.diff(factor.parts))
    first_places = (starts - first_lanes)[position] + factor.part_lanes[:-1]
    about = np.stack([first_places, np.diff(first_lanes)[position], np.diff(factor.part_lanes)])
    parts, counts, rows, endings, heads = (
        torch.tensor(own, device=device)
        for own in (about, np.diff(factor.part_rows), factor.rows, factor.endings, factor.heads)
    )
    origins, lanes, lengths = parts.repeat_interleave(counts, 1)
    places, run = origins + endings * lanes, rows >= 0
    # Heads are not adjacent, so each is a run of its own.
    row, lane = (torch.arange(int(lengths.max()), device=device) < lengths[~run, None]).nonzero().T
    singles = heads[~rows[~run][row] + lane], places[~run][row] + lane, torch.ones_like(lane)
    runs = rows[run], places[run], lengths[run]
    return [torch.cat(pair) for pair in zip(runs, singles, strict=True)]
