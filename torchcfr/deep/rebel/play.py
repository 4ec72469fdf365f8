"""Playing with search: episodes that give the network its targets, and the policy that it plays.

Both go through the subgames from the root down, so all visits to one are solved as a batch.
Shapes: n visits, L leaves, H hands, S sequences.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.state import Pair, pair
from torchcfr.deep.buffers import stack, take
from torchcfr.deep.networks import Rows
from torchcfr.deep.rebel.search import Searcher, SearchResult
from torchcfr.deep.rebel.subgames import Subgame

BATCH_SEQUENCES = 2**19  # of the visits that are solved at a time
UNMET = 1e-6  # a hand that meets less of the opponent's belief has no value to learn
MOST_SAVING = 8  # no solve of the policy is shorter than its first by more than this factor


@dataclass(frozen=True)
class Agent:
    subgames: Sequence[Subgame]
    search: Searcher

    def self_play(
        self,
        episodes: int,
        iterations: int,
        explorer: int,
        exploration: float,
        generator: np.random.Generator,
    ) -> Rows:
        """A row for each belief that the episodes meet. They avoid terminals while they can."""
        queue, rows = BeliefQueue(self.subgames, episodes), []
        for number, subgame, beliefs, _ in queue:
            solved = self.search(
                subgame, beliefs, _quantiles(len(beliefs[0]), generator), iterations
            )
            if subgame is not self.subgames[-1]:
                rows.append(
                    self.search.encoding.rows(number, beliefs, *_targets(subgame, beliefs, solved))
                )
            if subgame.leaves:
                weights = _leaf_weights(subgame, beliefs, solved, explorer, exploration)
                if subgame is self.subgames[-1]:
                    weights += 1e-30  # the root must lead to a leaf, or there is nothing to learn
                draws = torch.from_numpy(generator.random((len(weights), 1)))
                chosen = (weights.cumsum(-1) <= draws * weights.sum(-1, True)).sum(-1)
                after = subgame.leaves.beliefs(solved.stopped)[0]
                for leaf, below in enumerate(subgame.below):
                    queue.add(below, [own[chosen == leaf, leaf] for own in after])
        return stack(rows)

    def mean_strategies(
        self, game: Game, playthroughs: int, iterations: int, generator: np.random.Generator
    ) -> Pair:
        """[S] the mean in sequence form of `playthroughs` of the whole public tree.

        A playthrough stops every solve at a random iteration, and takes its beliefs to all leaves.
        A solve counts with its mean over the stops, which has the same expectation and less noise.
        """
        sums = pair(lambda p: torch.zeros(game.payoff.shape[p], dtype=torch.float64))
        queue = BeliefQueue(
            self.subgames,
            playthroughs,
            state=torch.zeros(playthroughs, dtype=torch.int64),
            reach=torch.ones(playthroughs, 2, dtype=torch.float64),  # each player's own
            stop=_quantiles(playthroughs, generator),
        )
        for _, subgame, beliefs, rows in queue:
            # If errors fall as 1 / iterations, this share of the work gives the least in all.
            length = math.ceil(iterations / min(len(subgame.places) ** 0.5, MOST_SAVING))
            solved, states = self.search(subgame, beliefs, rows["stop"], length), rows["state"]
            for p, total in enumerate(sums):
                terms = solved.average[p][:, 1 + subgame.chance.shape[p] :] * rows["reach"][:, [p]]
                sources = torch.stack([own[p] for own in subgame.sources])[states]
                total.index_add_(0, sources.flatten(), terms.flatten())
            if subgame.leaves:
                after, totals = subgame.leaves.beliefs(solved.stopped)
                reach = torch.cat(totals, -1) * rows["reach"][:, None]  # [n, L, 2]
                places = torch.tensor(subgame.places)[states]
                for leaf, below in enumerate(subgame.below):
                    on = reach[:, leaf].any(-1)  # if neither player comes, the mean gains nothing
                    columns = {"state": places[on, leaf], "reach": reach[on, leaf]}
                    stops = _quantiles(int(on.sum()), generator)
                    queue.add(below, [own[on, leaf] for own in after], **columns, stop=stops)
        return pair(lambda p: game.treeplexes[p].normalize(sums[p].to(game.dtype)))


class BeliefQueue:
    """The visits that wait at each subgame. At first, `count` wait at the root."""

    def __init__(self, subgames: Sequence[Subgame], count: int, **columns: Tensor) -> None:
        self._subgames = subgames
        self._waiting: list[list[Rows]] = [[] for _ in subgames]
        hands = subgames[-1].chance.shape
        uniform = [torch.full((count, n), 1 / n, dtype=torch.float32) for n in hands]
        self.add(len(subgames) - 1, uniform, **columns)

    def add(self, number: int, beliefs: Sequence[Tensor], **columns: Tensor) -> None:
        if len(beliefs[0]):
            first, second = self._subgames[number].chance.shape  # leaves are padded
            own = {"first": beliefs[0][:, :first], "second": beliefs[1][:, :second]}
            self._waiting[number].append(own | columns)

    def __iter__(self) -> Iterator[tuple[int, Subgame, Pair, Rows]]:
        """Batches of visits: the subgame's number, the subgame, beliefs [n, H] and columns."""
        for number, subgame in reversed(list(enumerate(self._subgames))):
            if waiting := self._waiting.pop():
                rows, size = stack(waiting), max(1, BATCH_SEQUENCES // sum(subgame.sizes))
                for start in range(0, len(rows["first"]), size):
                    part = take(rows, slice(start, start + size))
                    yield number, subgame, (part["first"], part["second"]), part


def _quantiles(count: int, generator: np.random.Generator) -> Tensor:
    """[count] each uniform from 0 to 1, and together stratified."""
    places = generator.permutation(count) + generator.random(count)
    return torch.from_numpy(places / max(count, 1))


def _targets(subgame: Subgame, beliefs: Pair, solved: SearchResult) -> tuple[Pair, Pair]:
    """[n, H] what each hand expects, and whether it meets any opposing hand."""
    met = beliefs[1] @ subgame.chance.T, beliefs[0] @ subgame.chance
    known = pair(lambda p: met[p] > UNMET * subgame.chance.sum(1 - p))
    return pair(lambda p: (solved.values[p] / met[p]).where(known[p], 0)), known


def _leaf_weights(
    subgame: Subgame, beliefs: Pair, solved: SearchResult, explorer: int, exploration: float
) -> Tensor:
    """[n, L] how likely each leaf is, when a share of the explorer's play is uniform."""
    played, treeplex, leaves = list(solved.stopped), subgame.treeplexes[explorer], subgame.leaves
    assert leaves is not None
    uniform = treeplex.reach(treeplex.uniform((), torch.float32))
    uniform = uniform * beliefs[explorer][:, subgame.hand_of[explorer]]
    played[explorer] = played[explorer].lerp(uniform, exploration)
    first, second = map(leaves.reach, (0, 1), played)
    return (first * leaves.meet(0, second)).sum(-1).double()
