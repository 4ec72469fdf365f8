"""Leaf values from solving the subgame below each leaf. Shapes: L leaves, H hands."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.guards import refuse_gradient
from torchcfr.core.state import Pair, pair
from torchcfr.errors import InputError, check_amount, check_count
from torchcfr.minimizers import Minimizer, as_minimizer
from torchcfr.search.depth.leaves import Leaves, parts_of
from torchcfr.search.depth.payoff import LeafFunction
from torchcfr.solver.solver import solve

FLOOR = 1e-12  # added to each belief, so that some hands always meet, and all get a strategy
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
        whole = states[0].game
        leaves = leaves.map(partial(convert, device=whole.device, dtype=whole.dtype))
        possible = pair(lambda p: convert(leaves.possible[p], whole.device, whole.dtype))
        # Where chance never plays, there is no subgame, and the values stay 0.
        meeting = pair(lambda p: leaves.meet(p, possible[1 - p]))
        parts = [part for part in parts_of(states) if part.pick(meeting)[0].any()]
        subgames = [part.state.subgame(part.pick(possible)) for part in parts]

        def leaf_values(*beliefs: Tensor) -> Pair:
            first, second = pair(
                lambda p: beliefs[p].detach().to(possible[p]) + FLOOR * possible[p]
            )
            # However rarely its hands meet, each leaf of a part is to weigh as much as the others.
            met = (first * leaves.meet(0, second)).sum(-1, keepdim=True)
            weights = first / (met + (met == 0)), second
            values = pair(lambda p: weights[p].new_zeros(*met.shape[:-1], weights[p].shape[-1]))
            for part, subgame in zip(parts, subgames, strict=True):
                found = self._hand_values(subgame, part.pick(weights), part.state.count)
                for player, own in enumerate(values):
                    own.flatten(-2)[..., part.places[player]] = found[player]
            return pair(lambda p: refuse_gradient(values[p], beliefs, NO_GRADIENT))

        return leaf_values

    def _hand_values(self, subgame: Any, beliefs: Pair, count: int) -> Pair:
        """The error of a `subgame` is the mean over its `count` leaves, and each has the target."""
        subgame, target = subgame.with_beliefs(beliefs), self.target and self.target / count
        solution = solve(subgame, self.algo, self.iterations, target)
        return subgame.hand_values(solution.policy, best=True)
