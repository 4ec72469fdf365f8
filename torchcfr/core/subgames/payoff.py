"""The payoff of a `Cut` with a weight on each hand. Shapes are those of `cut.py`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import is_
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.guards import has_tangents
from torchcfr._util.indexing import sum_into, take
from torchcfr._util.transforms import plain_tensors
from torchcfr.core.payoffs import ListedPayoff, Payoff, Reaches, SparsePayoff, opposing
from torchcfr.core.state import Pair

# A hand of belief 0 has about this weight. It changes no result, but the hand still learns to
# play, as its value and the gradient to its belief need.
LEAST_WEIGHT = 1e-20


@dataclass(frozen=True, eq=False)
class WeightedPayoff(Payoff):
    """A player's sequences are some that lead to the hands, and then those of the cut."""

    rooted: Payoff
    hand_of: Pair  # [H + S] the hand of each entry of a rooted vector
    entries: Pair  # [1 + H] the sequence that leads to each hand, after a 0
    weights: Pair  # [..., H]
    shape: tuple[int, ...]
    # Of `_indices`, shared with the operators that differ only in their numbers.
    cache: dict[str, Any] = field(default_factory=dict, repr=False, kw_only=True)

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return self.rooted.traceable

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return self.rooted.linear

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return *self.rooted.parameters, *self.weights

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        rooted, weights = self.rooted.map(function), tuple(map(function, self.weights))
        hand_of, entries = (
            tuple(index.to(rooted.device) for index in pair)
            for pair in (self.hand_of, self.entries)
        )
        return replace(self, rooted=rooted, hand_of=hand_of, entries=entries, weights=weights)

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        scales = self._scales()
        reach = self._weighted(player, reaches, scales)
        return self._gather(player, self.rooted.utility(player, reach) * scales[player])

    def utility_into(self, player: int, reaches: Reaches, out: Tensor) -> None:
        scales = self._scales()
        reach = self._weighted(player, reaches, scales)
        earned = out.new_empty(*out.shape[:-1], self.rooted.shape[player])
        self.rooted.utility_into(player, reach, earned)
        out.zero_().index_add_(-1, self._sources[player], earned.mul_(scales[player]))

    def terminal_reach(self, player: int, reaches: Reaches) -> Tensor | None:
        scales = self._scales()
        reach = self._weighted(player, reaches, scales)
        ends = self.rooted.terminal_reach(player, reach)
        return None if ends is None else self._gather(player, ends * scales[player])

    def listed(self) -> SparsePayoff:
        """Its entries, if `rooted` is a `ListedPayoff`."""
        inner = cast(ListedPayoff, self.rooted).sparse()
        (rows, columns), hands = self._indices(inner)
        first, second = map(take, self.hand_weights(), hands)
        return SparsePayoff(rows, columns, inner.values * first * second, self.shape)

    def _indices(self, inner: SparsePayoff) -> tuple[Pair, Pair]:
        """[entries] each player's sequence at the entries of `rooted`, and each one's hand."""
        ends, known = (inner.rows, inner.columns), self.cache.get("listed")
        if known is None or not all(map(is_, ends, known[0])):
            with plain_tensors():
                sequences = tuple(map(take, self._sources, ends))
                known = self.cache["listed"] = ends, sequences, tuple(map(take, self.hand_of, ends))
        return known[1:]

    def hand_weights(self) -> Pair:
        return self.weights

    def _scales(self) -> Pair:
        """[..., H + S] for each player."""
        tracked = any(p.requires_grad for p in self.parameters) or has_tangents(self.parameters)
        return tuple(map(take, self.hand_weights(), self.hand_of)) if tracked else self._constant

    @cached_property
    def _constant(self) -> Pair:
        with torch.inference_mode(False):
            return tuple(map(take, self.hand_weights(), self.hand_of))

    def _weighted(self, player: int, reaches: Reaches, scales: Pair) -> Reaches:
        """What `rooted` reads of `reaches` for this player's utility."""
        if self.linear or isinstance(reaches, Tensor):
            return self._spread(1 - player, opposing(player, reaches)) * scales[1 - player]
        return [self._spread(p, reaches[p]) * scales[p] for p in (0, 1)]

    def _start(self, player: int) -> int:
        """The first of the cut's sequences."""
        return self.shape[player] - self.rooted.shape[player] + len(self.entries[player])

    def _spread(self, player: int, reach: Tensor) -> Tensor:
        """A vector on the player's sequences as a rooted one."""
        return take(reach, self._sources[player])

    @cached_property
    def _sources(self) -> Pair:
        """[H + S] for each player, the sequence at each entry of a rooted vector."""
        with plain_tensors():
            own = [torch.arange(self._start(p), self.shape[p], device=self.device) for p in (0, 1)]
            return tuple(map(torch.cat, zip(self.entries, own, strict=True)))

    def _gather(self, player: int, earned: Tensor) -> Tensor:
        """The transpose of `_spread`."""
        entries = self.entries[player]
        hands = sum_into(self._start(player), entries, earned[..., : len(entries)])
        return torch.cat([hands, earned[..., len(entries) :]], -1)


@dataclass(frozen=True, eq=False)
class BeliefPayoff(WeightedPayoff):
    """Its `weights` are beliefs in any scale. It pays what is expected once play is there."""

    deal: Payoff  # `PublicState.deal`

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return *super().parameters, *self.deal.parameters

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(super().map(function), deal=self.deal.map(function))

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        """[..., G] -> [..., H]: how likely chance and the `opposing` belief lead to each hand."""
        return meet_by(self.deal, player, opposing)

    def hand_weights(self) -> Pair:
        first, second = self.weights
        total = (first * self.meet(0, second)).sum(-1, keepdim=True)
        least = [LEAST_WEIGHT / own.detach().sum(-1, keepdim=True) for own in (second, first)]
        return first / total + least[0], second + least[1] * total.detach()


class ListedBeliefPayoff(BeliefPayoff, ListedPayoff):
    def sparse(self) -> SparsePayoff:
        return self.listed()

    def generic(self) -> Self:
        random, exact = np.random.default_rng(0).random, self.map(Tensor.double)
        weights = tuple(own.new_tensor(1 + random(own.shape)) for own in exact.weights)
        return replace(exact, weights=weights)


def meet_by(deal: Payoff, player: int, opposing: Tensor) -> Tensor:
    """`PublicState.meet` from `PublicState.deal`."""
    return (deal.rmatvec if player else deal.matvec)(pad(opposing, (1, 0)))[..., 1:]
