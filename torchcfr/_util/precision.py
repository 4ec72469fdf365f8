"""Keeping numbers exact, whatever their size and whatever modes the caller has set."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, wraps
from inspect import isfunction, isgeneratorfunction
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import has_torch_function

P = ParamSpec("P")
T = TypeVar("T")
ACCELERATOR = torch.accelerator.current_accelerator()  # of this build; it starts no driver
AUTOCAST_DEVICES = ["cpu", ACCELERATOR.type] if ACCELERATOR else ["cpu"]
MATMULS: tuple[Any, ...] = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


def times_power_of_2(tensor: Tensor, exponent: Tensor) -> Tensor:
    """`tensor` [..., *any] times 2^exponent [...], in two steps, since that may overflow."""
    exponent = exponent[(..., *[None] * (tensor.ndim - exponent.ndim))].to(tensor.dtype)
    return tensor * (exponent / 2).floor().exp2() * (exponent / 2).ceil().exp2()


def widened(tensor: Tensor) -> Tensor:
    """A tensor of 16-bit floats in float32; any other as it is."""
    return tensor.float() if tensor.dtype in (torch.bfloat16, torch.float16) else tensor


def to_array(tensor: Tensor) -> np.ndarray:
    """`tensor` in NumPy. That has no bfloat16, so such a tensor gives its bits as uint16."""
    bits = tensor.detach().view(torch.uint16) if tensor.dtype == torch.bfloat16 else tensor
    return bits.numpy(force=True)


def from_array(array: np.ndarray) -> Tensor:
    """The inverse of `to_array`."""
    tensor = torch.from_numpy(array)
    return tensor.view(torch.bfloat16) if tensor.dtype == torch.uint16 else tensor


def plain_modes(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with the caller's autocast, TF32, default device and inference mode off."""

    @wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        casting = list(filter(torch.is_autocast_enabled, AUTOCAST_DEVICES))
        # A default device is a mode of `__torch_function__`, which is quicker to rule out.
        moved = has_torch_function((None,)) and torch.get_default_device().type != "cpu"
        try:
            coarse = torch.get_float32_matmul_precision() != "highest"
        except RuntimeError:  # the newer setting is coarser than this older one
            coarse = True
        if not (casting or coarse or moved or torch.is_inference_mode_enabled()):
            return function(*arguments, **options)
        with ExitStack() as modes:
            for device in casting:
                modes.enter_context(torch.autocast(device, enabled=False))
            if coarse:
                modes.enter_context(_full_float32())
            if moved:
                modes.enter_context(torch.device("cpu"))
            if torch.is_inference_mode_enabled():
                modes.enter_context(torch.inference_mode(False))
                modes.enter_context(torch.no_grad())
            return function(*arguments, **options)

    return run


@contextmanager
def _full_float32() -> Iterator[None]:
    """Turn TF32 off for matrix products, in both PyTorch's older setting and its newer one."""
    newer, older = [backend.fp32_precision for backend in MATMULS], "highest"
    with suppress(RuntimeError):  # the caller has used the newer alone
        older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, precision in zip(MATMULS, newer, strict=True):
            backend.fp32_precision = precision


def plain_methods(kind: type[T]) -> type[T]:
    """`plain_modes` on the class's constructor, indexing, public methods and cached properties."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name not in ("__init__", "__getitem__"):
            continue
        if isinstance(member, cached_property):
            member.func = plain_modes(member.func)
        elif isinstance(member, staticmethod):
            setattr(kind, name, staticmethod(plain_modes(member.__func__)))
        elif isfunction(member) and not isgeneratorfunction(member):
            setattr(kind, name, plain_modes(member))
    return kind
