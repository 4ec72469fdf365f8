"""A small game packed into the blocks and the tables that `registers.py` describes."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.payoffs import SparsePayoff
from torchcfr.core.tree import ranks_within, spans
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.triton.launch import power_of_2, table
from torchcfr.engines.triton.products import Terms, terms_of
from torchcfr.engines.triton.registers import Side, Sum, add_up

SLOTS = 4096  # in a block that is gathered from, which passes through shared memory
TERMS = 2**14  # in a block that is gathered
WARPS = 16  # of a program, at most
REACH = "counterfactual_reach"

Key = tuple[int, str, bool]  # of a block: its player, its name, and whether it is wide


class Cut(NamedTuple):
    """Of some terms into pieces. See `Sum`."""

    room: int
    length: int
    rounds: int


class Layout:
    """Where one player's sequences lie in a block. It is `paid` if a term has the empty one."""

    def __init__(self, treeplex: Treeplex, paid: bool) -> None:
        depths, counts, widths = treeplex.blocks.astype(np.int64).T
        self.actions, self.passes = counts.repeat(widths), int(depths.max(initial=0))
        self.height = power_of_2(counts.max(initial=1))
        self.width = power_of_2(len(self.actions) + (paid or self.passes > 0))
        self.size = self.height * self.width
        lane = np.arange(len(self.actions)).repeat(self.actions)
        action = spans(0 * self.actions, self.actions)
        sequence = treeplex.first_sequences[lane] + action * widths.repeat(widths)[lane]
        self.slots = np.full(treeplex.num_sequences, self.width - 1)  # [S]
        self.slots[sequence] = action * self.width + lane
        self.parents = self.slots[treeplex.find_parents()]
        self.heads, family = np.unique(self.parents[treeplex.num_roots :], return_inverse=True)
        rank = ranks_within(family)
        shape = power_of_2(len(self.heads) + 1), power_of_2(rank.max(initial=0) + 1)
        self.children = np.full(shape, self.width - 1, np.uint16)
        self.children[family, rank] = np.arange(treeplex.num_roots, len(self.actions))

    def tables(self, device: torch.device) -> Side:
        sequences, families = np.zeros(self.size, int), np.full(self.size, len(self.heads))
        sequences[self.slots] = np.arange(len(self.slots))
        families[self.heads] = np.arange(len(self.heads))
        rows = (np.pad(own, (0, self.width - len(own))) for own in (self.actions, self.parents))
        tables = (table(own, device) for own in (sequences, *rows, families, self.children))
        shape = map(tl.constexpr, (self.height, self.width, *self.children.shape))
        return Side._make((*tables, len(self.slots), self.passes, *shape))


class Packing:
    """With the matrices of `CounterfactualReach`, it has sums for that too."""

    def __init__(
        self, game: Game, batch: tuple[int, ...], reaches: Sequence[SparsePayoff] | None = None
    ) -> None:
        self.game, self.batch = game, batch
        self._terms = terms = dict([*_earnings(game), *_reaches(game, reaches or ())])
        used = [(p, own.targets) for (p, _, _), own in terms.items()]
        used += [factor for own in terms.values() for factor in own.factors.items()]
        paid = {p for p, sequences in used if not sequences.all()}
        self.layouts = [Layout(treeplex, p in paid) for p, treeplex in enumerate(game.treeplexes)]
        self._cuts = cuts = {key: _cut(own, self._size(key)) for key, own in terms.items()}
        slots = max(own.size for own in self.layouts)
        self.terms = max(  # in the largest block that is gathered
            *(own.children.size for own in self.layouts),
            *(
                max(own.room * own.length, own.rounds * self._size(key))
                for key, own in cuts.items()
            ),
        )
        self.fits = (
            self.terms <= TERMS and max(slots, *(own.room for own in cuts.values())) <= SLOTS
        )
        self.warps = min(WARPS, max(1, slots // 128, self.terms // 1024))  # 4 and 32 for a thread

    @cached_property
    def sides(self) -> tuple[Side, ...]:
        return tuple(own.tables(self.game.device) for own in self.layouts)

    @cached_property
    def sums(self) -> dict[Key, Sum]:
        """The steps, with no block for their results, and players in the place of their factors."""
        return {key: self._sum(key, own) for key, own in self._terms.items()}

    @cached_property
    def shared(self) -> dict[tuple[int, str], Tensor]:
        """[S] each player's inputs that all members have in common."""
        game, found = self.game, {}
        for p, own in enumerate(game.treeplexes):
            if own.tremble:
                shape = (own.num_sequences,)
                found[p, "tremble"] = torch.full(
                    shape, own.tremble, dtype=game.dtype, device=game.device
                )
            if own.lock_tensor is not None:
                found[p, "lock"] = own.lock_tensor
        return found

    def _size(self, key: Key) -> int:
        player, _, wide = key
        return self.layouts[player].size if wide else self.layouts[player].width

    def _sum(self, key: Key, terms: Terms) -> Sum:
        cut, size, device = self._cuts[key], self._size(key), self.game.device
        turn, within = np.divmod(ranks_within(terms.targets), cut.length)
        places = turn * size + self.layouts[key[0]].slots[terms.targets]
        places, piece = np.unique(places, return_inverse=True)
        count, term = len(places), piece * cut.length + within
        pieces = np.full(cut.rounds * size, count)
        pieces[places] = np.arange(count)
        index = np.int32 if self.game.dtype == torch.float32 else np.uint16  # quicker, or smaller
        slots = np.zeros((len(terms.factors), count * cut.length), index)
        for own, (other, sequences) in zip(slots, terms.factors.items(), strict=True):
            own[term] = self.layouts[other].slots[sequences]
        shared = math.prod(members := terms.weights.shape[:-1]) == 1
        weights = terms.weights.new_zeros(
            *(members if shared else self.batch), max(1, count) * cut.length
        )
        weights[..., torch.as_tensor(term, device=device)] = terms.weights.detach()
        factors = tuple(terms.factors), tuple(table(own, device) for own in slots)
        given = weights.mul_(terms.sign), 0 if shared else count, count, table(pieces, device)
        return Sum._make(
            (add_up, tl.constexpr(key[0]), (), *factors, *given, *map(tl.constexpr, cut))
        )


def _cut(terms: Terms, size: int) -> Cut:
    """The one with the least work, for sums in `size` slots."""
    counts = np.bincount(terms.targets, minlength=1)

    def cut(length: int) -> Cut:
        pieces = -(-counts // length)
        count, rounds = pieces.sum(), power_of_2(pieces.max())
        return Cut(power_of_2(count + (count < rounds * size)), length, rounds)

    def work(own: Cut) -> float:
        """A term is two loads, and a piece of more than four is added up across threads."""
        each = 2 * own.length + 1 + own.length / 4 * max(0, math.log2(own.length / 4))
        return math.inf if own.room > SLOTS else own.room * each + own.rounds * size

    return min((cut(2**k) for k in range(11)), key=work)


def _earnings(game: Game) -> Iterator[tuple[Key, Terms]]:
    """What each player earns, and the sums over tied sequences."""
    payoff: Any = game.payoff
    for p, (treeplex, terms) in enumerate(zip(game.treeplexes, terms_of(payoff), strict=True)):
        yield (p, "earned", True), terms
        if treeplex.ties is not None:
            yield (p, "tied", True), _tied(game, p, np.arange(1, treeplex.num_sequences))


def _reaches(game: Game, matrices: Sequence[SparsePayoff]) -> Iterator[tuple[Key, Terms]]:
    """Each infoset's counterfactual reach, at its first action, and the sums over tied infosets."""
    for p, (treeplex, matrix) in enumerate(zip(game.treeplexes, matrices, strict=False)):
        rows, columns = (own.numpy(force=True) for own in (matrix.rows, matrix.columns))
        firsts = treeplex.first_sequences
        yield (p, REACH, False), Terms(firsts[rows], {1 - p: columns}, matrix.values)
        if treeplex.ties is not None:
            yield (p, "tied", False), _tied(game, p, firsts)


def _tied(game: Game, player: int, sequences: np.ndarray) -> Terms:
    ties: Any = game.treeplexes[player].ties
    mine, theirs = (sequences[own] for own in np.nonzero(ties[sequences, None] == ties[sequences]))
    ones = torch.ones(len(mine), dtype=game.dtype, device=game.device)
    return Terms(mine, {player: theirs}, ones)
