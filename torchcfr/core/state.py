"""All that a solve carries from one iteration to the next, and the scores of a strategy.

Shapes: S a player's sequences, `...` the batch. A `Pair` has one tensor for each player.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchcfr.core.treeplex import Treeplex

Pair = tuple[Tensor, Tensor]

# In the `memory` of a batch: the iteration at which each member met its target, or 0.
FINISHED = "finished"


def pair(function: Callable[[int], Tensor]) -> Pair:
    """`function` of each player."""
    return function(0), function(1)


@dataclass(frozen=True, eq=False)
class State:
    t: int  # the iterations done
    regret: Pair  # [..., S] cumulative; tied sequences hold equal copies
    strategy: Pair  # [..., S] the action probabilities of iteration t + 1
    average: Pair  # [..., S] the weighted sum of the sequence-form strategies played
    # [..., S] for each player, what a minimizer's `step` keeps besides
    extras: tuple[Mapping[str, Tensor], Mapping[str, Tensor]] = ({}, {})
    # [...] or [..., S], what a minimizer's `review` keeps
    memory: Mapping[str, Tensor] = field(default_factory=dict)

    @property
    def requires_grad(self) -> bool:
        tables = (*self.extras, self.memory)
        kept = (tensor for table in tables for tensor in table.values())
        return any(t.requires_grad for t in (*self.regret, *self.strategy, *self.average, *kept))

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """`function` of each tensor, and of the same tensor of the `others`."""
        states = (self, *others)

        def both(name: str) -> Pair:
            return pair(lambda player: function(*(getattr(s, name)[player] for s in states)))

        def each(*tables: Mapping[str, Tensor]) -> dict[str, Tensor]:
            # A `review` may have added keys that the others lack.
            return {k: function(*(t.get(k, v) for t in tables)) for k, v in tables[0].items()}

        return replace(
            self,
            regret=both("regret"),
            strategy=both("strategy"),
            average=both("average"),
            extras=(each(*(s.extras[0] for s in states)), each(*(s.extras[1] for s in states))),
            memory=each(*(s.memory for s in states)),
        )


class Scores(NamedTuple):
    value: Tensor  # [...] the first player's expected utility
    # [..., 2] what each player's best response earns that player (the second earns −value)
    best: Tensor

    @property
    def gains(self) -> Tensor:
        """[..., 2] what each player gains by a best response."""
        return (self.best - torch.stack([self.value, -self.value], -1)).clamp(min=0)

    @property
    def exploitability(self) -> Tensor:
        """[...] NashConv / 2. Rounding cannot make it negative."""
        return ((self.best[..., 0] + self.best[..., 1]) / 2).clamp(min=0)


class Judge(Protocol):
    """What a minimizer may know of the game between iterations."""

    @property
    def treeplexes(self) -> tuple[Treeplex, Treeplex]: ...

    def score(self, weights: Pair) -> Scores:
        """The scores of the strategies that `weights` [..., S] give, once tied and normalised."""


def choose(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`chosen` for the members of the batch where `mask` [...] holds, `other` for the rest."""
    if chosen is other:
        return chosen
    return torch.where(mask[(..., *[None] * (chosen.ndim - mask.ndim))], chosen, other)
