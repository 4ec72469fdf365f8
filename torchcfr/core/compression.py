"""A state in 16 bits. All arithmetic on it is in float32.

Regrets differ in size by many orders, so they take bfloat16, which has float32's range. The
iterations correct what its 8 bits round away. Nothing corrects the average, which is at most the
iteration count, so it takes the 11 bits of float16, as the strategy does.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.state import State

COMPRESSED = {"regret": torch.bfloat16, "strategy": torch.float16, "average": torch.float16}


def is_compressed(state: State) -> bool:
    return state.regret[0].dtype == COMPRESSED["regret"]


def compressed(state: State) -> State:
    fields: Any = {
        name: tuple(own.to(dtype) for own in getattr(state, name))
        for name, dtype in COMPRESSED.items()
    }
    return replace(state, **fields)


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
