"""The numbers of a public game's rules: tensors over both players' hands, each kept once."""

from collections.abc import Hashable
from hashlib import blake2b
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.guards import has_tangents
from torchcfr._util.inputs import real_tensor
from torchcfr._util.transforms import lasting, members, varies
from torchcfr.errors import InputError


def table(value: Any, hands: tuple[int, int], what: str) -> Tensor:
    """[..., H0 or 1, H1 or 1] from a number, or from a tensor that broadcasts to the hands."""
    tensor = real_tensor(value, what).cpu()
    if tensor.ndim == 0:
        return tensor[None, None]
    fits = all(size in (1, count) for size, count in zip(tensor.shape[-2:], hands, strict=False))
    if tensor.ndim == 1 or not fits or not tensor.numel():
        raise InputError(
            f"{what} has shape {list(tensor.shape)}. Give a number, or a tensor that broadcasts to "
            f"[..., {hands[0]}, {hands[1]}] for a batch and the two players' hands. A vector needs "
            "its other axes: x[:, None] for player 0, x[None] for player 1, x[:, None, None] for a "
            "batch."
        )
    return tensor


class TableSet:
    """Numbers them, and gives equal ones the same number unless they carry gradients."""

    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self._numbers: dict[Hashable, int] = {}

    def add(self, tensor: Tensor) -> int:
        key: Hashable = len(self.tensors)
        if not (varies(tensor) or has_tangents([tensor])):
            with lasting():
                key = tensor.shape, blake2b(members(tensor).contiguous().numpy().data).digest()
        if key not in self._numbers:
            self._numbers[key] = len(self.tensors)
            self.tensors.append(tensor)
        return self._numbers[key]

    def flattened(self, hands: tuple[int, int]) -> Tensor:
        """[..., tables × H0 × H1]"""
        batch = torch.broadcast_shapes(*{tensor.shape[:-2] for tensor in self.tensors})
        return torch.stack([t.expand(*batch, *hands) for t in self.tensors], -3).flatten(-3)
