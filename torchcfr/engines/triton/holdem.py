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
from torchcfr.games.public.showdown import RankedLayout

TASKS = 1024  # that a street is cut into if it has few boards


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
    amounts: Any  # [ends, 2] for each hand that is beaten, and for each that is met
    rows: Any  # [rows + 1, 3] where it starts, in `spare` if the next is 1, and its first end
    ends: Any  # [ends, 2] where the opponent's row starts, and its street's place in `rivals`
    starts: Any  # [boards + 1] the first column of each
    rivals: Any  # [boards, streets + 1, G] each hand's column, or −1 if the board blocks it
    order: Any  # [boards, 3 G] the lists, end to end
    bounds: (
        Any  # [3, W, 4] in a column's lists: the start, the first equal, the first better, the end
    )
    twins: Any  # [W] the opponent's hand of the same cards, or G
    sizes: Any  # the rows, those of a task, the tasks on a board, streets + 1, G and W
    blocks: Any  # the lengths of those over the columns, the opponent's hands and the lists


@triton.jit
def settle(job: Ends, member: tl.tensor, task: tl.tensor, _: tl.tensor) -> None:
    rows, group, groups = tl.load(job.sizes), tl.load(job.sizes + 1), tl.load(job.sizes + 2)
    board, row = task // groups, task % groups * group
    last = tl.minimum(row + group, rows)
    column = tl.load(job.starts + board) + tl.arange(0, job.blocks[0])
    held = column < tl.load(job.starts + board + 1)
    while row < last:
        won = tl.zeros(column.shape, job.out.dtype.element_ty)
        end, final = tl.load(job.rows + 3 * row + 2), tl.load(job.rows + 3 * row + 5)
        while end < final:
            won += winnings(job, member, board, end, column, held)
            end += 1
        won *= tl.load(job.weights + member * job.pitches[4] + column, held, 0)
        place, spared = tl.load(job.rows + 3 * row) + column, tl.load(job.rows + 3 * row + 1)
        tl.store(job.out + member * job.pitches[0] + place, won, held & (spared == 0))
        tl.store(job.spare + member * job.pitches[1] + place, won, held & (spared != 0))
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
    streets, hands, width = tl.load(job.sizes + 3), tl.load(job.sizes + 4), tl.load(job.sizes + 5)
    hand, place = tl.arange(0, job.blocks[1]), tl.arange(0, job.blocks[2])
    columns = job.rivals + (board * streets + tl.load(job.ends + 2 * end + 1)) * hands
    rival = tl.load(columns + hand, hand < hands, -1)
    sequences = job.reach + member * job.pitches[2] + tl.load(job.ends + 2 * end)
    reach = tl.load(sequences + rival, rival >= 0, 0)
    reach *= tl.load(job.shares + member * job.pitches[3] + hand, hand < hands, 0)
    # The lists start at place 1, so that a running sum is that of the places before. Hand G has 0.
    listed = (place > 0) & (place <= 3 * hands)
    order = tl.where(listed, tl.load(job.order + board * 3 * hands + place - 1, listed, 0), hands)
    running = tl.cumsum(tl.gather(reach, order, 0), 0)

    beaten, met = tl.load(job.amounts + 2 * end), tl.load(job.amounts + 2 * end + 1)
    # The very same hand has both cards, and so is taken away twice.
    won = met * tl.gather(reach, tl.load(job.twins + column, held, 0).to(tl.int32), 0)
    bound = tl.arange(0, 4)[None, :]
    factor = tl.where(bound == 0, -beaten - met, tl.where(bound == 3, met - beaten, beaten))
    number = board * 0
    while number < 3:
        places = tl.load(
            job.bounds + (number * width + column[:, None]) * 4 + bound, held[:, None], 0
        )
        found = tl.gather(running, tl.ravel(places.to(tl.int32)), 0)
        won += tl.sum(tl.reshape(found, places.shape) * factor, 1) * tl.where(number == 0, 1, -1)
        number += 1
    return won


class Row(NamedTuple):
    """A row of a street's table as the sequences that it stands for."""

    street: int  # on which its action was taken, counted from 1; 0 for the empty sequence
    sequence: int  # that of its first column


def holdem(payoff: RankedPayoff, player: int, buffers: Buffers) -> list[Step]:
    layout, device, (shares, meeting) = payoff.layout, payoff.device, payoff.deal()
    scale, sides = buffers.rows((shares[player] + FLOOR) / meeting), layout.sides(player)
    own, faced = (list(_rows_at_ends(layout, p)) for p in (player, 1 - player))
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
        ends = [(faced[street][end].sequence, faced[street][end].street) for end in order]
        stakes = cards.stakes[player]
        showdowns = np.column_stack([stakes, -stakes * cards.rakes[player]])
        amounts = np.vstack([cards.winnings[player][:, None] * [0, 1], showdowns])[order]

        boards, hands = side.representatives
        factors = cards.chances[boards] * side.copies
        weights = scale[:, table(hands.astype(int), device)] * _numbers(factors, scale)
        ranked, bounds = layout.ranking(player, street, slice(None))
        earlier = layout.earlier_columns(1 - player, street).astype(int)
        rivals = np.pad(earlier, ((0, 0), (0, 1)), constant_values=-1)
        rivals = np.ascontiguousarray(rivals[:, cards.sides[1 - player].columns].swapaxes(0, 1))
        bounds = bounds[:, :, boards, hands].transpose(0, 2, 1)
        short = (array.astype(np.int16) for array in (ranked, bounds, layout.twins(player)[hands]))
        group = -(-len(rows) * len(cards.boards) // TASKS)
        groups, count = -(-len(rows) // group), rivals.shape[-1]
        sizes = len(rows), group, groups, street + 2, count, side.width
        arrays = buffers.out, spare, reach, buffers.rows(shares[1 - player]), weights
        blocks = np.diff(side.starts).max(), count + 1, 3 * count + 1
        indices = np.column_stack([[*starts, (0, 0)], firsts]), np.array(ends), side.starts, rivals
        job = Ends._make(
            (
                settle,
                *arrays,
                tuple(map(pitch_of, arrays)),
                _numbers(amounts, scale),
                *(table(array, device) for array in (*indices, *short, np.array(sizes))),
                tuple(tl.constexpr(max(32, power_of_2(length))) for length in blocks),
            )
        )
        longest = max(4 * job.blocks[0].value, job.blocks[2].value)
        return Phase(job, [0, len(cards.boards) * groups], warps_for(longest))

    steps: list[Step] = [phase(street) for street, rows in enumerate(own) if rows]
    if parts:
        columns = {street: layout.earlier_columns(player, street) for street, _ in parts}
        targets = [columns[street][row.street] + np.int64(row.sequence) for street, row in parts]
        plan = plan_sums(device, np.concatenate(targets), [spans(widths.cumsum() - widths, widths)])
        steps.append(sums(plan, buffers.out, [spare]))
    return steps


def _rows_at_ends(layout: RankedLayout, player: int) -> Iterator[list[Row]]:
    """For each street, the player's row at each fold and then each showdown."""
    for street, side in enumerate(layout.sides(player)):
        yield [*map(Row._make, layout.rows(player, street)[side.terminals].tolist())]


def _numbers(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array)).to(like.dtype).to(like.device)
