"""Devices and precisions, as users name them."""

from typing import Any

import torch
from torch import Tensor

from torchcfr.errors import InputError, unknown

DTYPES = {"float32": torch.float32, "float64": torch.float64}


def parse_dtype(dtype: torch.dtype | str) -> torch.dtype:
    name = str(dtype).removeprefix("torch.")
    if name not in DTYPES:
        raise unknown("dtype", name, DTYPES)
    return DTYPES[name]


def parse_device(name: torch.device | str) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise unknown("device", name, ["cpu", "cuda", "cuda:N"]) from None
    if device.type == "cpu":
        return torch.device("cpu")
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError):
        raise InputError(
            f"PyTorch {torch.__version__} finds no {device} device here. Use device=cpu, or a "
            f"machine and a PyTorch build with {device.type.upper()}."
        ) from None


def has_float64(device: torch.device) -> bool:
    try:
        return device.type == "cpu" or torch.empty(0, dtype=torch.float64, device=device).ndim > 0
    except TypeError:  # as on Apple's GPUs
        return False


def with_float64(device: torch.device) -> torch.device:
    """`device`, or the CPU for one that has no float64."""
    return device if has_float64(device) else torch.device("cpu")


def in_best_precision(numbers: Any, device: torch.device) -> Tensor:
    """`numbers` on `device`, in float64 if it has that."""
    dtype = torch.float64 if has_float64(device) else torch.float32
    return torch.as_tensor(numbers, dtype=dtype).to(device)


def convert(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`tensor.to(device, dtype)`, with no float64 ever on the side that is in float32."""
    if tensor.device == device:
        return tensor if tensor.dtype == dtype else tensor.to(dtype)
    return tensor.to(device).to(dtype) if dtype == torch.float64 else tensor.to(dtype).to(device)


def synchronize(device: torch.device) -> None:
    """Wait for the work that is queued on `device`, so that a clock times the work itself."""
    if device.type in ("cpu", "meta"):
        return
    if hasattr(torch.get_device_module(device), "synchronize"):  # a backend may have no queue
        # Not for the whole device, which would spoil a graph that another thread is capturing.
        torch.accelerator.current_stream(device).synchronize()
