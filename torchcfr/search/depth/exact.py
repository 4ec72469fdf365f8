"""Leaf values from solving the subgame below each leaf."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.guards import refuse_gradient
from torchcfr.core.game import Game
from torchcfr.core.payoffs import ListedPayoff
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames import PublicState
from torchcfr.errors import InputError, check_amount, check_count
from torchcfr.minimizers import Minimizer, as_minimizer
from torchcfr.search.depth.forest import Forest
from torchcfr.search.depth.leaves import Leaves
from torchcfr.search.depth.payoff import LeafFunction
from torchcfr.search.depth.states import StateLeaves
from torchcfr.solver.run import solve

FLOOR = 1e-12  # of a belief, so that some hands always meet, and all learn to play
NO_GRADIENT = (
    "Exact leaf values have no gradient. Differentiate the whole game, or use a network at the "
    "leaves."
)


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
        game = forest.game("the subgames below the leaves", (first / _lifted(total), second))
        played, constant = self._solve(game), leaves.states[0].game.constant_sum
        earned = forest.best_values(0, second, played[1]), forest.best_values(1, first, played[0])
        return pair(lambda p: earned[p] / _lifted(met[p]) + p * constant)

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


def _lifted(weights: Tensor) -> Tensor:
    return weights + (weights == 0)
