"""All that a solve carries from one iteration to the next, and the scores of a strategy.

Shapes: S a player's sequences, `...` the batch. A `Pair` has one tensor for each of the P players.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchcfr._util.torch_private import register_pytree_node

Pair = tuple[Tensor, ...]

# In the `memory` of a batch: the iteration at which each member met its target, or 0.
FINISHED = "finished"
FIGURES = "value", "best", "values", "gains", "exploitability"  # the fields of `Scores`


def pair(function: Callable[[int], Tensor]) -> tuple[Tensor, Tensor]:
    """(function(0), function(1)), typed as a pair, for a game that has two players."""
    return function(0), function(1)


@dataclass(frozen=True, eq=False)
class State:
    """What an iteration reads and writes. Every engine takes and returns it."""

    t: int  # the iterations done
    regret: Pair  # [..., S] cumulative; tied sequences hold equal copies
    strategy: Pair  # [..., S] the action probabilities of iteration t + 1; () if left out
    average: Pair  # [..., S] the weighted sum of the sequence-form strategies played
    # [..., S] for each player, what a minimizer's `step` keeps besides
    extras: tuple[Mapping[str, Tensor], ...] = ({}, {})
    # [...] or [..., S], what a minimizer's `review` keeps
    memory: Mapping[str, Tensor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.extras) != len(self.regret) and not any(self.extras):
            object.__setattr__(self, "extras", tuple({} for _ in self.regret))

    @property
    def _tensors(self) -> tuple[Tensor, ...]:
        kept = (tensor for table in (*self.extras, self.memory) for tensor in table.values())
        return *self.regret, *self.strategy, *self.average, *kept

    @property
    def requires_grad(self) -> bool:
        return any(tensor.requires_grad for tensor in self._tensors)

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self._tensors)

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """`function` of each tensor, and of the same tensor of the `others`."""
        states = (self, *others)

        def players(name: str) -> Pair:
            return tuple(map(function, *(getattr(state, name) for state in states)))

        def each(*tables: Mapping[str, Tensor]) -> dict[str, Tensor]:
            # A `review` may have added keys that the others lack.
            return {k: function(*(t.get(k, v) for t in tables)) for k, v in tables[0].items()}

        return replace(
            self,
            regret=players("regret"),
            strategy=players("strategy"),
            average=players("average"),
            extras=tuple(map(each, *(s.extras for s in states))),
            memory=each(*(s.memory for s in states)),
        )


class Scores(tuple[Tensor, Tensor]):
    """The tuple (value, best). Those two give the other figures in a zero-sum game of two.

    Other games need the `values` too. Any other figure that is `known` is not worked out again.
    """

    _known: dict[str, Tensor]
    _gap: Tensor | None = None  # the exploitability, once it is found, if it has no gradient

    def __new__(cls, value: Tensor, best: Tensor, **known: Tensor) -> Self:
        scores = super().__new__(cls, (value, best))
        scores._known = known
        return scores

    @property
    def value(self) -> Tensor:
        """[...] the first player's expected utility."""
        return self[0]

    @property
    def best(self) -> Tensor:
        """[..., P] what each player's best response earns, without any `constant_sum`."""
        return self[1]

    @property
    def values(self) -> Tensor:
        """[..., P] each player's expected utility."""
        if "values" in self._known:
            return self._known["values"]
        return torch.stack([self.value, -self.value], -1)

    @property
    def gains(self) -> Tensor:
        """[..., P] what each player gains by a best response."""
        if "gains" in self._known:
            return self._known["gains"]
        return (self.best - self.values).clamp(min=0)

    @property
    def exploitability(self) -> Tensor:
        """[...] NashConv / P. Rounding cannot make it negative."""
        if self._known:
            known = self._known.get("exploitability")
            return self.gains.mean(-1) if known is None else known
        if self._gap is not None:
            return self._gap
        gap = ((self.best[..., 0] + self.best[..., 1]) / 2).clamp(min=0)
        self._gap = None if self.best.requires_grad else gap
        return gap

    def with_gap(self, gap: ArrayLike) -> Self:
        """With its `exploitability` from NumPy, which is quicker than torch for so few numbers."""
        self._gap = torch.from_numpy(np.asarray(gap))
        return self

    @property
    def nash_conv(self) -> Tensor:
        """[...] the sum of the gains."""
        return self.exploitability * self.best.shape[-1]

    def map(self, function: Callable[..., Tensor], *others: "Scores") -> "Scores":
        """`function` of each figure, and of the same figure of the `others`."""
        keys = "value", "best", *self._known
        return Scores(**{k: function(*(getattr(s, k) for s in (self, *others))) for k in keys})

    def __getnewargs__(self) -> Pair:
        return self.value, self.best

    def __repr__(self) -> str:
        return f"Scores(value={self.value}, exploitability={self.exploitability})"


# So that a function under `torch.func` can return them.
register_pytree_node(
    Scores,
    lambda scores: ([getattr(scores, figure) for figure in FIGURES], None),
    lambda figures, _: Scores(**dict(zip(FIGURES, figures, strict=True))),
)


def choose(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` for members of a batch: `chosen` where `mask` [...] holds, and else `other`."""
    if chosen is other:
        return chosen
    return torch.where(mask[(..., *[None] * (chosen.ndim - mask.ndim))], chosen, other)
