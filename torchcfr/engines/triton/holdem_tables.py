"""The tables of `holdem.py`, which hold no ranges, and are kept with a game's layout.

A row gets what it wins at each street's ends in that street's columns. So a row of an earlier
street first stands in a *spare* array, from which it is passed up a street at a time.
"""

from collections.abc import Iterator
from functools import partial
from itertools import groupby, pairwise
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.core.tree import ranks_within, spans
from torchcfr.engines.triton.launch import power_of_2, table
from torchcfr.engines.triton.products import Room
from torchcfr.games.public.showdown import RankedLayout

LANES = 1 << 21  # of all members' tasks, up to which a street with few boards is cut finer
COLUMNS = tl.constexpr(1280)  # the most that a task takes, for lack of registers
LISTED_COLUMNS = 64  # and where the outcomes are listed
# After so many hands the lists skip a place, or lists of one length might start in one memory bank.
SKIP = 61
BOARDS = 512  # that are ranked at a time
COLUMN_BYTES = 90  # about what the tables have for each column

# The lengths of an entry of `Tables.tasks`, `steps` and `ends` and of `Passage.rows`, and those of
# their fields that are read by themselves.
TASK, STEP, END, PASSING = map(tl.constexpr, (8, 6, 3, 4))
MEETS, FIRST_END = map(tl.constexpr, (4, 5))  # of a step
IS_SPARE, IS_LAST = map(tl.constexpr, (1, 2))  # of an end
HAS_ENDS, PARTS = map(tl.constexpr, (2, 3))  # of a passing row, which begins as an end does
# A column's `Tables.places` are these bounds of each of three lists, and then its twin.
LIST_START, EQUAL, BETTER, LIST_END, BOUNDS = map(tl.constexpr, range(5))
TWIN = tl.constexpr(12)


class Tables(NamedTuple):
    """Of some streets. A row's start is moved back by the columns of those before its own."""

    # [tasks, TASK] the bounds of its steps, its first column and their number; its board and
    # street, and the opponent's first column there and their number
    tasks: Any
    # [steps + 1, STEP] the start and the street of the opponent's row, and of the row before it;
    # whether any of its ends pays for the hands that are met; and the first of those ends
    steps: Any
    # [ends, END] the start of the player's row, whether it is spare, and whether it is its last end
    ends: Any
    earlier: Any  # [streets + 1, V] what each of the opponent's columns was on each street
    widths: Any  # W and V
    # [boards, a block] the opponent's columns on the board, in the lists end to end. They start at
    # place 1, so that a running sum is that of the places before. The rest is a lane whose reach
    # is 0. In 32 bits a thread gets four of them, whose sums it stores without a bank conflict.
    lists: Any
    # [TWIN + 1, W] for each of a column's three lists, the start, the first equal hand, the first
    # better and the end; and its twin, the opponent's column of the same cards
    places: Any


class Streets(NamedTuple):
    """Those that are settled together."""

    tables: Tables
    blocks: list[int]  # the lengths of those over the columns, the opponent's and the lists
    hands: Tensor  # [W] a hand of each column
    rivals: Tensor  # [V] and of each of the opponent's
    chances: Tensor  # [W] of its board, times its hands
    amounts: Tensor  # [ends, 3] for each hand that is met, each that is beaten and each that wins
    outcomes: tuple[Tensor, ...]  # none, or [3, V, W] how much those count, where they are listed


class Passage(NamedTuple):
    """From one street to the street before, which has U columns."""

    # [rows, PASSING] its start there, whether it is spare there, whether it has ends there, and its
    # start in the spare array here
    rows: Tensor
    children: Tensor  # [most, U] the columns below each, and then −1
    sizes: Tensor  # the rows, `most` and U
    shape: tuple[int, int]  # of a block of the `children`
    tasks: int


class Plan(NamedTuple):
    streets: list[Streets]
    passages: list[Passage]  # from the last street
    spare: int  # the array's length


class Row(NamedTuple):
    """A row of a street's table as the sequences that it stands for."""

    street: int  # on which its action was taken, counted from 1; 0 for the empty sequence
    sequence: int  # that of its first column


_PLANS: WeakKeyDictionary[RankedLayout, dict[int, tuple[Any, Plan]]] = WeakKeyDictionary()


def plan_of(
    layout: RankedLayout, player: int, device: torch.device, members: int, leads: bool
) -> Plan:
    """Unless it `leads`, a share wins nothing on the first street. The `members` change no sum."""
    latest, key = _PLANS.setdefault(layout, {}), (device, members, leads)
    if player not in latest or latest[player][0] != key:
        latest[player] = key, _Planner(layout, player, *key).plan()
    return latest[player][1]


def room_for_cards(layout: RankedLayout) -> Room:
    """A member has a weight and a share in each column, and a spare row for each that enters."""
    sides = [*layout.sides(0), *layout.sides(1)]
    own = sum(side.width * (2 + len(side.entries)) for side in sides)
    return Room(COLUMN_BYTES * sum(side.width for side in sides), own=own)


class _Planner:
    def __init__(
        self, layout: RankedLayout, player: int, device: torch.device, members: int, leads: bool
    ) -> None:
        self.layout, self.player, self.device, self.leads = layout, player, device, leads
        self.lanes = LANES // members
        self.sides, self.facing = layout.sides(player), layout.sides(1 - player)
        self.own, self.other = (list(_rows_at_ends(layout, p)) for p in (player, 1 - player))
        self.spare: dict[tuple[int, Row], int] = {}  # the starts, by street and row
        self.size = 0
        for street, side in enumerate(self.sides):
            for row in sorted({row for rows in self.own[street:] for row in rows}):
                if row.street <= street:
                    self.spare[street, row], self.size = self.size, self.size + side.width

    def plan(self) -> Plan:
        ending = [street for street, rows in enumerate(self.own) if rows]
        streets = [self.streets([*some], listed) for listed, some in groupby(ending, self.listed)]
        entered = sorted({street for street, _ in self.spare}, reverse=True)
        return Plan(streets, [*map(self.passage, entered)], self.size)

    def listed(self, street: int) -> bool:
        return street == 0 and self.layout.matchups is not None

    def start(self, street: int, row: Row) -> tuple[int, bool]:
        return self.spare.get((street, row), row.sequence), (street, row) in self.spare

    def streets(self, streets: list[int], listed: bool) -> Streets:
        layout, player, device = self.layout, self.player, self.device
        sides, facing = ([own[k] for k in streets] for own in (self.sides, self.facing))
        most = LISTED_COLUMNS if listed else COLUMNS.value
        widest = min(most, max(np.diff(side.starts).max() for side in sides))
        live = max(s.width if listed else (s.columns < s.width).sum(1).max() for s in facing)
        live += live // SKIP + 1
        blocks = [max(64, power_of_2(n)) for n in (widest, live, 3 * live)]
        if not listed:
            blocks[0] = max(blocks[0], min(256, blocks[1] // 4))  # a column for each thread
        *indices, amounts = self.schedule(streets, most, max(1, self.lanes // max(blocks[:2])))

        earlier = [layout.earlier_columns(1 - player, street) for street in streets]
        indices.append(
            np.hstack([np.pad(own, ((0, len(earlier[-1]) - len(own)), (0, 0))) for own in earlier])
        )
        hands = [np.hstack([side.representatives[1] for side in own]) for own in (sides, facing)]
        tables = [table(array, device) for array in (*indices, np.array([*map(len, hands)]))]
        if listed:
            tables += [table(np.zeros(0, np.int16), device)] * 2
        else:
            parts = (part for street in streets for part in self.lists(street, *blocks[1:]))
            lists, places = zip(*parts, strict=True)
            tables += [torch.vstack(lists), torch.hstack(places)]
        chances = [
            layout.streets[k].chances[side.representatives[0]] * side.copies * (k > 0 or self.leads)
            for k, side in zip(streets, sides, strict=True)
        ]
        return Streets(
            Tables._make(tables),
            blocks,
            table(hands[0], device),
            table(hands[1], device),
            torch.tensor(np.hstack(chances), device=device),
            torch.tensor(amounts, device=device),
            (self.outcomes().to(device),) if listed else (),
        )

    def schedule(self, streets: list[int], most: int, wanted: int) -> tuple[np.ndarray, ...]:
        """The `tasks`, `steps`, `ends` and `amounts`, for about `wanted` tasks a street."""
        tasks, amounts, steps, ends = [], [], list[tuple](), list[tuple]()
        before = _rows_before(self.layout, 1 - self.player)
        board = column = rival = 0  # those of the streets so far
        for street in streets:
            side, facing, own = self.sides[street], self.facing[street], self.own[street]
            pieces = -(-np.diff(side.starts) // most)  # of each board
            boards = np.arange(len(pieces)).repeat(pieces)
            firsts = side.starts[boards] + spans(pieces * 0, pieces) * most
            counts = np.minimum(most, side.starts[boards + 1] - firsts)
            where = firsts + column, counts, boards + board, np.full_like(boards, street + 1)
            among = facing.starts[boards] + rival, np.diff(facing.starts)[boards]

            order, paid = sorted(range(len(own)), key=own.__getitem__), self.amounts(street)
            rows = [[*same] for _, same in groupby(order, own.__getitem__)]
            lasts, size = {row[-1] for row in rows}, -(-len(rows) * len(boards) // wanted)
            bounds = [len(steps)]
            for first in range(0, len(rows), size):
                group = [end for row in rows[first : first + size] for end in row]
                # A fold and a call are neighbours, and so share the step of the bet that they face.
                for faced, same in groupby(group, self.other[street].__getitem__):
                    some, read = [*same], (faced, before[faced])
                    starts = [(r.sequence - rival * (r.street > street), r.street) for r in read]
                    steps.append((*starts[0], *starts[1], paid[some, 0].any(), len(ends)))
                    for end in some:
                        start, spare = self.start(street, own[end])
                        ends.append((start - column, spare, end in lasts))
                bounds.append(len(steps))
            groups, columns = np.array([*pairwise(bounds)]), np.column_stack([*where, *among])
            both = np.tile(groups, (len(columns), 1)), columns.repeat(len(groups), 0)
            tasks.append(np.hstack(both))
            amounts.append(paid[order])
            board, column, rival = board + len(pieces), column + side.width, rival + facing.width
        steps.append((0, 0, 0, 0, 0, len(ends)))
        # The last street's tasks are the longest, and go first.
        return np.vstack(tasks[::-1]), np.array(steps), np.array(ends), np.vstack(amounts)

    def amounts(self, street: int) -> np.ndarray:
        cards, player = self.layout.streets[street], self.player
        stakes = cards.stakes[player]
        showdowns = stakes * [-cards.rakes[player], cards.gains[player], -np.ones_like(stakes)]
        return np.vstack([cards.winnings[player][:, None] * [1, 0, 0], showdowns.T])

    def lists(self, street: int, lanes: int, length: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The `lists` and `places` of some boards at a time, less the hands that each blocks."""
        side, facing, none = self.sides[street], self.facing[street], lanes - 1
        tensor = partial(torch.tensor, dtype=torch.int64, device=self.device)
        twins = tensor(self.layout.twins(self.player))
        for first in range(0, count := len(side.starts) - 1, BOARDS):
            some = slice(first, min(count, first + BOARDS))
            order, bounds = self.layout.ranking(self.player, street, some, self.device)
            columns = tensor(facing.columns[some])
            columns = (columns - tensor(facing.starts[some, None])).where(
                columns < facing.width, none
            )
            listed = columns.gather(1, order)
            kept = pad((listed != none).cumsum(1), (1, 0))  # before each place of the ranking
            kept += kept // SKIP
            lists = listed.new_full((len(listed), length), none)
            lists.scatter_(1, kept[:, 1:] * (listed != none), listed)

            boards, hands = tensor(
                side.representatives[:, side.starts[first] : side.starts[some.stop]]
            )
            boards -= first
            places = kept[boards, bounds[:, :, boards, hands]].flatten(0, 1)
            same = pad(columns, (0, 1), value=none)[boards, twins[hands]]
            yield lists.int(), torch.vstack([places, same]).short()

    def outcomes(self) -> Tensor:
        listed = self.layout.outcomes(self.player)[:, self.sides[0].representatives[1]]
        pooled = self.facing[0].columns[0] == np.arange(self.facing[0].width)[:, None]
        return torch.tensor(pooled @ listed.swapaxes(1, 2)).contiguous()

    def passage(self, street: int) -> Passage:
        ending = {*self.own[street - 1]} if street else {}
        rows = [
            (*self.start(street - 1, row), row in ending, start)
            for (own, row), start in self.spare.items()
            if own == street
        ]
        parents = self.layout.earlier_columns(self.player, street)[street]
        counts = np.bincount(parents, minlength=self.sides[street - 1].width if street else 1)
        children = np.full((counts.max(), len(counts)), -1, np.int32)
        children[ranks_within(parents), parents] = np.arange(len(parents))
        shape = (64, 16) if len(children) < 2048 else (256, 4)
        arrays = np.array(rows), children, np.array([len(rows), *children.shape])
        tables = (table(array, self.device) for array in arrays)
        return Passage._make((*tables, shape, len(rows) * -(-len(counts) // shape[1])))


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
