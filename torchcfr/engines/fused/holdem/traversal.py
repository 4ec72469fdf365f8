"""A hold'em layout, arranged as the kernels read it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.fused.base import aligned
from torchcfr.engines.fused.holdem.ends import DECK, NUMBER, PlayerTree, Work
from torchcfr.engines.fused.holdem.kernels import DOWN, MEET, UP
from torchcfr.games.holdem.layout import Layout

# The most threads that can share one spot.
PARTS = 16


class Traversal:
    def __init__(
        self, layout: Layout, treeplexes: Sequence[Treeplex], dtype: Any, width: int
    ) -> None:
        self._layout, self._dtype, self._width, self.lanes = layout, dtype, width, 2 * width
        sides = [side for street in layout.streets for side in street.sides]
        widest = max(int(np.diff(side.starts).max()) for side in sides)
        # An odd number of vectors, so that the rows spread over the sets of the cache.
        self.pitch = (-(-widest // width) | 1) * width
        # [streets + 1] each street's first row. The players' rows lie in two tables of this shape.
        heights = [max(side.height for side in street.sides) for street in layout.streets]
        self._rows = np.cumsum([0, *heights]) * self.pitch
        self._firsts = np.cumsum([0, *(len(street.boards) for street in layout.streets)])
        self.boards = int(self._firsts[-1])
        self.trees = tuple(tuple(self._tree(player, treeplexes[player])) for player in (0, 1))
        self._steps, self._cuts = self._order()
        self.parts = len(self._cuts) - 1

    def work(self) -> Work:
        """The last row of a table takes the ends that only fill a group."""
        table, lanes = self._rows[-1] + self.pitch, (self.pitch + 1) * self.lanes
        sizes = 2 * table, table, lanes, lanes, DECK * self.lanes
        reach, *others = (aligned(size, self._dtype) for size in sizes)
        return Work(reach.reshape(2, -1), *others)

    def sums(self) -> np.ndarray:
        size = sum(len(side.entries) for side in self._layout.sides(0)[1:2]) * self.pitch
        return aligned(self.parts * size, self._dtype).reshape(self.parts, size)

    def steps(self, thread: int, threads: int) -> np.ndarray:
        """Every thread finds the first board's reach and takes some parts. The first one ends."""
        if threads == 1:
            return self._steps
        start, end = (self._cuts[self.parts * k // threads] for k in (thread, thread + 1))
        steps, meet = self._steps, np.array([[MEET, 0, 0, 0]])
        ending = [meet, steps[-1:]] if thread == 0 else [meet]
        return np.concatenate([meet, steps[:1], steps[start:end], *ending])

    def _order(self) -> tuple[np.ndarray, list[int]]:
        """The steps of a pass, and where each part starts and the last one ends."""
        streets = self._layout.streets

        def visit(street: int, board: int, part: int) -> Iterator[tuple[int, ...]]:
            yield DOWN, street, self._firsts[street] + board, part
            if street + 1 < len(streets):
                boards = streets[street + 1].after(slice(board, board + 1))
                for below in range(boards.start, boards.stop):
                    yield from visit(street + 1, below, part)
            yield UP, street, self._firsts[street] + board, part

        steps, cuts = [(DOWN, 0, 0, 0)], [1]
        if len(streets) > 1:
            loads = np.bincount(streets[-1].parents) if streets[2:] else streets[1].parents + 1
            parts = (loads.cumsum() - loads / 2) * PARTS // loads.sum()
            for part, label in enumerate(np.unique(parts)):
                for board in np.flatnonzero(parts == label).tolist():
                    steps += visit(1, board, part)  # type: ignore[arg-type]
                cuts.append(len(steps))
        return np.array([*steps, (UP, 0, 0, 0)]), cuts

    def _tree(self, player: int, treeplex: Treeplex) -> PlayerTree:
        locks = treeplex.locks
        layout, pitch, rows = self._layout, self.pitch, self._rows
        fields: dict[str, list[np.ndarray]] = {name: [] for name in PlayerTree._fields[:-2]}

        def add(**parts: Any) -> None:
            for name, part in parts.items():
                fields[name].append(np.asarray(part))

        def total(name: str) -> int:
            return sum(map(len, fields[name]))

        raked = len(layout.streets[-1].rakes) > 0
        for level, street in enumerate(layout.streets):
            side = street.sides[player]
            marks = [total("decisions"), total("entries"), total("ends")]
            won = street.winnings[player], street.stakes
            for ends, amounts in zip((side.folds, side.showdowns), won, strict=True):
                spare = (0, -len(ends) % self.lanes)
                add(ends=np.pad(rows[level] + ends * pitch, spare, constant_values=rows[-1]))
                add(amounts=np.pad(amounts, spare).astype(self._dtype))
            rakes = np.zeros(total("ends") - marks[-1] if raked else 0, self._dtype)
            rakes[len(rakes) - len(fields["ends"][-1]) :][: len(street.rakes)] = street.rakes
            add(rakes=rakes)
            add(streets=[[*marks, total("ends") - len(fields["ends"][-1]), rows[level]]])
            before, first, count = side.decisions.T
            spans = rows[level] + np.stack([before, first, first + count], 1) * pitch
            add(decisions=np.column_stack([spans, side.offsets, np.full_like(count, side.width)]))
            exits = [
                row for after in layout.sides(player)[level + 1 :][:1] for row in after.entries
            ]
            add(leads_on=np.isin(np.arange(np.diff(rows)[level] // pitch), [*before, *exits]))
            add(entries=rows[level - 1] + side.entries * pitch)

            hands, boards, columns = self._hands(player, level)
            held_on, held_by = side.holders.T
            leads = held_by[columns] == hands[:, NUMBER]
            counts = np.searchsorted(boards, np.arange(len(street.boards)))
            starts = side.starts[:-1]
            add(boards=np.stack([starts, starts + total("holders"), counts + total("hands")], 1))
            chances = street.chances[boards[leads]] * np.bincount(columns)[columns[leads]]
            add(hands=hands, holders=hands[leads], chances=chances.astype(self._dtype))
            parents = np.zeros(side.width, np.int64)
            if level:
                above = layout.sides(player)[level - 1].starts[street.parents[held_on]]
                parents = layout.parent_columns(player, level) - above
            add(parents=parents.astype(np.int16))
        add(streets=[[total("decisions"), total("entries"), total("ends"), 0, rows[-1]]])
        add(boards=[[0, total("holders"), total("hands")]], parents=np.zeros(self._width, np.int16))
        add(locks=np.zeros(0, self._dtype) if locks is None else locks.astype(self._dtype))
        arrays: Any = (np.ascontiguousarray(np.concatenate(parts)) for parts in fields.values())
        tree = PlayerTree._make([*arrays, pitch, float(treeplex.tremble)])
        return tree._replace(holders=tree.hands) if len(tree.holders) == len(tree.hands) else tree

    def _hands(self, player: int, level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`PlayerTree.hands` for one street, and the board and the column of each."""
        layout = self._layout
        side, other = (layout.streets[level].sides[p] for p in (player, 1 - player))
        # Hands with the same sum of cards share none, so a sweep seldom waits for a card's sum.
        keys = side.strengths.astype(np.int32) * DECK + layout.holes[player].sum(1) % DECK
        order = keys.argsort(axis=1, kind="stable")
        boards, ranks = np.nonzero(np.take_along_axis(side.columns, order, 1) < side.width)
        numbers = order[boards, ranks]
        columns, twins = side.columns[boards, numbers], layout.twins(player)[numbers]
        held = twins < other.columns.shape[1]
        twins = np.where(
            held, other.columns[boards, twins * held] - other.starts[boards], self.pitch
        )
        cards, strengths = layout.holes[player][numbers].T, side.strengths[boards, numbers]
        table = columns - side.starts[boards], *cards, strengths, twins, numbers
        return np.stack(table, axis=1, dtype=np.int16), boards, columns
