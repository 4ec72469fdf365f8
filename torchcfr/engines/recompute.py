"""Differentiating a computation without keeping what it computed along the way.

`torch.utils.checkpoint` still builds the whole graph and calls Python for each saved tensor, which
costs more than the small operations of an iteration do. This keeps one node and the inputs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor

from torchcfr._util.guards import has_tangents

Function = Callable[..., Sequence[Tensor]]


def checkpoint(
    function: Function, *inputs: Tensor, adjoint: Function | None = None
) -> Sequence[Tensor]:
    """`function(*inputs)`, which is run again when its gradient is asked for.

    `adjoint(gradients, *inputs)` stands in for that, unless the gradient is to be differentiated.
    """
    device = inputs[0].device
    generator = _random_state(device)
    outputs = function(*(tensor.detach() for tensor in inputs))
    drew = not _random_state(device).equal(generator)
    if drew or any(output.requires_grad for output in outputs):
        # It reads learned tensors or random numbers besides its inputs. PyTorch's way tracks both.
        return torch.utils.checkpoint.checkpoint(function, *inputs, use_reentrant=False)
    return _Replay.apply((function, adjoint), outputs, *inputs)


def _random_state(device: torch.device) -> Tensor:
    return torch.cuda.get_rng_state(device) if device.type == "cuda" else torch.get_rng_state()


def _has_storage(tensor: Tensor) -> bool:
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return True


class _Replay(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, functions: Any, outputs: Sequence[Tensor], *inputs: Tensor) -> Any:
        ctx.function, ctx.adjoint = functions
        ctx.save_for_backward(*inputs)
        return tuple(output.detach() for output in outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        # Batched gradients, as a vectorised Jacobian sends, have no storage for a kernel to read.
        plain = all(map(_has_storage, gradients)) and not has_tangents(gradients)
        if ctx.adjoint and plain and not torch.is_grad_enabled():
            return None, None, *ctx.adjoint(gradients, *ctx.saved_tensors)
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
