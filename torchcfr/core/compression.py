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


def compressed(state: State) -> State:
    """Of one on the CPU."""
    fields: Any = {
        name: tuple(_narrowed(own, dtype) for own in getattr(state, name))
        for name, dtype in COMPRESSED.items()
    }
    return replace(state, **fields)


def widened(tensor: Tensor) -> Tensor:
    """In float32 if it is compressed, and otherwise the tensor itself."""
    return tensor.float() if tensor.dtype in COMPRESSED.values() else tensor


def _narrowed(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    if tensor.dtype == dtype:
        return tensor
    # NumPy asks for huge pages, and its zeros take no memory until they are written.
    narrow = torch.from_numpy(np.zeros(tensor.shape, np.int16)).view(dtype)
    return narrow.copy_(tensor.detach()) if any(tensor.aminmax()) else narrow
