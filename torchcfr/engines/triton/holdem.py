"""The product of a game of cards: a task takes some of the player's rows on one board.

The opponent's hands stand in lists by strength, one for each blocker and one of all. Running sums
over those lists give every hand what it beats, and what it meets: that of all, less those of its
two blockers. A task keeps the lists of its board in registers, and goes through the opponent's
rows, a *step* for each. `holdem_tables.py` makes the tables, and `games/public/layout.py` has the
words. Shapes: W of the player's columns and V of the opponent's, one street's after another's.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torchcfr.engines.triton.holdem_tables import (
    BETTER,
    BOUNDS,
    COLUMNS,
    END,
    EQUAL,
    FIRST_END,
    HAS_ENDS,
    IS_LAST,
    IS_SPARE,
    LIST_END,
    LIST_START,
    MEETS,
    PARTS,
    PASSING,
    STEP,
    TASK,
    TWIN,
    Tables,
    plan_of,
)
from torchcfr.engines.triton.launch import REGISTERS, Phase, Step, pitch_of
from torchcfr.engines.triton.products import Buffers
from torchcfr.games.public.ranked import FLOOR, RankedPayoff
from torchcfr.games.public.shares import SharePayoff

RIVALS = tl.constexpr(32)  # the opposing columns of the `outcomes` that are read at a time
# By a number's bytes: registers that let more tasks run at once, and the longest block they hold.
LIGHT = {4: (128, 1024), 8: (168, 512)}


class Rows(NamedTuple):
    """An array [B or 1, n]."""

    array: Any
    pitch: Any


class Ends(NamedTuple):
    """The folds and showdowns of some streets."""

    function: Any
    out: Any  # these five are `Rows`
    spare: Any  # for the rows of earlier streets
    reach: Any  # the opponent's
    shares: Any  # [V] of the opponent's range, for each hand of a column
    weights: Any  # [W] the factor of each column's winnings
    amounts: Any  # the rest of the `Streets`
    outcomes: Any
    tables: Any
    blocks: Any
    strategy: Any  # no array, or see `from_strategy`


class Entering(NamedTuple):
    """The rows that enter a street, on their way to the street before."""

    function: Any
    out: Any
    spare: Any
    rows: Any  # the rest of a `Passage`
    children: Any
    sizes: Any
    shape: Any


@triton.jit
def settle(job: Ends, member: tl.tensor, task: tl.tensor, _: tl.tensor) -> None:
    tables, entry = job.tables, job.tables.tasks + task * TASK
    step, last, first, count = four(entry)
    board, street, rival, rivals = four(entry + 4)
    column, lane = tl.arange(0, job.blocks[0]), tl.arange(0, job.blocks[1])
    held = (column < count) & (column < COLUMNS)
    weights = tl.load(of(job.weights, member) + first + column, held, 0)
    shares = tl.load(of(job.shares, member) + rival + lane, lane < rivals, 0)
    if len(job.outcomes) == 0:
        lists = open_lists(tables, board, first, count, job.blocks)

    won = tl.zeros_like(weights)
    factors = faced(job, member, step, street, rival, rivals)
    while step < last:
        fields = tables.steps + step * STEP
        meets, end = tl.load(fields + MEETS), tl.load(fields + FIRST_END)
        reach, final = shares * factors[0] * factors[1], tl.load(fields + (STEP + FIRST_END))
        step += 1
        # The next step's are on their way during this one's sums.
        factors = faced(job, member, tl.minimum(step, last - 1), street, rival, rivals)
        if len(job.outcomes) == 0:
            met, worse, better = ranked(reach, lists, meets)
        else:
            met, worse, better = listed(reach, job.outcomes[0], tables.widths, first + column, held)
        tl.assume(end < final)
        while end < final:
            each, row = job.amounts + 3 * end, own_row(job, member, tables.ends + end * END)
            won += met * tl.load(each) + worse * tl.load(each + 1) + better * tl.load(each + 2)
            done = tl.load(tables.ends + end * END + IS_LAST)
            tl.store(row + first + column, won * weights, held & (column < done * COLUMNS))
            won, end = tl.where(done > 0, 0, won), end + 1


@triton.jit
def faced(
    job: Ends,
    member: tl.tensor,
    step: tl.tensor,
    street: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
) -> tl.tuple:
    """Two factors of the opponent's reach at a step, in `count` columns from the `first`.

    Any load that came after theirs, such as one in a branch, would wait for them to arrive.
    """
    start, own, before, earlier = four(job.tables.steps + step * STEP)
    reach, live = of(job.reach, member), tl.arange(0, job.blocks[1]) < count
    columns = columns_on(job, own, street, first, count)
    if len(job.strategy) > 0:
        parents = columns_on(job, earlier, street, first, count)
        strategy = job.strategy[0] + member * job.reach.pitch + start
        factors = tl.load(strategy + columns, live, 0), tl.load(reach + before + parents, live, 0)
    else:
        factors = (
            tl.load(reach + start + columns, live, 0),
            tl.full(live.shape, 1, reach.dtype.element_ty),
        )
    return factors


@triton.jit
def columns_on(
    job: Ends, own: tl.tensor, street: tl.tensor, first: tl.tensor, count: tl.tensor
) -> tl.tensor:
    """What those columns of the `street` were on a row's `own` street."""
    lane = tl.arange(0, job.blocks[1])
    earlier = job.tables.earlier + (own * tl.load(job.tables.widths + 1) + first)
    return tl.load(earlier + lane, lane < tl.where(own == street, 0, count), first + lane)


@triton.jit
def open_lists(
    tables: Tables, board: tl.tensor, first: tl.tensor, count: tl.tensor, blocks: tl.tuple
) -> tl.tuple:
    """A board's lists, and the bounds and twins of `count` columns from the `first`.

    All have one dimension, since only then does Triton gather through shared memory. Its speed
    limits the product. The compiler drops the gathers that it can tell are unused or the same.
    """
    # Read as a matrix, they get a layout of their own, in which a thread has neighbouring places.
    place = tl.arange(0, 2)[:, None] * (blocks[2] // 2) + tl.arange(0, blocks[2] // 2)
    lists = tl.ravel(tl.load(tables.lists + board * blocks[2] + place))
    places, width = tables.places + first, tl.load(tables.widths)
    entry, column = tl.arange(0, 16 * blocks[0]), tl.arange(0, blocks[0])
    twins = tl.load(places + width * TWIN + column, (column < count) & (column < COLUMNS), 0)
    row, column = entry // blocks[0], entry % blocks[0]
    bounds = tl.load(places + (row * width + column), (row < TWIN) & (column < count), 0)
    bounds = tl.where(column < COLUMNS, bounds, 0)
    # The list of all hands starts and ends at the same places for every column.
    bounds = tl.where(row == LIST_START, tl.load(places), bounds)
    bounds = tl.where(row == LIST_END, tl.load(places + width * LIST_END), bounds)
    return lists, bounds.to(tl.int32), twins.to(tl.int32)


@triton.jit
def ranked(reach: tl.tensor, tables: tl.tuple, meets: tl.tensor) -> tl.tuple:
    """The `reach` that each column meets, that of the worse hands and that of the better ones.

    The first is right only if the step `meets`.
    """
    lists, bounds, twins = tables
    # The very same hand has both blockers, and so is taken away twice.
    same = tl.gather(reach, twins, 0) if meets else tl.zeros(twins.shape, reach.dtype)
    used = tl.arange(0, lists.shape[0]) < 3 * reach.shape[0]
    running = tl.cumsum(tl.where(used, tl.gather(reach, lists, 0), 0), 0)
    found = tl.reshape(tl.gather(running, bounds, 0), (16, twins.shape[0]))
    met = between(found, LIST_START, LIST_END) + same
    return met, between(found, LIST_START, EQUAL), between(found, BETTER, LIST_END)


@triton.jit
def between(found: tl.tensor, lower: tl.constexpr, upper: tl.constexpr) -> tl.tensor:
    """The sum between two bounds of the list of all hands, less those of the blockers' lists."""
    row = tl.arange(0, 16)[:, None]
    found *= tl.where((row < BOUNDS) == (row % BOUNDS == upper), 1, -1)
    counted = (row < TWIN) & ((row % BOUNDS == lower) | (row % BOUNDS == upper))
    return tl.sum(tl.where(counted, found, 0), 0)


@triton.jit
def listed(
    reach: tl.tensor, outcomes: tl.tensor, widths: tl.tensor, column: tl.tensor, held: tl.tensor
) -> tl.tuple:
    """As `ranked`, from the `outcomes`."""
    width, rivals = tl.load(widths), tl.load(widths + 1)
    met = tl.zeros([RIVALS, column.shape[0]], reach.dtype)
    worse, better, first = met, met, rivals * 0
    while first < rivals:
        rival = first + tl.arange(0, RIVALS)
        some, inside = tl.gather(reach, rival, 0)[:, None], (rival < rivals)[:, None] & held
        entry = outcomes + rival[:, None] * width + column
        met += some * tl.load(entry, inside, 0)
        worse += some * tl.load(entry + rivals * width, inside, 0)
        better += some * tl.load(entry + 2 * rivals * width, inside, 0)
        first += RIVALS
    return tl.sum(met, 0), tl.sum(worse, 0), tl.sum(better, 0)


@triton.jit
def pass_up(job: Entering, member: tl.tensor, task: tl.tensor, _: tl.tensor) -> None:
    """For one row, some columns of the street before get the sum of the columns below each."""
    count, most, width = tl.load(job.sizes), tl.load(job.sizes + 1), tl.load(job.sizes + 2)
    entry, child = job.rows + task % count * PASSING, tl.arange(0, job.shape[0])[:, None]
    column = task // count * job.shape[1] + tl.arange(0, job.shape[1])[None, :]
    parts = of(job.spare, member) + tl.load(entry + PARTS)
    row = own_row(job, member, entry) + column
    earned = tl.load(row, column < width * tl.load(entry + HAS_ENDS), 0)
    total, first = tl.zeros(job.shape, parts.dtype.element_ty), most * 0
    while first < most:
        inside = (first + child < most) & (column < width)
        below = tl.load(job.children + (first + child) * width + column, inside, -1)
        total += tl.load(parts + below, below >= 0, 0)
        first += job.shape[0]
    tl.debug_barrier()
    tl.store(row, earned + tl.sum(total, 0, keep_dims=True), column < width)


@triton.jit
def own_row(job: tl.tuple, member: tl.tensor, entry: tl.tensor) -> tl.tensor:
    """Where the player's row starts that an end or a passing row names."""
    array = tl.where(tl.load(entry + IS_SPARE) > 0, of(job.spare, member), of(job.out, member))
    return array + tl.load(entry)


@triton.jit
def of(rows: Rows, member: tl.tensor) -> tl.tensor:
    return rows.array + member * rows.pitch


@triton.jit
def four(entry: tl.tensor) -> tl.tuple:
    return tl.load(entry), tl.load(entry + 1), tl.load(entry + 2), tl.load(entry + 3)


def holdem(payoff: RankedPayoff | SharePayoff, player: int, buffers: Buffers) -> list[Step]:
    def rows(array: Tensor) -> Rows:
        return Rows(array, pitch_of(array))

    shares, meeting = payoff.deal()
    scale, theirs = map(buffers.rows, ((shares[player] + FLOOR) / meeting, shares[1 - player]))
    leads = not isinstance(payoff, SharePayoff) or payoff.division.group.leads  # see shares.py
    plan = plan_of(payoff.layout, player, payoff.device, len(buffers.out), leads)
    targets = rows(buffers.out), rows(buffers.spare(plan.spare))

    steps: list[Step] = []
    for own in plan.streets:
        weights = scale.index_select(1, own.hands) * own.chances.to(scale.dtype)
        arrays = buffers.reaches[1 - player], theirs.index_select(1, own.rivals), weights
        numbers = own.amounts.to(scale.dtype), tuple(t.to(scale.dtype) for t in own.outcomes)
        blocks = tuple(map(tl.constexpr, own.blocks))
        job = Ends._make((settle, *targets, *map(rows, arrays), *numbers, own.tables, blocks, ()))
        # Four hands for each thread. But a single warp would gather by slow shuffles, and with
        # over 8 a thread would have too few registers.
        longest = max(own.blocks[:2])
        warps = 8 if own.outcomes else min(8, max(2, longest // (4 * 32)))
        fewer, fitting = LIGHT[scale.element_size()]
        registers = REGISTERS if own.outcomes or longest > fitting else fewer
        steps.append(Phase(job, [0, len(own.tables.tasks)], warps, registers))
    for *tables, shape, count in plan.passages:
        passage = Entering._make((pass_up, *targets, *tables, tuple(map(tl.constexpr, shape))))
        steps.append(Phase(passage, [0, count], 4))
    return steps


def from_strategy(step: Step, strategy: Tensor) -> Step:
    """`step`, with a row's reach found as the opponent's `strategy` times the reach before it.

    Most rows lead to no further decision. Their reach is then never written, nor read again.
    """
    if isinstance(step, Phase) and isinstance(step.job, Ends):
        return step._replace(job=step.job._replace(strategy=(strategy,)))
    return step
