"""A game of cards divided at its first deal, among threads or processes.

The *trunk* is the betting before that deal. Its boards are cut into fixed *parts*, whose values are
added in a fixed binary tree, so no result depends on who works on which. A process's *share* is the
trunk and some neighbouring parts, as a game of its own. Shapes are those of `layout.py`.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NoReturn, Self, cast

import numpy as np
from torch import Tensor

from torchcfr._util.distributed import Group
from torchcfr.core.game import Game
from torchcfr.core.labels import Labels
from torchcfr.core.locks import LockList, Locks
from torchcfr.core.payoffs.base import Payoff, Reaches
from torchcfr.core.stored import Order
from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError
from torchcfr.games.public.layout import Layout
from torchcfr.games.public.ranked import RankedPayoff
from torchcfr.games.public.showdown import RankedLayout

PART_SEQUENCES = 16_000  # a part of fewer sequences is not worth a sum of its own
LEAST_PARTS = 4

Span = tuple[int, int]  # the first of some parts, and the one after the last


def part_edges(layout: Layout) -> np.ndarray:
    """[parts + 1] each part's first board of the second street."""
    if len(layout.streets) == 1:
        return np.zeros(1, np.int64)
    loads: np.ndarray = np.ones(len(layout.streets[-1].parents))  # the final boards below each
    for street in layout.streets[:1:-1]:
        loads = np.bincount(street.parents, loads)
    most = max(LEAST_PARTS, sum(layout.shape) // PART_SEQUENCES)
    # A power of two divides evenly among the usual numbers of threads.
    labels = (loads.cumsum() - loads / 2) * 2 ** (most.bit_length() - 1) // loads.sum()
    return np.append(np.unique(labels, return_index=True)[1], len(labels))


def halves(first: int, last: int) -> tuple[Span, Span]:
    """The two spans of parts whose sums are added for this one's."""
    return (first, (first + last) // 2), ((first + last) // 2, last)


@dataclass(frozen=True, eq=False)
class Division:
    """Which process has which parts of a layout. Each has about as many sequences to sweep."""

    whole: RankedLayout
    group: Group

    @cached_property
    def edges(self) -> np.ndarray:
        return part_edges(self.whole)

    @cached_property
    def spans(self) -> list[Span]:
        """Each process's parts, cut so that the largest share is as small as it can be."""
        before = np.zeros_like(edges := self.edges)  # the sequences before each part
        for level, street in enumerate(self.whole.streets[1:], 1):
            edges = np.searchsorted(street.parents, edges) if level > 1 else edges
            before += sum(side.starts[edges] * side.row_counts.sum() for side in street.sides)
        parts, size = len(before) - 1, self.group.size

        def cuts(most: int) -> list[int]:
            found = [0]
            for later in reversed(range(size)):  # each later process is left a part
                end = int(before.searchsorted(before[found[-1]] + most, "right")) - 1
                found.append(min(end, parts - later))
            return found

        least = bisect_left(range(before[-1]), parts, key=lambda most: cuts(most)[-1])
        return [*pairwise(cuts(least))]

    @cached_property
    def deals(self) -> list[slice]:
        """Each process's boards of the second street."""
        return [slice(*self.edges[list(span)].tolist()) for span in self.spans]

    @cached_property
    def layout(self) -> RankedLayout:
        """The layout of this process's share."""
        return self.whole.part(self.deals[self.group.rank])

    @cached_property
    def subtrees(self) -> list[list[Span]]:
        """For each process, the largest subtrees of the sum over parts that it has all parts of."""

        def within(own: Span, first: int, last: int) -> Iterator[Span]:
            if own[0] <= first and last <= own[1]:
                yield first, last
            elif own[0] < last and first < own[1]:
                for half in halves(first, last):
                    yield from within(own, *half)

        return [[*within(own, 0, len(self.edges) - 1)] for own in self.spans]

    def add_up(self, sums: np.ndarray) -> np.ndarray:
        """[...] the sum over all parts, given the `sums` [n, ...] of this process's `subtrees`."""
        gathered = self._gathered(sums, [*map(len, self.subtrees)])
        known = dict(zip((span for own in self.subtrees for span in own), gathered, strict=True))

        def total(span: Span) -> np.ndarray:
            return known[span] if span in known else np.add(*map(total, halves(*span)))

        return total((0, len(self.edges) - 1))

    def by_deal(self, values: np.ndarray) -> np.ndarray:
        """[B, ...] for the whole second street, given the `values` of this process's boards."""
        return self._gathered(values, [own.stop - own.start for own in self.deals])

    def runs(self, player: int, order: Order, trunk: bool = True) -> np.ndarray:
        """[n, 3] where runs of sequences start in the whole and in the share, and their lengths.

        order: that of the whole's sequences, as slices. Without the `trunk`, no two shares overlap.
        """
        boards, found = self.whole.below(self.deals[self.group.rank]), [np.array([[0, 0, 1]])]
        for level, side in enumerate(self.whole.sides(player)):
            first, end = side.starts[[boards[level].start, boards[level].stop]].tolist()
            rows = spans(np.zeros_like(side.row_counts), side.row_counts)
            there, here = (
                own.offsets[player][level].repeat(side.row_counts)
                for own in (self.whole, self.layout)
            )
            columns = there + rows * side.width + first, here + rows * (end - first)
            found.append(np.column_stack([*columns, np.full_like(rows, end - first)]))
        runs, sequences = np.vstack(found[0 if trunk else 2 :]), range(self.whole.shape[player])
        pieces = [sequences[cast(slice, piece)] for piece in order]
        starts, lengths = np.array([(piece.start, len(piece)) for piece in pieces]).T
        ranked = starts.argsort()
        piece = ranked[np.searchsorted(starts[ranked], runs[:, 0], side="right") - 1]
        runs[:, 0] += (lengths.cumsum() - lengths - starts)[piece]
        return runs

    def _gathered(self, own: np.ndarray, lengths: list[int]) -> np.ndarray:
        """Every process's array, end to end. `lengths` has the length of each."""
        padded = np.zeros((max(lengths), *own.shape[1:]), own.dtype)
        padded[: len(own)] = own
        found = zip(self.group.stack(padded), lengths, strict=True)
        return np.concatenate([rows[:length] for rows, length in found])


def cut_out(whole: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """[..., n] the numbers of `whole` [..., S] that are in a share's `runs`."""
    pieces = runs[runs[:, 1].argsort()].tolist()
    return np.concatenate([whole[..., first : first + length] for first, _, length in pieces], -1)


def _cut_locks(whole: Locks, runs: np.ndarray) -> Locks:
    """A share's locks. An empty list stays a list, since all shares must have the same program."""
    if isinstance(whole, np.ndarray):
        return cut_out(whole, runs)
    there, here, lengths = runs[runs[:, 1].argsort()].T
    run, places, shares = whole.within(there, lengths)
    return LockList(int(lengths.sum()), here[run] + places, shares)


def refuse_in_share(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "This solve is spread over several processes, and this one has only its share. Call "
        "solution.save(path) in all of them, and read the strategy with Solution.load(path)."
    )


class ShareLabels(Labels):
    """A share has no names: only the whole game's infosets can be looked up."""

    name = actions = find = refuse_in_share

    def matches(self, other: Labels, count: int) -> bool:
        return isinstance(other, ShareLabels)


@dataclass(frozen=True, eq=False)
class ShareTreeplex(Treeplex):
    # As in the whole game. It chooses the update's program, and every process must run the same
    # one, so that all round the trunk's numbers alike.
    partly_locked: bool = False


@dataclass(frozen=True, eq=False)
class SharePayoff(Payoff):
    """What the boards traversal reads of a `RankedPayoff`, for a share. It has no products."""

    whole: RankedPayoff
    division: Division

    @property
    def layout(self) -> RankedLayout:
        return self.division.layout

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return self.layout.shape

    @property
    def zero_sum(self) -> bool:  # type: ignore[override]
        return self.whole.zero_sum

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self.whole.parameters

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, whole=self.whole.map(function))

    def deal(self) -> tuple[list[Tensor], Tensor]:
        return self.whole.deal()

    def shares_and_scales(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return self.whole.shares_and_scales()

    def term_size(self) -> float:
        return self.whole.term_size()

    def matches(self, other: Payoff, sources: object, rounding: float) -> bool:
        """Any two shares match, since their whole games have been compared before."""
        return isinstance(other, SharePayoff)

    def utility(self, player: int, reaches: Reaches) -> NoReturn:
        refuse_in_share()


@dataclass(frozen=True, eq=False, repr=False)
class Share(Game):
    """One process's share of a game of cards."""

    smaller = "compress=true, more machines or a smaller game"

    payoff: SharePayoff
    origin: Game = field(kw_only=True)

    @classmethod
    def of(cls, game: Game, division: Division) -> Self:
        def treeplex(player: int) -> Treeplex:
            whole, own = game.treeplexes[player], division.layout.treeplex(player)
            if (locks := whole.locked) is not None:
                locks = _cut_locks(locks, division.runs(player, [slice(None)]))
            return ShareTreeplex(
                own.blocks,
                own.find_parents,
                locked=locks,
                device=whole.device,
                tremble=whole.tremble,
                partly_locked=whole.partly_locked,
            )

        assert isinstance(game.payoff, RankedPayoff)
        parts = tuple(map(treeplex, game.players)), SharePayoff(game.payoff, division)
        labels = ShareLabels(), ShareLabels()
        return cls(game.name, *parts, labels, constant_sum=game.constant_sum, origin=game)

    @property
    def undivided(self) -> Game:
        return self.origin

    def counterfactual_reach(self, player: int, reaches: Reaches) -> NoReturn:
        raise InputError(
            "An update that reads counterfactual_reach cannot be spread over processes by boards. "
            "Use another, such as auto or dcfr, or one process."
        )
