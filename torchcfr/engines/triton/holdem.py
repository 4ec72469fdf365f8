"""The product of a game of cards: a task takes some of the player's rows on one board.

The opponent's hands stand in lists by strength, one for each blocker and one of all. One running
sum over those lists gives every hand what it beats, and what it meets: that of all, less those of
its two blockers. `games/public/layout.py` has the words. Shapes: G opposing hands, W columns.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcfr.core.tree import spans
from torchcfr.engines.triton.launch import Phase, Step, power_of_2, table, warps_for
from torchcfr.engines.triton.products import Buffers
from torchcfr.engines.triton.sums import pitch_of, plan_sums, sums
from torchcfr.games.public.ranked import FLOOR, RankedPayoff
from torchcfr.games.public.shares import SharePayoff
from torchcfr.games.public.showdown import RankedLayout

TASKS = 1024  # that a street is cut into if it has few boards
RIVALS = tl.constexpr(8)  # the hands that a step through the `Ends.outcomes` takes
ROWS, GROUP, GROUPS, STREETS, HANDS, WIDTH = map(tl.constexpr, range(6))  # in `Ends.sizes`
OUT, SPARE, REACH, SHARES, WEIGHTS = map(tl.constexpr, range(5))  # in `Ends.pitches`


class Ends(NamedTuple):
    """The folds and showdowns of one street."""

    function: Any
    # [B, n] each, and their pitches. A row that later boards add to goes to `spare` first.
    out: Any
    spare: Any
    reach: Any  # the opponent's
    shares: Any  # [B or 1, G] of the opponent's range
    weights: Any  # [B or 1, W] the factor of each column's winnings
    pitches: Any
    amounts: Any  # [ends, 3] for each hand that is met, each that is beaten and each that wins
    outcomes: Any  # no array, or [3, G, W] how much those three count, where they are listed
    rows: Any  # [rows + 1, 3] where it starts, in `spare` if the next is 1, and its first end
    ends: Any  # [ends, 4] the start and the street of the opponent's row, and of the row before it
    starts: Any  # [boards + 1] the first column of each
    rivals: Any  # [boards, streets + 1, G] each hand's column, or −1 if the board blocks it
    # [boards, a whole block] the lists end to end, from place 1, so that a running sum is that of
    # the places before. The rest is hand G, whose reach is 0. With no mask, a thread takes
    # neighbouring places, and their running sum needs few registers.
    order: Any
    bounds: Any  # [3, W, 4] of a column's lists: the start, first equal, first better and end
    twins: Any  # [W] the opponent's hand of the same cards, or G
    sizes: Any  # the rows, those of a task, the tasks on a board, streets + 1, G and W
    blocks: Any  # the lengths of those over the columns, the opponent's hands and the lists
    strategy: Any  # no array, or see `from_strategy`


@triton.jit
def settle(job: Ends, member: tl.tensor, task: tl.tensor, _: tl.tensor) -> None:
    group, groups = tl.load(job.sizes + GROUP), tl.load(job.sizes + GROUPS)
    board, row = task // groups, task % groups * group
    last = tl.minimum(row + group, tl.load(job.sizes + ROWS))
    column = tl.load(job.starts + board) + tl.arange(0, job.blocks[0])
    held = column < tl.load(job.starts + board + 1)
    while row < last:
        won = tl.zeros(column.shape, job.out.dtype.element_ty)
        end, final = tl.load(job.rows + 3 * row + 2), tl.load(job.rows + 3 * row + 5)
        while end < final:
            if len(job.outcomes) > 0:
                won += listed_winnings(job, member, board, end, column, held)
            else:
                won += winnings(job, member, board, end, column, held)
            end += 1
        won *= tl.load(job.weights + member * job.pitches[WEIGHTS] + column, held, 0)
        place = tl.load(job.rows + 3 * row) + column
        if tl.load(job.rows + 3 * row + 1) == 0:
            tl.store(job.out + member * job.pitches[OUT] + place, won, held)
        else:
            tl.store(job.spare + member * job.pitches[SPARE] + place, won, held)
        row += 1


@triton.jit
def winnings(
    job: Ends,
    member: tl.tensor,
    board: tl.tensor,
    end: tl.tensor,
    column: tl.tensor,
    held: tl.tensor,
) -> tl.tensor:
    """Of each column at one end, before its weight."""
    width, place = tl.load(job.sizes + WIDTH), tl.arange(0, job.blocks[2])
    reach = faced(job, member, board, end, tl.arange(0, job.blocks[1]))
    order = tl.load(job.order + board * job.blocks[2] + place).to(tl.int32)
    running = tl.cumsum(tl.gather(reach, order, 0), 0)

    amounts = job.amounts + 3 * end
    met, beaten, lost = tl.load(amounts), tl.load(amounts + 1), tl.load(amounts + 2)
    # The very same hand has both cards, and so is taken away twice.
    won = met * tl.gather(reach, tl.load(job.twins + column, held, 0).to(tl.int32), 0)
    # Two bounds of one list at a time: more would not fit in the registers.
    pair, number = tl.arange(0, 2)[None, :], board * 0
    while number < 6:
        bound = number % 2 * 2 + pair
        entry = (number // 2 * width + column[:, None]) * 4 + bound
        places = tl.load(job.bounds + entry, held[:, None], 0).to(tl.int32)
        found = tl.reshape(tl.gather(running, tl.ravel(places), 0), places.shape)
        factor = tl.where(bound == 0, -beaten - met, beaten)
        factor = tl.where(bound < 2, factor, tl.where(bound == 2, -lost, met + lost))
        won += tl.sum(found * tl.where(number < 2, factor, -factor), 1)
        number += 1
    return won


@triton.jit
def listed_winnings(
    job: Ends,
    member: tl.tensor,
    board: tl.tensor,
    end: tl.tensor,
    column: tl.tensor,
    held: tl.tensor,
) -> tl.tensor:
    """`winnings`, from the `outcomes`."""
    hands, width = tl.load(job.sizes + HANDS), tl.load(job.sizes + WIDTH)
    won, first = tl.zeros(column.shape, job.out.dtype.element_ty), hands * 0
    while first < hands:
        hand = first + tl.arange(0, RIVALS)
        reach, inside = (
            faced(job, member, board, end, hand),
            (hand < hands)[:, None] & held[None, :],
        )
        for kind in tl.static_range(3):
            entry = (kind * hands + hand[:, None]) * width + column[None, :]
            counted = tl.load(job.outcomes[0] + entry, inside, 0) * reach[:, None]
            won += tl.sum(counted, 0) * tl.load(job.amounts + 3 * end + kind)
        first += RIVALS
    return won


@triton.jit
def faced(
    job: Ends, member: tl.tensor, board: tl.tensor, end: tl.tensor, hand: tl.tensor
) -> tl.tensor:
    """The reach of these hands of the opponent's at one end, with the deal."""
    sequences, row = job.reach + member * job.pitches[REACH], job.ends + 4 * end
    shares = job.shares + member * job.pitches[SHARES]
    reach = tl.load(shares + hand, hand < tl.load(job.sizes + HANDS), 0)
    if len(job.strategy) > 0:
        reach *= read_row(job, job.strategy[0] + member * job.pitches[REACH], board, row, hand)
        row += 2
    return reach * read_row(job, sequences, board, row, hand)


@triton.jit
def read_row(
    job: Ends, array: tl.tensor, board: tl.tensor, row: tl.tensor, hand: tl.tensor
) -> tl.tensor:
    """One of the opponent's rows, by hand; 0 where the board blocks it."""
    streets, hands = tl.load(job.sizes + STREETS), tl.load(job.sizes + HANDS)
    columns = job.rivals + (board * streets + tl.load(row + 1)) * hands
    column = tl.load(columns + hand, hand < hands, -1)
    return tl.load(array + tl.load(row) + column, column >= 0, 0)


class Row(NamedTuple):
    """A row of a street's table as the sequences that it stands for."""

    street: int  # on which its action was taken, counted from 1; 0 for the empty sequence
    sequence: int  # that of its first column


def holdem(payoff: RankedPayoff | SharePayoff, player: int, buffers: Buffers) -> list[Step]:
    layout, device, (shares, meeting) = payoff.layout, payoff.device, payoff.deal()
    scale, sides = buffers.rows((shares[player] + FLOOR) / meeting), layout.sides(player)
    leads = not isinstance(payoff, SharePayoff) or payoff.division.group.leads  # see shares.py
    own, other = (list(_rows_at_ends(layout, p)) for p in (player, 1 - player))
    before = _rows_before(layout, 1 - player)
    late = {row for street, rows in enumerate(own) for row in rows if row.street <= street}
    # Those rows get a part from each board of a later street, so they are added up afterwards.
    parts = [(street, row) for street, rows in enumerate(own) for row in sorted(late & {*rows})]
    widths = np.array([sides[street].width for street, _ in parts], int)
    places = dict(zip(parts, (widths.cumsum() - widths).tolist(), strict=True))
    spare, reach = buffers.spare(int(widths.sum())), buffers.reaches[1 - player]

    def phase(street: int) -> Phase:
        cards, side = layout.streets[street], sides[street]
        order = sorted(range(len(own[street])), key=own[street].__getitem__)
        rows = sorted({*own[street]})
        firsts = np.searchsorted(
            [rows.index(own[street][end]) for end in order], range(len(rows) + 1)
        )
        starts = [(places.get((street, row), row.sequence), row in late) for row in rows]
        ends = [(*other[street][end][::-1], *before[other[street][end]][::-1]) for end in order]
        stakes = cards.stakes[player]
        showdowns = stakes * [-cards.rakes[player], cards.gains[player], -np.ones_like(stakes)]
        amounts = np.vstack([cards.winnings[player][:, None] * [1, 0, 0], showdowns.T])[order]

        boards, hands = side.representatives
        listed = street == 0 and layout.matchups is not None
        outcomes = (
            (_numbers(layout.outcomes(player)[:, hands].swapaxes(1, 2), scale),) if listed else ()
        )
        factors = cards.chances[boards] * side.copies * (street > 0 or leads)
        weights = scale[:, table(hands.astype(int), device)] * _numbers(factors, scale)
        ranked, bounds = layout.ranking(player, street, slice(None))
        earlier = layout.earlier_columns(1 - player, street).astype(int)
        rivals = np.pad(earlier, ((0, 0), (0, 1)), constant_values=-1)
        rivals = np.ascontiguousarray(rivals[:, cards.sides[1 - player].columns].swapaxes(0, 1))
        bounds = bounds[:, :, boards, hands].transpose(0, 2, 1)
        group = -(-len(rows) * len(cards.boards) // TASKS)
        groups, count = -(-len(rows) // group), rivals.shape[-1]
        sizes = len(rows), group, groups, street + 2, count, side.width
        arrays = buffers.out, spare, reach, buffers.rows(shares[1 - player]), weights
        lengths = np.diff(side.starts).max(), count + 1, ranked.shape[1] + 1
        blocks = [max(32, power_of_2(length)) for length in lengths]
        ranked = np.pad(ranked, ((0, 0), (1, blocks[2] - lengths[2])), constant_values=count)
        short = (array.astype(np.int16) for array in (ranked, bounds, layout.twins(player)[hands]))
        indices = np.column_stack([[*starts, (0, 0)], firsts]), np.array(ends), side.starts, rivals
        job = Ends._make(
            (
                settle,
                *arrays,
                tuple(map(pitch_of, arrays)),
                _numbers(amounts, scale),
                outcomes,
                *(table(array, device) for array in (*indices, *short, np.array(sizes))),
                tuple(map(tl.constexpr, blocks)),
                (),
            )
        )
        return Phase(job, [0, len(cards.boards) * groups], warps_for(max(2 * blocks[0], blocks[2])))

    steps: list[Step] = [phase(street) for street, rows in enumerate(own) if rows]
    if parts:
        columns = {street: layout.earlier_columns(player, street) for street, _ in parts}
        targets = [columns[street][row.street] + np.int64(row.sequence) for street, row in parts]
        plan = plan_sums(device, np.concatenate(targets), [spans(widths.cumsum() - widths, widths)])
        steps.append(sums(plan, buffers.out, [spare]))
    return steps


def from_strategy(step: Step, strategy: Tensor) -> Step:
    """`step`, with a row's reach found as the opponent's `strategy` times the reach before it.

    Most rows lead to no further decision. Their reach is then never written, nor read again.
    """
    if isinstance(step, Phase) and isinstance(step.job, Ends):
        return step._replace(job=step.job._replace(strategy=(strategy,)))
    return step


def _rows_before(layout: RankedLayout, player: int) -> dict[Row, Row]:
    before = {Row(0, 0): Row(0, 0)}
    for street, side in enumerate(layout.sides(player)):
        rows = [*map(Row._make, layout.rows(player, street).tolist())]
        parents = np.split(side.parents, side.blocks[:, 2].cumsum())
        earlier = (
            k for own, n in zip(parents, side.blocks[:, 1], strict=False) for k in [*own] * n
        )
        before |= zip(rows[len(side.entries) :], (rows[k] for k in earlier), strict=True)
    return before


def _rows_at_ends(layout: RankedLayout, player: int) -> Iterator[list[Row]]:
    """For each street, the player's row at each fold and then each showdown."""
    for street, side in enumerate(layout.sides(player)):
        yield [*map(Row._make, layout.rows(player, street)[side.terminals].tolist())]


def _numbers(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array)).to(like.dtype).to(like.device)
