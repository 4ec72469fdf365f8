"""A game of cards arranged as the kernel reads it, and what each thread does in a pass.

Threads take the parts of `games/public/shares.py`. Each holds only a few of their sums at a time.
"""

import math
from collections.abc import Iterator
from itertools import count, pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from torchcfr._util.kernels.routines import aligned
from torchcfr._util.kernels.simd import vector_bytes
from torchcfr.core.tree import spans
from torchcfr.engines.fused.holdem.kernels import DOWN, MEET, POOL, SUM, UP, PlayerTree, Work
from torchcfr.games.public.shares import Division, Span, halves, part_edges
from torchcfr.games.public.showdown import RankedLayout
from torchcfr.games.public.showdown_kernels import (
    COLUMN,
    FIELDS,
    NUMBER,
    by_strength,
    pays_on,
    pooled_outcomes,
)

WIDEST = 16  # numbers in a vector, in any precision
CHUNK = 8192  # hands that are sorted at a time, so that the temporaries stay small
FINISH = np.array([[UP, 0, 0, 0, 0]])  # the last step of a pass, on the first board

_known: WeakKeyDictionary[RankedLayout, dict[np.dtype, "Traversal"]] = WeakKeyDictionary()


class Hands(NamedTuple):
    """One player's fields of a `PlayerTree`, for any precision and width of vector."""

    boards: np.ndarray
    hands: np.ndarray
    copies: np.ndarray
    parents: np.ndarray  # [columns] the column on the board before


class Plan(NamedTuple):
    steps: list[np.ndarray]  # [steps, 5] for each thread
    sums: int  # how many they use
    totals: list[int]  # the sums that are left at the end. That of all parts is the first


def traversal_of(layout: RankedLayout, dtype: np.dtype, division: Division | None) -> "Traversal":
    """It is made once, and lasts as long as the layout, which may be a share of a `division`."""
    if dtype not in (known := _known.setdefault(layout, {})):
        known[dtype] = Traversal(layout, dtype, division, next(iter(known.values()), None))
    return known[dtype]


class Traversal:
    def __init__(
        self,
        layout: RankedLayout,
        dtype: np.dtype,
        division: Division | None,
        other: "Traversal | None",
    ) -> None:
        """One of the same layout in an `other` precision spares it some work."""
        self._dtype, self.width = dtype, vector_bytes() // dtype.itemsize
        sides = [side for street in layout.streets for side in street.sides]
        widest = max(int(np.diff(side.starts).max()) for side in sides)
        # An odd number of vectors, so that the rows spread over the sets of the cache.
        self._pitch = (-(-widest // self.width) | 1) * self.width
        self._absent, self._blockers = widest + -widest % WIDEST, len(layout.deck.holds)
        entering = [len(side.entries) for side in layout.sides(0)[1:]]
        self._lines = [0, *(count + -count % self.width for count in entering)]
        # [streets + 1] each street's first row. The players' rows lie in two tables of this shape.
        heights = [max(side.height for side in street.sides) for street in layout.streets]
        self._rows = np.cumsum([0, *map(max, heights, self._lines)]) * self._pitch
        self._hands: list[Hands] = (
            other._hands if other else [sorted_hands(layout, p, self._absent) for p in (0, 1)]
        )
        self.trees = tuple(tuple(self._tree(layout, player)) for player in (0, 1))
        edges, self._subtrees = part_edges(layout), None
        if division:
            first, last = division.spans[rank := division.group.rank]
            edges = division.edges[first : last + 1] - division.edges[first]
            self._subtrees = [(low - first, high - first) for low, high in division.subtrees[rank]]
        self._parts: list[np.ndarray] = other._parts if other else parts_of(layout, edges)
        # [boards] 0 for the first, and otherwise 1 + the board of the second street that it follows
        deals = [np.arange(len(street.boards)) + k for k, street in enumerate(layout.streets[:2])]
        for street in layout.streets[2:]:
            deals.append(deals[-1][street.parents])
        self.deals = np.concatenate(deals)
        self._roots = [(sum(entering[:1]), side.width) for side in layout.streets[0].sides]
        self._plans: dict[int, Plan] = {}  # by the number of threads
        self.boards, self.parts = sum(len(s.boards) for s in layout.streets), len(self._parts)
        self._summed = sum(self._lines[1:2]) * self._pitch

    def work(self, inputs: int, room: int = 0) -> Work:
        """A table's last row takes the ends and lines that only fill a group. `room` follows it."""
        table, lanes = self._rows[-1] + self._pitch + room, 4 * self.width
        entering, leaving = (sum(self._lines[first:]) * self._pitch for first in (0, 2))
        sweep = self._pitch, (self._absent + 1) * lanes, self._pitch * lanes, self._blockers * lanes
        tables = (2, table), (inputs, table), (2, entering), (inputs, leaving)
        return Work(*(self._zeros(*shape) for shape in tables), *map(self._zeros, sweep))

    def sums(self, threads: int, inputs: int) -> np.ndarray:
        return self._zeros(self._plan(threads).sums, inputs, self._summed)

    def steps(self, thread: int, threads: int) -> np.ndarray:
        return self._plan(threads).steps[thread]

    def add_up(self, sums: np.ndarray, threads: int, player: int, division: Division) -> None:
        """Before the `FINISH` of a share's pass: put all processes' total in the first sum."""
        lines, columns = map(np.arange, self._roots[player])
        group, lane = np.divmod(lines[:, None], self.width)
        places = (group * self._pitch + columns) * self.width + lane
        own = sums[totals := self._plan(threads).totals][..., places]
        sums[totals] = 0
        sums[0][..., places] = division.add_up(own)

    def _zeros(self, *shape: int) -> np.ndarray:
        return aligned(math.prod(shape), self._dtype).reshape(shape)

    def _plan(self, threads: int) -> Plan:
        if threads not in self._plans:
            vectors = self._summed // self.width
            self._plans[threads] = plan(self._parts, threads, vectors, self._subtrees)
        return self._plans[threads]

    def _tree(self, layout: RankedLayout, player: int) -> PlayerTree:
        pitch, rows, sides = self._pitch, self._rows, layout.sides(player)
        streets = np.zeros((len(sides) + 1, 6), np.int64)
        decisions: list[np.ndarray] = []
        line, end = 0, 0
        entries = np.full(sum(self._lines), rows[-1])
        paid = [pays_on(street, player) for street in layout.streets]
        counts = [own.shape[1] + -own.shape[1] % self.width for own in paid]
        # A sweep may read a vector past the last end.
        ends = np.full(sum(counts) + self.width, rows[-1])
        pays = np.zeros((3, len(ends)), self._dtype)
        for level, (street, side) in enumerate(zip(layout.streets, sides, strict=True)):
            own = np.concatenate([folds := street.folds(player), street.showdowns(player)])
            ends[end:][: len(own)] = rows[level] + own * pitch
            pays[:, end : end + len(own)] = paid[level]
            starts = sum(map(len, decisions)), line, end, end + len(folds), rows[level]
            end += counts[level]
            if level:
                entries[line:][: len(side.entries)] = rows[level - 1] + side.entries * pitch

            before, first, count = side.parents, side.first_rows, side.row_counts
            exits = [after.entries for after in sides[level + 1 :][:1]]
            leading = np.sort(np.concatenate([before, *exits, [side.height]]))
            streets[level] = (
                *starts,
                line + 1 + leading[leading < len(side.entries)].max(initial=-1),
            )
            line += self._lines[level]
            onward = leading[np.searchsorted(leading, first)] - first
            spans = rows[level] + before * pitch, rows[level] + first * pitch
            stride, pitches = np.full_like(count, side.width), np.full_like(count, pitch)
            offsets = layout.offsets[player][level]
            decisions.append(np.stack([*spans, count, offsets, stride, onward, pitches], 1))
        streets[-1] = sum(map(len, decisions)), line, end, end, rows[-1], line

        boards, hands, copies, parents = self._hands[player]
        chances = np.concatenate([street.chances for street in layout.streets], dtype=self._dtype)
        parents = np.concatenate([parents, np.zeros(self.width, np.int16)]) * np.int16(self.width)
        outcomes = np.ascontiguousarray(pooled_outcomes(layout, player), self._dtype)
        betting = streets, np.concatenate(decisions), entries, ends, pays, outcomes
        cards = boards, hands, copies, chances, parents
        return PlayerTree(*betting, *cards, pitch, layout.zero_sum)


def sorted_hands(layout: RankedLayout, player: int, absent: int) -> Hands:
    """`absent` is the twin of a hand that the opponent cannot have."""
    sides = layout.sides(player)
    counts = [(np.diff(side.starts), (side.columns < side.width).sum(1)) for side in sides]
    sizes = np.vstack([(0, 0), *map(np.column_stack, counts)])
    starts, (widths, held) = sizes.cumsum(0), sizes[1:].T
    in_street = np.concatenate([*(side.starts[:-1] for side in sides), [0]])
    width, count = starts[-1]
    # Where no symmetry is left, each hand represents its column. The other boards' representatives
    # are listed after all hands.
    apart = count + np.append(0, (widths * (widths < held)).cumsum())
    firsts = np.where(np.append(widths < held, True), apart, starts[:, 1])
    hands = np.empty((apart[-1], FIELDS), np.int16)
    copies, parents = np.empty(width, np.int8), np.empty(width, np.int16)
    done, step = 0, max(1, CHUNK // len(layout.hands[player]))
    for level, side in enumerate(sides):
        for first in range(0, len(side.columns), step):
            last = min(first + step, len(side.columns))
            columns, rows = map(slice, starts[done + first], starts[done + last])
            leads = spans(*(array[done + first : done + last] for array in (firsts, widths)))
            found = _sorted(layout, player, level, slice(first, last), absent)
            hands[rows], hands[leads], copies[columns], parents[columns] = found
        done += len(side.columns)
    return Hands(np.column_stack([in_street, starts, firsts]), hands, copies, parents)


def _sorted(
    layout: RankedLayout, player: int, level: int, some: slice, absent: int
) -> tuple[np.ndarray, ...]:
    """The hands, representatives, copies and parents on `some` boards of one street."""
    street, side = layout.streets[level], layout.sides(player)[level]
    boards, hands = by_strength(layout, player, level, some, absent)
    numbers = hands[:, NUMBER].astype(np.int64)
    columns = hands[:, COLUMN] + side.starts[boards] - side.starts[some.start]
    copies = np.bincount(columns)
    firsts = np.full(len(copies), numbers.max(initial=0))  # each column's first hand
    np.minimum.at(firsts, columns, numbers)
    leads, parents = firsts[columns] == numbers, np.zeros(len(copies), np.int16)
    if level:
        before, above = layout.sides(player)[level - 1], street.parents[boards[leads]]
        parents[columns[leads]] = before.columns[above, numbers[leads]] - before.starts[above]
    return hands, hands[leads], copies[columns[leads]], parents


def parts_of(layout: RankedLayout, edges: np.ndarray) -> list[np.ndarray]:
    """[steps, 5] for each part, down to each of its boards and up again."""
    streets = layout.streets
    firsts = np.cumsum([0, *(len(street.boards) for street in streets)]).tolist()

    def visit(street: int, board: int) -> Iterator[tuple[int, ...]]:
        yield DOWN, street, firsts[street] + board, 0, 0
        if street + 1 < len(streets):
            boards = streets[street + 1].after(slice(board, board + 1))
            for below in range(boards.start, boards.stop):
                yield from visit(street + 1, below)
        yield UP, street, firsts[street] + board, 0, 0

    groups = (range(*ends) for ends in pairwise(edges.tolist()))
    return [np.array([step for board in group for step in visit(1, board)]) for group in groups]


def plan(parts: list[np.ndarray], threads: int, vectors: int, subtrees: list[Span] | None) -> Plan:
    """Every thread finds the first board's reach, takes some parts, and pools a share of the
    `vectors` in the threads' sums. The first one ends, unless they only sum a share's `subtrees`.
    """
    sizes = np.array([len(part) for part in parts])
    takers = ((sizes.cumsum() - sizes / 2) * threads // max(1, sizes.sum())).astype(int).tolist()
    taken: list[list[np.ndarray]] = [[] for _ in range(threads)]
    spare: list[list[int]] = [[] for _ in range(threads)]  # the sums that each has emptied
    numbers, shared = count(), []

    def total(first: int, last: int) -> int:
        """Plan the sum of these parts, and return its number."""
        thread = takers[first]
        if last == first + 1:
            taken[thread].append(steps := parts[first].copy())
            steps[:, SUM] = number = spare[thread].pop() if spare[thread] else next(numbers)
            return number
        left, right = (total(*half) for half in halves(first, last))
        if thread == takers[last - 1]:
            taken[thread].append(np.array([[POOL, 0, vectors, left, right]]))
            spare[thread].append(right)
        else:
            shared.append((left, right))
        return left

    def steps(thread: int) -> np.ndarray:
        meet = [(MEET, 0, 0, 0, 0)] * (threads > 1)
        share = vectors * thread // threads, vectors * (thread + 1) // threads
        pools = [(POOL, *share, *pair) for pair in shared]
        end = [FINISH] * (thread == 0 and not subtrees)
        return np.vstack([*meet, (DOWN, 0, 0, 0, 0), *taken[thread], *meet, *pools, *meet, *end])

    totals = [total(*span) for span in subtrees or [(0, len(parts))] if parts]
    return Plan([*map(steps, range(threads))], next(numbers), totals)
