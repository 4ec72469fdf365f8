"""One player's sequence-form linear program, over some of that player's actions.

    max q₀ such that Fᵀ q ≤ Bᵀ x, E x = (1, 0, ...) and x ≥ 0

B is what the player earns, and E and F say that an infoset's sequences add up to its parent. The
dual is the opponent's y. Shapes: S a player's sequences, n and j the sequences and infosets left.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.payoffs import SparsePayoff
from torchcfr.core.treeplex import Treeplex

Plans = tuple[np.ndarray, np.ndarray]  # [n] x and y


class OutOfTimeError(Exception):
    """Unlike a `TimeoutError`, it cannot be one that the user's own alarm raised."""


@dataclass
class Budget:
    """What one attempt may spend. Work is counted, not timed, so that a run can be repeated."""

    pivots: float
    deadline: float  # on `time.perf_counter`

    def seconds(self) -> float:
        """Until the deadline. Past it, the attempt is dropped as a whole."""
        if (left := self.deadline - time.perf_counter()) <= 0:
            raise OutOfTimeError
        return left


class Choices(NamedTuple):
    """What a player still decides. The empty sequence and its infoset come first."""

    treeplex: Treeplex
    forced: np.ndarray  # [S] whether an action is the only one allowed at its infoset
    sequences: np.ndarray  # [n] their numbers in the treeplex
    infosets: np.ndarray  # [n] the infoset of each; a parent's comes before its children's
    parents: np.ndarray  # [j - 1] the sequence that leads to each infoset after the first

    def constraints(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """The values of E's entries, and their rows and columns."""
        n, later = len(self.sequences), len(self.parents)
        rows = np.append(self.infosets, np.arange(1, later + 1))
        return np.repeat([1, -1], [n, later]), (rows, np.append(np.arange(n), self.parents))

    def plan(self, strategy: Tensor) -> np.ndarray:
        """[n] the sequence form of `strategy` [S], if all that is no choice were certain."""
        shares = torch.ones_like(strategy)
        rest = torch.from_numpy(self.treeplex.unlocked()[0])
        shares[self.sequences] = (strategy / rest)[self.sequences]
        return self.treeplex.reach(shares).numpy()[self.sequences]

    def strategy(self, plan: np.ndarray, otherwise: Tensor) -> Tensor:
        """[S] the strategy of `plan` [n]. Where that does not lead, it plays `otherwise` [S]."""
        weights = torch.from_numpy(self.forced.astype(np.float64))
        weights[self.sequences] = torch.from_numpy(plan.clip(min=0))
        decided = self.treeplex.infoset_sum(weights) > 0
        return self.treeplex.normalize(torch.where(decided, weights, otherwise))


class LinearProgram(NamedTuple):
    own: Choices
    other: Choices
    rows: np.ndarray  # [entries] of B; entries at one position add up
    columns: np.ndarray  # [entries]
    values: np.ndarray  # [entries] none of them 0

    @property
    def sizes(self) -> np.ndarray:
        """The absolute values, or a 1 if there are none."""
        return np.abs(self.values) if len(self.values) else np.ones(1)


def restrict(
    treeplexes: Sequence[Treeplex],
    payoff: SparsePayoff,
    player: int,
    own_support: Tensor | None = None,
    other_support: Tensor | None = None,
) -> LinearProgram:
    """The program of `player`, where a player with a support [S] keeps to those actions.

    A locked or forced move is no variable: like one of chance, it only weighs the payoffs below.
    """
    plexes = treeplexes[player], treeplexes[1 - player]
    ends = (payoff.columns, payoff.rows) if player else (payoff.rows, payoff.columns)
    fixed = _fixed(plexes[0], own_support), _fixed(plexes[1], other_support)
    values = payoff.values * (1 - 2 * player)
    for treeplex, shares, end in zip(plexes, fixed, ends, strict=True):
        values = values * treeplex.reach(shares.abs())[end]
    live = values != 0
    (own, rows), (other, columns) = map(_choices, plexes, fixed, (end[live] for end in ends))
    return LinearProgram(own, other, rows, columns, values[live].numpy())


def _fixed(treeplex: Treeplex, support: Tensor | None) -> Tensor:
    """[S] the probability of each action that is not the player's to choose.

    At the others it is minus the probability that they share.
    """
    shares = (treeplex.free if support is None else treeplex.free & support).double()
    shares = torch.where(treeplex.infoset_sum(shares) > 1, -shares, shares)
    if treeplex.locks is None:
        return shares
    shares = shares.numpy() * treeplex.unlocked()[0]
    return torch.from_numpy(np.where(treeplex.locks < 0, shares, treeplex.locks))


def _choices(treeplex: Treeplex, fixed: Tensor, ends: Tensor) -> tuple[Choices, np.ndarray]:
    """The choices above the sequences `ends` [entries], and the last one before each of those."""
    size = treeplex.num_sequences
    counts = torch.bincount(ends, minlength=size).double()
    below = treeplex.infoset_sum(treeplex.action_values(counts, torch.ones_like(counts)))
    free = ((fixed < 0) & (below > 0)).numpy()
    free[0] = True
    parents = np.append(treeplex.find_parents(), 0)
    last = np.where(free, np.arange(size), parents[treeplex.owners])
    while not free[last].all():
        last = last[last]
    last, sequences = (free.cumsum() - 1)[last], np.flatnonzero(free)
    owners, infosets = np.unique(treeplex.owners[sequences[1:]], return_inverse=True)
    layout = sequences, np.append(0, infosets + 1), last[parents[owners]]
    return Choices(treeplex, ((fixed > 0) & treeplex.free).numpy(), *layout), last[ends.numpy()]
