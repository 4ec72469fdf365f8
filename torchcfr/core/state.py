"""All that a solve carries from one iteration to the next, and the scores of a strategy.

Shapes: S a player's sequences, `...` the batch. A `Pair` has one tensor for each of the P players.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchcfr._util.torch_private import register_pytree_node
from torchcfr.core import wide
from torchcfr.core.treeplex import Treeplex

Pair = tuple[Tensor, ...]

# In the `memory` of a batch: the iteration at which each member met its target, or 0.
FINISHED = "finished"
FIGURES = "value", "best", "values", "gains", "exploitability"  # all that `Scores` may be given
# A state in 16 bits. All arithmetic on it is in float32. Regrets differ in size by many orders, so
# they take bfloat16, which has float32's range, and the iterations correct what its 8 bits round
# away. Nothing corrects the average, which is at most the iteration count, so it takes the 11 bits
# of float16, as the strategy does.
COMPRESSED = {"regret": torch.bfloat16, "strategy": torch.float16, "average": torch.float16}


def pair(function: Callable[[int], Tensor]) -> tuple[Tensor, Tensor]:
    """`function` of each player, where there are surely two."""
    return function(0), function(1)


@dataclass(frozen=True, eq=False)
class State:
    t: int  # the iterations done
    regret: Pair  # [..., S] cumulative; tied sequences hold equal copies
    strategy: Pair  # [..., S] the action probabilities of iteration t + 1; see `with_strategy`
    average: Pair  # [..., S] the weighted sum of the sequence-form strategies played
    # [..., S] for each player, what a minimizer's `step` keeps besides
    extras: tuple[Mapping[str, Tensor], ...] = ({}, {})
    # [...] or [..., S], what a minimizer's `review` keeps
    memory: Mapping[str, Tensor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.extras) != len(self.regret) and not any(self.extras):
            object.__setattr__(self, "extras", tuple({} for _ in self.regret))

    @property
    def requires_grad(self) -> bool:
        tables = (*self.extras, self.memory)
        kept = (tensor for table in tables for tensor in table.values())
        return any(t.requires_grad for t in (*self.regret, *self.strategy, *self.average, *kept))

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
    """`chosen` for the members of the batch where `mask` [...] holds, `other` for the rest."""
    if chosen is other:
        return chosen
    return torch.where(mask[(..., *[None] * (chosen.ndim - mask.ndim))], chosen, other)


def is_compressed(state: State) -> bool:
    return state.regret[0].dtype == COMPRESSED["regret"]


def compressed(state: State) -> State:
    fields: Any = {
        name: tuple(own.to(dtype) for own in getattr(state, name))
        for name, dtype in COMPRESSED.items()
    }
    return replace(state, **fields)


def with_strategy(state: State, treeplexes: Sequence[Treeplex]) -> State:
    """`state`, with the strategy that its regrets give if it has none.

    In 16 bits, it has none where play is in proportion to the positive regrets.
    """
    if state.strategy:
        return state
    dtype = COMPRESSED["strategy"] if is_compressed(state) else state.regret[0].dtype

    def played(treeplex: Treeplex, regret: Tensor) -> Tensor:
        if treeplex.constrained:
            return treeplex.play(widened(regret).relu()).to(dtype)
        strategy = treeplex.uniform(regret.shape[:-1], dtype).to(regret.device)
        blocks = (wide.split(treeplex.blocks, own) for own in (regret, strategy))
        for regrets, shares in zip(*blocks, strict=True):  # so that the temporaries stay small
            total = wide.total(weights := widened(regrets).relu())
            shares.copy_(torch.where(total > 0, weights / total, shares))
        return strategy

    return replace(state, strategy=tuple(map(played, treeplexes, state.regret)))


def widened(tensor: Tensor) -> Tensor:
    """In float32 if it is compressed, and otherwise the tensor itself."""
    return tensor.float() if tensor.dtype in COMPRESSED.values() else tensor


def to_array(tensor: Tensor) -> np.ndarray:
    """NumPy has no bfloat16, so it gets those bits as uint16."""
    bits = tensor.detach().view(torch.uint16) if tensor.dtype == torch.bfloat16 else tensor
    return bits.numpy(force=True)


def from_array(array: np.ndarray) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor.view(torch.bfloat16) if tensor.dtype == torch.uint16 else tensor
