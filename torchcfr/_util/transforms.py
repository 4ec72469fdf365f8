"""Running under `torch.func`.

Kernels, checks and caches need plain tensors. But every solve and score already takes a batch and
has ordinary gradients, so `vmap` becomes one more batch axis, and `grad` a call of autograd.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.torch_private import (
    plain_numbers,
    plain_tensors,
    transforming,
    untransformed,
    varies,
)

__all__ = [
    "all_finite",
    "anywhere",
    "as_numpy",
    "gradients_of",
    "plain_numbers",
    "plain_tensors",
    "through_transforms",
    "transforming",
    "unwrapped",
    "varies",
]

Function = Callable[..., Sequence[Any]]  # tensors -> tensors, of which some may be None


def anywhere(mask: Any) -> bool:
    """`mask.any()`, also over the axes of `vmap`."""
    return bool((plain_numbers(mask) if isinstance(mask, Tensor) else mask).any())


def all_finite(tensor: Tensor) -> bool:
    """By NumPy where it can read the tensor, since that is far quicker for a small one."""
    if tensor.is_cpu and tensor.dtype != torch.bfloat16 and not transforming():
        return bool(np.isfinite(tensor.numpy(force=True)).all())
    return tensor.is_meta or not anywhere(~tensor.isfinite())


def as_numpy(tensor: Tensor) -> np.ndarray:
    """Its numbers, from any device. For a few, NumPy takes a fraction of torch's time."""
    if not transforming():
        return tensor.numpy(force=True)
    with plain_tensors():
        return plain_numbers(tensor).numpy(force=True).reshape(tensor.shape)


def unwrapped(value: Any) -> Any:
    """A dataclass without the wrappers that a transform has put around its tensors."""
    if not is_dataclass(value) or isinstance(value, type):
        return value
    items = ((item.name, getattr(value, item.name)) for item in fields(value) if item.init)
    tensors = {k: plain_numbers(v) for k, v in items if isinstance(v, Tensor)}
    return replace(value, **tensors) if tensors else value


def through_transforms(function: Function, inputs: Sequence[Tensor]) -> Sequence[Any]:
    """`function(*inputs)` on ordinary tensors, as one operation that `torch.func` can transform.

    The function must treat a new first axis of all its inputs as a batch. Each derivative calls it
    again, so it must give the same results each time.
    """
    return _Untransformed.apply(function, *inputs)


class _Untransformed(torch.autograd.Function):
    """Calls a function outside all transforms, and gives each transform its rule for the call."""

    @staticmethod
    def forward(function: Function, *inputs: Any) -> Any:
        with untransformed():
            return tuple(out if out is None else out.detach() for out in function(*inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.function = inputs[0]
        ctx.shapes = [None if out is None else (out.shape, out.dtype) for out in output]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])
        ctx.set_materialize_grads(False)
        whole = (out for out in output if out is not None and not out.is_floating_point())
        ctx.mark_non_differentiable(*whole)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        wanted = [k for k, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        given = {k: gradient for k, gradient in enumerate(gradients) if gradient is not None}
        pull = _pullback(ctx.function, list(given), wanted)
        found = _Untransformed.apply(pull, *ctx.saved_tensors, *given.values())
        return None, *map(dict(zip(wanted, found, strict=True)).get, range(len(ctx.saved_tensors)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Any) -> Any:
        """A pullback is linear, and its own pullback is the forward derivative."""
        inputs = ctx.saved_tensors
        given = {k: tangent for k, tangent in enumerate(tangents) if tangent is not None}
        real = [k for k, kind in enumerate(ctx.shapes) if kind and kind[1].is_floating_point]
        zeros = [
            torch.zeros(ctx.shapes[k][0], dtype=ctx.shapes[k][1], device=inputs[0].device)
            for k in real
        ]
        places = list(range(len(inputs), len(inputs) + len(real)))
        push = _pullback(
            _pullback(ctx.function, real, list(given)), list(range(len(given))), places
        )
        found = _Untransformed.apply(push, *inputs, *zeros, *given.values())
        return tuple(map(dict(zip(real, found, strict=True)).get, range(len(ctx.shapes))))

    @staticmethod
    def vmap(info: Any, axes: Any, function: Function, *inputs: Tensor) -> Any:
        batched = (
            tensor.expand(info.batch_size, *tensor.shape)
            if axis is None
            else tensor.movedim(axis, 0)
            for tensor, axis in zip(inputs, axes[1:], strict=True)
        )
        return _Untransformed.apply(function, *batched), 0


def _pullback(function: Function, outputs: list[int], wanted: list[int]) -> Function:
    """(*inputs, *gradients of these `outputs`) -> the gradients of the `wanted` inputs."""

    def pull(*tensors: Tensor) -> Sequence[Tensor]:
        inputs, gradients = list(tensors[: len(tensors) - len(outputs)]), tensors[-len(outputs) :]
        again = torch.is_grad_enabled()  # only inside another pullback
        with torch.enable_grad():
            for k in wanted:
                live = again and inputs[k].requires_grad
                inputs[k] = (
                    inputs[k].view_as(inputs[k]) if live else inputs[k].detach().requires_grad_()
                )
            results = function(*inputs)
            chosen, sources = [results[k] for k in outputs], [inputs[k] for k in wanted]
            return gradients_of(chosen, gradients, sources, create_graph=again)

    return pull


def gradients_of(
    outputs: Sequence[Tensor],
    seeds: Sequence[Tensor],
    sources: Sequence[Tensor],
    create_graph: bool,
) -> Sequence[Tensor]:
    """`torch.autograd.grad`, where an output may be constant and a source may be unused."""
    live = [k for k, output in enumerate(outputs) if output.requires_grad]
    if not live:
        return [torch.zeros_like(source) for source in sources]
    outputs, seeds = [outputs[k] for k in live], [seeds[k] for k in live]
    return torch.autograd.grad(
        outputs, sources, seeds, create_graph=create_graph, materialize_grads=True
    )
