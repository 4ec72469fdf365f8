"""Keeping numbers exact, whatever their size and whatever modes the caller has set."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, wraps
from inspect import isfunction, isgeneratorfunction
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")


def times_power_of_2(tensor: Tensor, exponent: Tensor) -> Tensor:
    """`tensor` [..., *any] times 2^exponent [...], in two steps, since that may overflow."""
    exponent = exponent[(..., *[None] * (tensor.ndim - exponent.ndim))].to(tensor.dtype)
    return tensor * (exponent / 2).floor().exp2() * (exponent / 2).ceil().exp2()


def plain_modes(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, outside its caller's autocast, default device and inference mode."""

    @wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        casting = torch._C._is_any_autocast_enabled()
        moved = torch._C._len_torch_function_stack() and torch.get_default_device().type != "cpu"
        if not (casting or moved or torch.is_inference_mode_enabled()):
            return function(*arguments, **options)
        with ExitStack() as modes:
            if casting:
                modes.enter_context(torch._C._DisableAutocast())
            if moved:
                modes.enter_context(torch.device("cpu"))
            if torch.is_inference_mode_enabled():
                modes.enter_context(torch.inference_mode(False))
                modes.enter_context(torch.no_grad())
            return function(*arguments, **options)

    return run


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
