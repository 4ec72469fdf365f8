"""Devices and precisions, as users name them."""

import torch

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
