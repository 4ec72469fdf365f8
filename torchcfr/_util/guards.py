"""Refusing a gradient that was not recorded, where autograd would silently take it for 0."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchcfr._util.transforms import transforming
from torchcfr.errors import InputError

NOT_UNROLLED = (
    'With grad="value", only solution.value has a gradient, and only to the game\'s inputs. For '
    'strategies, exploitability or hyperparameters, solve with grad="unroll"; for the gradient of '
    "the equilibrium itself, use torchcfr.qre."
)
FIRST_ORDER = (
    'grad="value" gives first derivatives only, in reverse mode. For others, solve with '
    'grad="unroll", or use torchcfr.qre.'
)


class _Refuse(torch.autograd.Function):
    """The identity, whose backward pass raises `message`."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, message: str, *sources: Tensor) -> Tensor:
        ctx.message = message
        return result.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise InputError(ctx.message)


class _FirstOrder(torch.autograd.Function):
    """The identity, whose second derivative raises an error."""

    @staticmethod
    def forward(ctx: Any, source: Tensor) -> Tensor:
        ctx.save_for_backward(source)
        return source.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return refuse_gradient(gradient, (gradient, *ctx.saved_tensors), FIRST_ORDER)


def refuse_gradient(result: Tensor, sources: Sequence[Tensor], message: str) -> Tensor:
    """`result`, whose backward pass raises `message` if any of the `sources` needs a gradient.

    For a result that depends on the sources in a way that autograd did not record.
    """
    if not any(source.requires_grad for source in sources):
        return result
    return _Refuse.apply(result, message, *sources)


def detach_into(sources: list[Tensor], tensor: Tensor) -> Tensor:
    """`tensor`, detached. If it had a gradient, it is added to `sources` for `refuse_gradient`."""
    if not tensor.requires_grad:
        return tensor
    sources.append(tensor)
    return tensor.detach()


def first_order(source: Tensor) -> Tensor:
    """`source`, refusing second derivatives: for a formula that is right only in the first."""
    return _FirstOrder.apply(source) if source.requires_grad else source


def has_tangents(tensors: Iterable[Tensor]) -> bool:
    """Whether forward-mode derivatives or `torch.func` may follow any of them."""
    return transforming() or any(unpack_dual(tensor).tangent is not None for tensor in tensors)


def are_plain(tensors: Sequence[Any], anywhere: bool = False) -> bool:
    """Whether a kernel may read the tensors: float32 or float64, with no derivative to record.

    They must be on the CPU, or with `anywhere` on any real device.
    """
    return all(
        isinstance(tensor, Tensor)
        and (tensor.is_cpu or (anywhere and not tensor.is_meta))
        and tensor.dtype in (torch.float32, torch.float64)
        and not (tensor.requires_grad and torch.is_grad_enabled())
        for tensor in tensors
    ) and not has_tangents(tensors)


def refuse_tangents(tensors: Iterable[Tensor]) -> None:
    """Refuse forward-mode tangents and `torch.func`, which kernels and checkpoints would lose."""
    if transforming():
        raise InputError("torch.func cannot follow a Solver's steps. Use torchcfr.solve.")
    if any(unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise InputError(
            "A solve does not support forward-mode dual tensors. Use backward(), or torch.func.jvp "
            'with grad="unroll" or torchcfr.qre.'
        )
