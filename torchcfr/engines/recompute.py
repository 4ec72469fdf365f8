"""Differentiating a computation without keeping what it computed along the way.

`torch.utils.checkpoint` still builds the whole graph and calls Python for each saved tensor, which
costs more than the small operations of an iteration do. This keeps one node and the inputs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor

Function = Callable[..., Sequence[Tensor]]


def checkpoint(function: Function, *inputs: Tensor) -> Sequence[Tensor]:
    """`function(*inputs)`, which is run again when its gradient is asked for."""
    device = inputs[0].device
    generator = _random_state(device)
    outputs = function(*(tensor.detach() for tensor in inputs))
    if any(output.requires_grad for output in outputs) or not _random_state(device).equal(
        generator
    ):
        # It reads learned tensors or random numbers besides its inputs. PyTorch's way tracks both.
        return torch.utils.checkpoint.checkpoint(function, *inputs, use_reentrant=False)
    return _Replay.apply(function, outputs, *inputs)


def _random_state(device: torch.device) -> Tensor:
    return torch.cuda.get_rng_state(device) if device.type == "cuda" else torch.get_rng_state()


class _Replay(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Function, outputs: Sequence[Tensor], *inputs: Tensor) -> Any:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return tuple(output.detach() for output in outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        with torch.enable_grad():
            # Views, so that a path from one input to another is not counted here as well.
            inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            outputs = ctx.function(*inputs)
        live = [k for k, output in enumerate(outputs) if output.requires_grad]
        found = iter(
            torch.autograd.grad(
                [outputs[k] for k in live],
                [tensor for tensor in inputs if tensor.requires_grad],
                [gradients[k] for k in live],
                create_graph=torch.is_grad_enabled(),
                materialize_grads=True,
            )
        )
        return None, None, *(next(found) if tensor.requires_grad else None for tensor in inputs)
