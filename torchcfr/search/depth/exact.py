"""Leaf values from solving the subgame below each leaf.

Shapes: L leaves, H the most hands of a player at any, S the player's rooted sequences below all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.guards import refuse_gradient
from torchcfr._util.indexing import take
from torchcfr.core.game import Game
from torchcfr.core.labels import ListedLabels
from torchcfr.core.payoffs import ListedPayoff, SparsePayoff
from torchcfr.core.sequences import blocks_of
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames import Cut, PublicState
from torchcfr.core.subgames.payoff import WeightedPayoff
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError, check_amount, check_count
from torchcfr.minimizers import Minimizer, as_minimizer
from torchcfr.search.depth.leaves import Leaves, StateLeaves
from torchcfr.search.depth.payoff import LeafFunction
from torchcfr.solver.solver import solve

FLOOR = 1e-12  # added to each belief, so that some hands always meet, and all get a strategy
NO_GRADIENT = (
    "Exact leaf values have no gradient. Differentiate the whole game, or use a network at the "
    "leaves."
)


@dataclass(frozen=True, eq=False)
class Forest:
    """Several subgames side by side, as one game that a single solve takes."""

    treeplexes: tuple[Treeplex, ...]
    payoff: SparsePayoff  # without beliefs
    owners: Pair  # [S] each sequence's place in a table [L × H] of hands
    hands: Pair  # [L × H] each hand's sequence; 0 where the table is padded

    @classmethod
    def of(cls, cuts: Sequence[Cut]) -> Self:
        """Their payoffs must be listed."""
        plexes, numbers, owners, hands = [], [], [], []
        tensor = partial(torch.as_tensor, device=cuts[0].payoff.device)
        for player in (0, 1):
            treeplex, new = side_by_side([cut.rooted(player) for cut in cuts])
            counts = [cut.num_hands(player) for cut in cuts]
            owner = np.zeros(treeplex.num_sequences, np.int64)
            table = np.zeros((len(cuts), max(counts)), np.int64)
            for row, (cut, own, count) in enumerate(zip(cuts, new, counts, strict=True)):
                owner[own] = row * max(counts) + cut.rooted_hand_of[player].numpy(force=True)
                table[row, :count] = own[1 : 1 + count]
            plexes.append(treeplex)
            numbers.append(list(map(tensor, new)))
            owners.append(tensor(owner))
            hands.append(tensor(table.ravel()))
        parts = [cast(ListedPayoff, cut.payoff).sparse() for cut in cuts]
        rows = torch.cat([new[part.rows] for new, part in zip(numbers[0], parts, strict=True)])
        columns = torch.cat([new[p.columns] for new, p in zip(numbers[1], parts, strict=True)])
        values = torch.cat([part.values for part in parts], -1)
        payoff = SparsePayoff(rows, columns, values, tuple(t.num_sequences for t in plexes))
        return cls(tuple(plexes), payoff, tuple(owners), tuple(hands))

    def game(self, name: str, weights: Pair) -> Game:
        """In which each hand has these `weights` [..., L, H]."""
        flat = pair(lambda p: weights[p].flatten(-2))
        entries = pair(lambda p: self.hands[p].new_zeros(1))  # the hands are sequences already
        payoff = ForestPayoff(self.payoff, self.owners, entries, flat, self.payoff.shape)
        return Game(name, self.treeplexes, payoff, (ListedLabels((), ()),) * 2)

    def best_values(self, player: int, weights: Tensor, strategy: Tensor) -> Tensor:
        """[..., L, H] counterfactual, against the opponent's `weights` and `strategy` [..., S]."""
        other = 1 - player
        reach = self.treeplexes[other].reach(strategy)
        reach = reach * take(weights.flatten(-2), self.owners[other])
        values = self.treeplexes[player].best_action_values(self.payoff.utility(player, reach))
        return take(values, self.hands[player]).unflatten(-1, (weights.shape[-2], -1))


class ForestPayoff(WeightedPayoff, ListedPayoff):
    def sparse(self) -> SparsePayoff:
        return self.listed()


def side_by_side(parts: Sequence[Treeplex]) -> tuple[Treeplex, list[np.ndarray]]:
    """One treeplex with the infosets of all `parts`, and the new number of each one's sequences."""
    depths = np.concatenate([part.depths.repeat(part.widths) for part in parts])
    actions = np.concatenate([part.action_counts.repeat(part.widths) for part in parts])
    order = np.lexsort((actions, depths))
    parents = np.zeros(len(order), np.int64)
    whole = Treeplex(blocks_of(depths[order], actions[order]), partial(np.asarray, parents))
    firsts, strides = whole.first_sequences, whole.widths.repeat(whole.widths)
    places = np.split(order.argsort(), np.cumsum([part.num_infosets for part in parts]))
    numbers, locks = [], np.full(whole.num_sequences, -1.0)
    for part, place in zip(parts, places, strict=False):
        owners = part.owners[1:]
        offsets = np.arange(1, part.num_sequences) - part.first_sequences[owners]
        action = offsets // part.widths.repeat(part.widths)[owners]
        numbers.append(new := np.append(0, firsts[place[owners]] + action * strides[place[owners]]))
        parents[place] = new[part.find_parents()]
        locks[new] = -1 if part.locks is None else part.locks
    whole = replace(whole, device=parts[0].device, tremble=parts[0].tremble)
    return replace(whole, locked=locks if locks.max() >= 0 else None), numbers


@dataclass(frozen=True)
class ExactValues:
    """A leaf function for `cut` that solves each leaf's subgame at the beliefs that it is given.

    A hand's value is that of its best response to the solution, so it is right at a belief of 0.
    The fields are those of `solve`.
    """

    algo: str | Minimizer = "pdcfr+"
    iterations: int = 20_000
    target: float | None = 1e-4

    def __post_init__(self) -> None:
        as_minimizer(self.algo)
        object.__setattr__(self, "iterations", check_count("iterations", self.iterations, least=1))
        if self.target is not None:
            object.__setattr__(self, "target", check_amount("target", self.target))

    def bind(self, leaves: Leaves) -> LeafFunction:
        if not (states := getattr(leaves, "states", None)):
            raise InputError("This kind of game has no exact leaf values. Give a leaf function.")
        if any(p.requires_grad for p in states[0].game.payoff.parameters):
            raise InputError(f"{NO_GRADIENT} To solve without gradients, cut game.detach().")
        if isinstance(leaves, StateLeaves) and isinstance(states[0].cut().payoff, ListedPayoff):
            whole = states[0].game
            leaves = leaves.map(lambda chance: convert(chance, whole.device, whole.dtype))
            find = partial(self._together, Forest.of([state.cut() for state in states]), leaves)
        else:
            find = partial(self._in_turn, list(map(_subgame, states, *leaves.possible)))

        def leaf_values(*beliefs: Tensor) -> Pair:
            possible = pair(lambda p: leaves.possible[p].to(beliefs[p]))
            values = find(*pair(lambda p: beliefs[p].detach() + FLOOR * possible[p]))
            return pair(lambda p: refuse_gradient(values[p], beliefs, NO_GRADIENT))

        return leaf_values

    def _together(self, forest: Forest, leaves: StateLeaves, *beliefs: Tensor) -> Pair:
        """One solve of all subgames. Each weighs 1, so each meets the target if their sum does."""
        first, second = (own.to(leaves.chance) for own in beliefs)
        met = leaves.meet(0, second), leaves.meet(1, first)
        total = (first * met[0]).sum(-1, keepdim=True)
        game = forest.game("the subgames below the leaves", (first / _nonzero(total), second))
        played, constant = self._solve(game), leaves.states[0].game.constant_sum
        earned = forest.best_values(0, second, played[1]), forest.best_values(1, first, played[0])
        return pair(lambda p: earned[p] / _nonzero(met[p]) + p * constant)

    def _in_turn(self, subgames: list[Any], *beliefs: Tensor) -> Pair:
        values = pair(lambda p: torch.zeros_like(beliefs[p]))
        for leaf, subgame in enumerate(subgames):
            places = [(..., leaf, slice(own.shape[-1])) for own in subgame.beliefs]
            subgame = subgame.with_beliefs((beliefs[0][places[0]], beliefs[1][places[1]]))
            for p, own in enumerate(subgame.hand_values(self._solve(subgame), best=True)):
                values[p][places[p]] = own
        return values

    def _solve(self, game: Game) -> Pair:
        return solve(game, self.algo, self.iterations, self.target).policy.strategies


def _subgame(state: PublicState, *possible: Tensor) -> Game:
    return state.subgame(pair(lambda p: possible[p][: len(state.hands[p])].double()))


def _nonzero(weights: Tensor) -> Tensor:
    """With 1 in place of 0, to divide by."""
    return weights + (weights == 0)
