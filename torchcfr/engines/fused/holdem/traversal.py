"""A game of cards arranged as the kernel reads it, and what each thread does in a pass.

Threads take the parts of `games/public/shares.py`. Each holds only a few of their sums at a time.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate, count, pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from torchcfr._util.kernels.routines import aligned
from torchcfr._util.kernels.simd import vector_bytes
from torchcfr.engines.fused.holdem import kernels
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
# Hands are sorted so many at a time, or in so many chunks, so that the temporaries stay small.
CHUNK, MOST_CHUNKS = 2048, 64
FINISH = np.array([[UP, 0, 0, 0, 0]])  # the last step of a pass, on the first board

_known: WeakKeyDictionary[RankedLayout, tuple["Cards", dict[np.dtype, "Traversal"]]]
_known = WeakKeyDictionary()


class Hands(NamedTuple):
    """One player's fields of a `PlayerTree`, for any precision and width of vector."""

    boards: np.ndarray
    hands: np.ndarray
    copies: np.ndarray
    parents: np.ndarray  # [columns + WIDEST] the column on the board before


class Plan(NamedTuple):
    steps: list[np.ndarray]  # [steps, 5] for each thread
    sums: int  # how many they use
    totals: list[int]  # the sums that are left at the end. That of all parts is the first


def traversal_of(layout: RankedLayout, dtype: np.dtype, division: Division | None) -> "Traversal":
    """It is made once, and lasts as long as the layout, which may be a share of a `division`."""
    if layout not in _known:
        _known[layout] = Cards(layout, division), {}
    cards, known = _known[layout]
    if dtype not in known:
        known[dtype] = Traversal(layout, cards, dtype)
    return known[dtype]


class Cards:
    """The boards and the hands on them, which are the same in every precision."""

    def __init__(self, layout: RankedLayout, division: Division | None) -> None:
        sides = [side for street in layout.streets for side in street.sides]
        self.widest = max(int(side.widths.max()) for side in sides)
        self.absent = self.widest + -self.widest % WIDEST  # a column of zeros
        self.hands = [sorted_hands(layout, player, self.absent) for player in (0, 1)]
        self.chances = np.concatenate([street.chances for street in layout.streets])
        edges, self.subtrees = part_edges(layout), None
        if division:
            first, last = division.spans[rank := division.group.rank]
            edges = division.edges[first : last + 1] - division.edges[first]
            self.subtrees = [(low - first, high - first) for low, high in division.subtrees[rank]]
        self.parts = parts_of(layout, edges)
        # A board's deal is 0 for the first, and otherwise 1 + the second street's that it follows.
        deals = [np.arange(k, k + len(own.boards)) for k, own in enumerate(layout.streets[:2])]
        for street in layout.streets[2:]:
            deals.append(deals[-1][street.parents])
        self.deals = (2 * np.concatenate(deals)[:, None] + (0, 1)).ravel()  # [boards × players]


class Traversal:
    def __init__(self, layout: RankedLayout, cards: Cards, dtype: np.dtype) -> None:
        self._cards, self._dtype, self.width = cards, dtype, vector_bytes() // dtype.itemsize
        self.deals, self.boards, self.parts = cards.deals, len(cards.chances), len(cards.parts)
        # An odd number of vectors, so that the rows spread over the sets of the cache.
        self._pitch = (-(-cards.widest // self.width) | 1) * self.width
        entering = [len(side.entries) for side in layout.sides(0)[1:]]
        self._lines = [0, *(count + -count % self.width for count in entering)]
        # [streets + 1] each street's first row. Both players' rows are numbered so.
        heights = [max(side.height for side in street.sides) for street in layout.streets]
        self._rows = [self._pitch * n for n in accumulate([0, *map(max, heights, self._lines)])]
        self.trees = tuple(tuple(self._tree(layout, player)) for player in (0, 1))
        self._roots = [(sum(entering[:1]), side.width) for side in layout.streets[0].sides]
        self._summed, self._blockers = sum(self._lines[1:2]) * self._pitch, len(layout.deck.holds)
        self._plans: dict[int, Plan] = {}  # by the number of threads

    def work(self, inputs: int, room: int = 0) -> Work:
        """A table's last row takes the ends and lines that only fill a group.

        The `room` for a border comes after it.
        """
        pitch, lanes = self._pitch, 4 * self.width
        table, faced = self._rows[-1] + pitch + room, (self._cards.absent + 1) * lanes
        entering, leaving = sum(self._lines) * pitch, sum(self._lines[2:]) * pitch
        shapes: list[tuple[int, ...]] = [(2 if room else 1, table), (inputs, table)]
        shapes += [(2, entering), (inputs, leaving)]
        shapes += [(pitch,), (faced,), (pitch * lanes,), (self._blockers * lanes,)]
        return Work(*self._zeros(*shapes))

    def sums(self, threads: int, inputs: int) -> np.ndarray:
        return self._zeros((self._plan(threads).sums, inputs, self._summed))[0]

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

    def _zeros(self, *shapes: tuple[int, ...]) -> list[np.ndarray]:
        """Tables in one block of memory. Each is aligned if those before it are whole vectors."""
        ends = [0, *accumulate(map(math.prod, shapes))]
        block = aligned(ends[-1], self._dtype)
        return [block[ends[k] : ends[k + 1]].reshape(shape) for k, shape in enumerate(shapes)]

    def _plan(self, threads: int) -> Plan:
        if threads not in self._plans:
            vectors = self._summed // self.width
            self._plans[threads] = plan(self._cards.parts, threads, vectors, self._cards.subtrees)
        return self._plans[threads]

    def _tree(self, layout: RankedLayout, player: int) -> PlayerTree:
        pitch, width, tops, sides = self._pitch, self.width, self._rows, layout.sides(player)
        streets: list[tuple[int, ...]] = []
        decisions: list[tuple[int, ...]] = []
        entries: list[int] = []
        ends: list[int] = []

        def in_groups(top: int, rows: np.ndarray) -> list[int]:
            """Where these rows start. The table's last row fills the last group."""
            return [top + row * pitch for row in rows.tolist()] + tops[-1:] * (-len(rows) % width)

        for level, (street, side) in enumerate(zip(layout.streets, sides, strict=True)):
            top, parents, lines = tops[level], side.parents.tolist(), len(side.entries)
            exits = sides[level + 1].entries.tolist() if level + 1 < len(sides) else []
            leading = sorted([-1, *parents, *exits, side.height])  # the rows that lead on
            last = leading[bisect_left(leading, lines) - 1]
            showdowns = street.showdowns(player)
            starts = len(decisions), len(entries), len(ends), len(ends) + len(showdowns)
            streets.append((*starts, top, len(entries) + last + 1))
            entries += in_groups(tops[level - 1], side.entries) if level else []
            ends += in_groups(top, np.append(showdowns, street.folds(player)))
            first, offsets = lines, layout.offsets[player][level].tolist()
            for before, actions, at in zip(parents, side.row_counts.tolist(), offsets, strict=True):
                onward = leading[bisect_left(leading, first)] - first
                rows = top + before * pitch, top + first * pitch
                decisions.append((*rows, actions, at, side.width, onward, pitch))
                first += actions
        streets.append((len(decisions), len(entries), len(ends), len(ends), tops[-1], len(entries)))
        ends += tops[-1:] * width  # a sweep may read a vector past the last end
        pays = np.zeros((3, len(ends)), self._dtype)
        for street, row in zip(layout.streets, streets, strict=False):
            own, folds = pays_on(street, player), street.num_folds
            pays[:, row[kernels.SHOWDOWN] : row[kernels.FOLD]] = own[:, folds:]
            pays[:, row[kernels.FOLD] :][:, :folds] = own[:, :folds]
        boards, hands, copies, columns = self._cards.hands[player]
        return PlayerTree(
            streets=np.array(streets),
            decisions=np.array(decisions, np.int64).reshape(-1, kernels.PITCH + 1),
            entries=np.array(entries, np.int64),
            ends=np.array(ends),
            pays=pays,
            outcomes=np.ascontiguousarray(pooled_outcomes(layout, player), self._dtype),
            boards=boards,
            hands=hands,
            copies=copies,
            chances=self._cards.chances.astype(self._dtype),
            parents=columns * width,
            pitch=pitch,
            zero_sum=layout.zero_sum,
        )


def sorted_hands(layout: RankedLayout, player: int, absent: int) -> Hands:
    """The player's hands by strength, board after board. `absent` is as in `by_strength`."""
    sides = layout.sides(player)
    widths = np.concatenate([side.widths for side in sides])
    held = np.concatenate([(side.columns < side.width).sum(1) for side in sides])
    boards = np.zeros((len(held) + 1, 4), np.int64)
    in_street, in_all, firsts, representatives = boards.T
    in_street[:-1] = np.concatenate([side.starts[:-1] for side in sides])
    in_all[1:], firsts[1:] = widths.cumsum(), held.cumsum()
    # Where no symmetry is left, each hand represents its column. The other boards' representatives
    # are listed after all hands.
    apart = widths * (widths < held)
    ends = firsts[-1] + apart.cumsum()
    representatives[:-1] = np.where(apart, ends - apart, firsts[:-1])

    hands = np.empty((ends[-1], FIELDS), np.int16)
    copies, parents = np.ones(in_all[-1], np.int8), np.zeros(in_all[-1] + WIDEST, np.int16)
    done = 0
    for level, side in enumerate(sides):
        step = max(1, CHUNK // len(layout.hands[player]), len(side.columns) // MOST_CHUNKS)
        for first in range(0, len(side.columns), step):
            last = min(first + step, len(side.columns))
            on, own = by_strength(layout, player, level, slice(first, last), absent)
            hands[firsts[done + first] : firsts[done + last]] = own
            some = slice(in_all[done + first], in_all[done + last])
            columns = side.starts[on] - side.starts[first] + own[:, COLUMN]  # among `some`
            if level:
                before, above = sides[level - 1], layout.streets[level].parents[on]
                found = before.columns[above, own[:, NUMBER]] - before.starts[above]
                parents[some][columns] = found
            if len(own) > len(copies[some]):  # a column's first hand represents it
                least = np.full(len(copies[some]), len(layout.hands[player]), np.int16)
                np.minimum.at(least, columns, own[:, NUMBER])
                leads = least[columns] == own[:, NUMBER]
                copies[some] = np.bincount(columns)[columns[leads]]
                listed, end = own[leads & (apart[done + on] > 0)], ends[done + last - 1]
                hands[end - len(listed) : end] = listed
        done += len(side.columns)
    return Hands(boards, hands, copies, parents)


def parts_of(layout: RankedLayout, edges: np.ndarray) -> list[np.ndarray]:
    """[steps, 5] for each part, down to each of its boards and up again."""
    streets = layout.streets
    firsts = [0, *accumulate(len(street.boards) for street in streets)]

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
    ends = [0, *accumulate(map(len, parts))]
    takers = [(start + end) * threads // (2 * ends[-1]) for start, end in pairwise(ends)]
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
        end = FINISH.tolist() * (thread == 0 and not subtrees)
        before, after = [*meet, (DOWN, 0, 0, 0, 0)], [*meet, *pools, *meet, *end]
        return np.concatenate([before, *taken[thread], np.array(after, int).reshape(-1, 5)])

    totals = [total(*span) for span in subtrees or [(0, len(parts))] if parts]
    return Plan([*map(steps, range(threads))], next(numbers), totals)
