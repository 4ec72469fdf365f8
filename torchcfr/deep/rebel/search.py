"""Solving one subgame from many beliefs, as one batch.

Shapes: n visits, B distinct beliefs among them, T iterations, H hands, S rooted sequences.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchcfr._util.indexing import sum_into
from torchcfr.core.game import Game
from torchcfr.core.labels import ListedLabels
from torchcfr.core.payoffs import Payoff, Reaches
from torchcfr.core.state import Pair, pair
from torchcfr.deep.networks import Network
from torchcfr.deep.rebel.subgames import Subgame
from torchcfr.deep.rebel.values import Encoding
from torchcfr.minimizers import Minimizer
from torchcfr.search.depth.decomposition import iteration_weights
from torchcfr.search.depth.payoff import LeafFunction, counterfactual_values
from torchcfr.solver.solver import Solver


class SearchResult(NamedTuple):
    """What search found at each visit."""

    values: Pair  # [n, H] each hand's counterfactual value, averaged over the iterations
    average: Pair  # [n, S] the average sequence form, times the belief
    stopped: Pair  # [n, S] the same, of the one iteration at which this visit stops


@dataclass(frozen=True)
class Searcher:
    algo: Minimizer
    encoding: Encoding
    network: Network

    def __call__(
        self, subgame: Subgame, beliefs: Pair, stops: Tensor, iterations: int
    ) -> SearchResult:
        """`beliefs` [n, H] each sum to 1. `stops` [n] are quantiles of the average's weights."""
        distinct, members = torch.cat(beliefs, 1).unique(dim=0, return_inverse=True)
        beliefs = distinct.split(list(subgame.chance.shape), 1)
        weights = pair(lambda p: beliefs[p].T[subgame.hand_of[p]].T)
        function = None
        if subgame.leaves:
            function = self.encoding.leaf_function(self.network, subgame, len(distinct))
        record = Iterates(iteration_weights(self.algo, iterations), weights, members, stops)
        unnamed = (ListedLabels((), ()),) * 2
        payoff = Recorded(subgame, function, weights, record)
        solver = Solver(Game("a subgame", subgame.treeplexes, payoff, unnamed), self.algo)
        solver.step(iterations)
        sums, earned = solver.state.average, record.earned
        return SearchResult(
            pair(lambda p: sum_into(beliefs[p].shape[1], subgame.hand_of[p], earned[p])[members]),
            pair(lambda p: (weights[p] * sums[p] / sums[p][:, :1])[members]),
            record.stopped,
        )


class Iterates:
    """What each sequence earns on average, and the strategies at which the visits stop."""

    def __init__(self, shares: Tensor, like: Pair, members: Tensor, stops: Tensor) -> None:
        self.earned = pair(lambda p: torch.zeros_like(like[p]))
        self.stopped = pair(lambda p: like[p].new_empty(len(stops), like[p].shape[1]))
        self._shares, self._members, self._t = shares.tolist(), members, 0
        stops = torch.searchsorted(shares.cumsum(0)[:-1], stops)
        times, counts = (own.tolist() for own in stops.unique(return_counts=True))
        self._visits = dict(zip(times, stops.argsort().split(counts), strict=True))

    def add(self, player: int, reach: Tensor, utility: Tensor, weighted: Pair) -> None:
        """An engine asks for each player's utilities once an iteration, in their order."""
        self.earned[player].addcmul_(reach, utility, value=self._shares[self._t])
        if player == 0 and self._t in self._visits:
            visits = self._visits[self._t]
            for kept, own in zip(self.stopped, weighted, strict=True):
                kept[visits] = own[self._members[visits]]
        self._t += player


@dataclass(frozen=True, eq=False)
class Recorded(Payoff):
    """A subgame's payoff under a batch of beliefs, which records the iterates that it is given.

    A player's own belief does not scale that player's utilities, so hands of weight 0 learn to
    respond like any other.
    """

    linear = False

    subgame: Subgame
    function: LeafFunction | None
    weights: Pair  # [B, S] the belief in each sequence's hand, with the members innermost
    record: Iterates

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.subgame.sizes

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self.weights

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, weights=tuple(map(function, self.weights)))

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        weighted = self.weights[0] * reaches[0], self.weights[1] * reaches[1]
        utility = self.subgame.utility(player, weighted[1 - player])
        if (leaves := self.subgame.leaves) and self.function:
            values = counterfactual_values(leaves, self.function, player, weighted)
            utility += leaves.gather(player, values)
        self.record.add(player, reaches[player], utility, weighted)
        return utility
