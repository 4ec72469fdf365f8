"""A subgame without beliefs: the infosets and the payoff that are *cut* out of the whole game.

Shapes: H a player's hands at its root, J infosets and S sequences in it. A hand may earn before
its player moves, so the payoff takes *rooted* vectors [..., H + S]: entry 0 is unused, entries 1 to
H are the hands before any move, and entry H + s is the sequence s.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert, with_float64
from torchcfr._util.guards import are_plain
from torchcfr._util.indexing import sum_into, take
from torchcfr._util.transforms import plain_tensors
from torchcfr.core.constraints import refuse_frequencies
from torchcfr.core.labels import Labels
from torchcfr.core.locks import NO_TREMBLE
from torchcfr.core.payoffs import Payoff, Reaches
from torchcfr.core.payoffs.base import LEAST_COMPILED
from torchcfr.core.sequences import blocks_of
from torchcfr.core.state import Pair, pair
from torchcfr.core.stored import Order, from_saved, is_treeplex_order
from torchcfr.core.treeplex import Treeplex

if TYPE_CHECKING:
    from torchcfr.core.subgames.states import PublicState


@dataclass(frozen=True, eq=False)
class Cut:
    """The infosets and the payoff from a public state on, cut out of the whole game."""

    state: "PublicState"
    treeplexes: Sequence[Treeplex]  # with the locks and the tremble of the whole game
    labels: Sequence[Labels]
    sources: Sequence[np.ndarray]  # [S] each sequence's number in the whole game
    hand_of: Sequence[np.ndarray]  # [S] each sequence's hand; 0 for the empty one
    payoff: Payoff  # of rooted vectors. It has the probabilities of chance from the game's start

    def num_hands(self, player: int) -> int:
        return self.payoff.shape[player] - self.treeplexes[player].num_sequences

    def rooted(self, player: int) -> Treeplex:
        """The treeplex of rooted vectors: each hand first has an infoset of one action."""
        return self._rooted[player]

    def below(self, player: int, actions: int, width: int, entries: np.ndarray) -> Treeplex:
        """The player's treeplex, after `width` new infosets of so many `actions`, without tremble.

        entries: [H] which of their sequences leads to each hand.
        """
        treeplex, count = self.treeplexes[player], actions * width
        parents, hands = treeplex.find_parents(), self.hand_of[player][treeplex.first_sequences]
        parents = np.append([0] * width, np.where(parents > 0, count + parents, entries[hands]))
        blocks = np.vstack([[0, actions, width], treeplex.blocks + np.array([1, 0, 0])])
        locks = None
        if treeplex.constrained:
            locks = np.full(count + treeplex.num_sequences, -1.0)
            locks[count:] = -1.0 if treeplex.locks is None else treeplex.locks
            locks[1 : 1 + count] = NO_TREMBLE
        find_parents = partial(np.asarray, parents)
        return Treeplex(blocks, find_parents, None, locks, treeplex.device, treeplex.tremble)

    def last(self, player: int, leaf: "PublicState") -> np.ndarray:
        """[hands of `leaf`] the rooted sequence of each hand at this state or a later one."""
        own = index_in(self.sources[player], leaf.sequences[player])
        hands = leaf.origins_at(player, self.state)
        return np.where(own > 0, self.num_hands(player) + own, 1 + hands)

    def spread(self, player: int, strategy: Tensor, belief: Tensor) -> Tensor:
        """[..., H + S] the rooted sequence form of `strategy` [..., S], times `belief` [..., H]."""
        reach = self._root(player, self.treeplexes[player].reach(strategy))
        return reach * take(belief, self.rooted_hand_of[player])

    def best_values(self, player: int, reaches: Reaches) -> Tensor:
        """[..., H] each hand's counterfactual value by a best response to rooted `reaches`."""
        values = self.rooted(player).best_action_values(self._utility(player, reaches))
        return values[..., 1 : 1 + self.num_hands(player)]

    def values(self, strategies: Pair, beliefs: Pair, best: bool = False) -> Pair:
        """[..., H] for each player, each hand's counterfactual value under `strategies` [..., S].

        With `best`, each player instead answers the other with a best response.
        """
        played = pair(lambda p: self._root(p, self.treeplexes[p].reach(strategies[p])))
        reaches = pair(lambda p: played[p] * take(beliefs[p], self.rooted_hand_of[p]))

        def values(player: int) -> Tensor:
            faced = reaches[1 - player] if self.payoff.linear else reaches
            if best:
                return self.best_values(player, faced)
            terms = self._utility(player, faced) * played[player]
            exact = convert(terms[..., 1:], with_float64(terms.device), torch.float64)  # long sums
            hands = self.rooted_hand_of[player][1:].to(exact.device)
            sums = sum_into(self.num_hands(player), hands, exact)
            return convert(sums, terms.device, terms.dtype)

        return pair(values)

    def saved_order(self, player: int) -> Order:
        """The order of the player's sequences in a file, which is that of the whole game."""
        whole = self.state.game
        if is_treeplex_order(order := whole.saved_order(player)):
            return [slice(None)]
        size = whole.payoff.shape[player]
        return [from_saved(np.arange(size), order, size)[self.sources[player]].argsort()]

    @cached_property
    def rooted_hand_of(self) -> tuple[Tensor, ...]:
        """[H + S] for each player, the hand of each entry of a rooted vector."""
        arrays = (np.r_[0, : self.num_hands(p), own[1:]] for p, own in enumerate(self.hand_of))
        with plain_tensors():
            return tuple(torch.as_tensor(array, device=self.payoff.device) for array in arrays)

    @cached_property
    def _rooted(self) -> list[Treeplex]:
        counts = map(self.num_hands, (0, 1))
        return [self.below(p, 1, count, 1 + np.arange(count)) for p, count in enumerate(counts)]

    def _utility(self, player: int, reaches: Reaches) -> Tensor:
        """By the operator's kernel, if the cut is large and no gradient is needed."""
        payoff, reach = self.payoff, reaches
        fits = isinstance(reach, Tensor) and reach.dtype == payoff.dtype and not payoff.batch_shape
        large = fits and sum(payoff.shape) >= LEAST_COMPILED
        if not (large and are_plain([reach, *payoff.parameters])):
            return payoff.utility(player, reaches)
        reach = cast(Tensor, reach).detach().contiguous()
        out = reach.new_empty(*reach.shape[:-1], payoff.shape[player])
        payoff.map(Tensor.detach).utility_into(player, reach, out)
        return out

    def _root(self, player: int, vector: Tensor) -> Tensor:
        """[..., S] -> [..., H + S] with a 1 for each hand."""
        return torch.nn.functional.pad(vector[..., 1:], (1 + self.num_hands(player), 0), value=1)


@dataclass(frozen=True, eq=False)
class PartLabels(Labels):
    """The names of some of another game's infosets."""

    whole: Labels
    infosets: np.ndarray  # [J] their numbers there

    @property
    def listed(self) -> bool:  # type: ignore[override]
        return self.whole.listed

    def name(self, infoset: int) -> str:
        return self.whole.name(int(self.infosets[infoset]))

    def actions(self, infoset: int) -> list[str]:
        return self.whole.actions(int(self.infosets[infoset]))

    def action_ids(self, infoset: int) -> list[int]:
        return self.whole.action_ids(int(self.infosets[infoset]))

    def find(self, name: str) -> list[int]:
        return [self._numbers[j] for j in self.whole.find(name) if j in self._numbers]

    def matches(self, other: Labels, count: int) -> bool:
        alike = isinstance(other, PartLabels) and self.whole is other.whole
        same = alike and np.array_equal(self.infosets, other.infosets)  # type: ignore[attr-defined]
        return same or super().matches(other, count)

    @cached_property
    def _numbers(self) -> dict[int, int]:
        return {there: here for here, there in enumerate(self.infosets.tolist())}


def restrict(treeplex: Treeplex, infosets: np.ndarray) -> tuple[Treeplex, np.ndarray, np.ndarray]:
    """The treeplex of some `infosets`, with its infosets' [J] and sequences' [S] old numbers.

    One whose parent is left out follows the empty sequence.
    """
    infosets = np.flatnonzero(np.bincount(infosets))
    block = np.searchsorted(treeplex.infoset_starts, infosets, side="right") - 1
    _, actions, strides = treeplex.blocks[block].T
    firsts = infosets + (treeplex.sequence_starts - treeplex.infoset_starts)[block]
    run, runs = treeplex.parent_runs()
    parents = runs[infosets // run] + (runs[infosets // run] > 0) * (infosets % run)

    above, depths = index_in(infosets, treeplex.infosets_of(parents)), np.zeros_like(infosets)
    while not np.array_equal(depths, deeper := np.where(above < 0, 0, depths[above] + 1)):
        depths = deeper
    order = np.lexsort((actions, depths))
    blocks = blocks_of(depths[order], actions[order])
    members = np.split(order, blocks[:, 2].cumsum())
    tiles = [
        (firsts[some] + np.arange(count)[:, None] * strides[some]).ravel()
        for count, some in zip(blocks[:, 1], members, strict=False)
    ]
    sources = np.concatenate([[0], *tiles])
    find_parents = partial(np.asarray, index_in(sources, parents[order]).clip(min=0))
    return (
        constrained_as_whole(Treeplex(blocks, find_parents), treeplex, sources),
        infosets[order],
        sources,
    )


def constrained_as_whole(part: Treeplex, whole: Treeplex, sources: np.ndarray) -> Treeplex:
    """`part` with the device, the tremble and the locks that its sequences have in `whole`."""
    refuse_frequencies([whole], "A subgame or a depth limit")
    locks = None if whole.locked is None else whole.locked[sources]
    locks = locks if locks is not None and locks.max() >= 0 else None
    return replace(part, locked=locks, device=whole.device, tremble=whole.tremble)


def constrained_as_part(whole: Treeplex, part: Treeplex, sources: np.ndarray) -> Treeplex:
    """`whole` with the tremble of `part`, and with its locks at the sequences `sources`."""
    refuse_frequencies([part], "Another part of the game")
    if whole.locks is not None or part.locks is not None:
        locks = np.full(whole.num_sequences, -1.0 if whole.locks is None else whole.locks)
        locks[sources] = -1.0 if part.locks is None else part.locks
        whole = replace(whole, locked=locks if locks.max() >= 0 else None)
    return whole if whole.tremble == part.tremble else replace(whole, tremble=part.tremble)


def index_in(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` is among the distinct indices `values`; -1 if nowhere."""
    beyond = values.max(initial=-1) + 1
    places = np.zeros(beyond + 1, np.int64)  # from 1. The last entry serves all that lie outside
    places[values] = np.arange(1, len(values) + 1)
    return places[wanted.clip(-1, beyond)] - 1
