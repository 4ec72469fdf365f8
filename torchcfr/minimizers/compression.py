"""A state that takes less memory: in 16 bits, or without the strategy that its regrets give."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.precision import widened
from torchcfr.core import wide
from torchcfr.core.state import State
from torchcfr.core.treeplex import Treeplex

# All arithmetic is in float32. Regrets differ in size by many orders, so they take bfloat16, which
# has float32's range, and the iterations correct what its 8 bits round away. Nothing corrects the
# average, which is at most the iteration count, so it takes the 11 bits of float16, as the strategy
# does.
COMPRESSED = {"regret": torch.bfloat16, "strategy": torch.float16, "average": torch.float16}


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

    An engine may leave it out where play is in proportion to the positive regrets.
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
