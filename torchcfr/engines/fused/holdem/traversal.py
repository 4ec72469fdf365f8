"""A hold'em layout, arranged as the kernels read it."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from torchcfr._util.kernels.routines import aligned
from torchcfr._util.kernels.simd import vector_bytes
from torchcfr.engines.fused.holdem.hands import Hands, sorted_hands
from torchcfr.engines.fused.holdem.steps import Plan, parts_of, plan
from torchcfr.engines.fused.holdem.tables import DECK, PlayerTree, Work
from torchcfr.games.holdem.layout import Layout

WIDEST = 16  # numbers in a vector, in any precision

_known: WeakKeyDictionary[Layout, dict[np.dtype, "Traversal"]] = WeakKeyDictionary()


def traversal_of(layout: Layout, dtype: np.dtype) -> "Traversal":
    """It is made once, and lasts as long as the layout."""
    if dtype not in (known := _known.setdefault(layout, {})):
        known[dtype] = Traversal(layout, dtype, next(iter(known.values()), None))
    return known[dtype]


class Traversal:
    def __init__(self, layout: Layout, dtype: np.dtype, other: "Traversal | None") -> None:
        """One of the same layout in an `other` precision spares it some work."""
        self._dtype, self.width = dtype, vector_bytes() // dtype.itemsize
        sides = [side for street in layout.streets for side in street.sides]
        widest = max(int(np.diff(side.starts).max()) for side in sides)
        # An odd number of vectors, so that the rows spread over the sets of the cache.
        self._pitch = (-(-widest // self.width) | 1) * self.width
        self._absent = widest + -widest % WIDEST
        entering = [len(side.entries) for side in layout.sides(0)[1:]]
        self._lines = [0, *(count + -count % self.width for count in entering)]
        # [streets + 1] each street's first row. The players' rows lie in two tables of this shape.
        heights = [max(side.height for side in street.sides) for street in layout.streets]
        self._rows = np.cumsum([0, *map(max, heights, self._lines)]) * self._pitch
        self._hands: list[Hands] = (
            other._hands if other else [sorted_hands(layout, p, self._absent) for p in (0, 1)]
        )
        self.trees = tuple(tuple(self._tree(layout, player)) for player in (0, 1))
        self._parts: list[np.ndarray] = other._parts if other else parts_of(layout)
        self._plans: dict[int, Plan] = {}  # by the number of threads
        self.boards, self.parts = sum(len(s.boards) for s in layout.streets), len(self._parts)
        self._summed = sum(self._lines[1:2]) * self._pitch

    def work(self, inputs: int) -> Work:
        """The last row of a table takes the ends and the lines that only fill a group."""
        table, lanes = self._rows[-1] + self._pitch, 2 * self.width
        entering, leaving = (sum(self._lines[first:]) * self._pitch for first in (0, 2))
        sweep = self._pitch, (self._absent + 1) * lanes, self._pitch * lanes, DECK * lanes
        tables = (2, table), (inputs, table), (2, entering), (inputs, leaving)
        return Work(*(self._zeros(*shape) for shape in tables), *map(self._zeros, sweep))

    def sums(self, threads: int, inputs: int) -> np.ndarray:
        return self._zeros(self._plan(threads).sums, inputs, self._summed)

    def steps(self, thread: int, threads: int) -> np.ndarray:
        return self._plan(threads).steps[thread]

    def _zeros(self, *shape: int) -> np.ndarray:
        return aligned(math.prod(shape), self._dtype).reshape(shape)

    def _plan(self, threads: int) -> Plan:
        if threads not in self._plans:
            self._plans[threads] = plan(self._parts, threads, self._summed // self.width)
        return self._plans[threads]

    def _tree(self, layout: Layout, player: int) -> PlayerTree:
        pitch, rows, sides = self._pitch, self._rows, layout.sides(player)
        streets = np.zeros((len(sides) + 1, 5), np.int64)
        decisions: list[np.ndarray] = []
        line, end = 0, 0
        entries = np.full(sum(self._lines), rows[-1])
        counts = [len(kind) for side in sides for kind in (side.folds, side.showdowns)]
        # A sweep may read a vector past the last end.
        ends = np.full(sum(n + -n % self.width for n in counts) + self.width, rows[-1])
        amounts = np.zeros(len(ends), self._dtype)
        rakes = np.zeros(len(ends) if len(layout.streets[-1].rakes) else 0, self._dtype)
        for level, (street, side) in enumerate(zip(layout.streets, sides, strict=True)):
            marks = [sum(map(len, decisions)), line]
            for kind, won in (side.folds, street.winnings[player]), (side.showdowns, street.stakes):
                marks.append(end)
                ends[end:][: len(kind)] = rows[level] + kind * pitch
                amounts[end:][: len(kind)] = won
                end += len(kind) + -len(kind) % self.width
            rakes[marks[-1] :][: len(street.rakes)] = street.rakes
            streets[level] = *marks, rows[level]
            if level:
                entries[line:][: len(side.entries)] = rows[level - 1] + side.entries * pitch
            line += self._lines[level]

            before, first, count = side.decisions.T
            exits = [after.entries for after in sides[level + 1 :][:1]]
            leading = np.sort(np.concatenate([before, *exits, [side.height]]))
            onward = leading[np.searchsorted(leading, first)] - first
            spans = rows[level] + before * pitch, rows[level] + first * pitch
            stride = np.full_like(count, side.width)
            pitches = np.full_like(count, pitch)
            decisions.append(np.stack([*spans, count, side.offsets, stride, onward, pitches], 1))
        streets[-1] = sum(map(len, decisions)), line, end, end, rows[-1]

        boards, hands, copies, parents = self._hands[player]
        chances = np.concatenate([street.chances for street in layout.streets], dtype=self._dtype)
        parents = np.concatenate([parents, np.zeros(self.width, np.int16)]) * np.int16(self.width)
        betting = streets, np.concatenate(decisions), entries, ends, amounts, rakes
        cards = boards, hands, copies, chances, parents
        return PlayerTree(*betting, *cards, pitch)
