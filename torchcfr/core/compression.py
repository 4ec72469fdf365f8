"""A state in 16 bits. All arithmetic on it is in float32.

Regrets differ in size by many orders, so they take bfloat16, which has float32's range. The
iterations correct what its 8 bits round away. Nothing corrects the average, which is at most the
iteration count, so it takes the 11 bits of float16, as the strategy does. Where play is in
proportion to the positive regrets, the state has no strategy, and so two numbers for each sequence.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.core import wide
from torchcfr.core.state import State
from torchcfr.core.treeplex import Treeplex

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
    """`state`, with the strategy that its regrets give if it has none."""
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
