"""Results that must not pass for constants: asking for their gradient is an error."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcfr.errors import InputError

NOT_UNROLLED = (
    'With grad="value", only solution.value has a gradient, and only to the game\'s inputs. For '
    'strategies, exploitability or hyperparameters, solve with grad="unroll"; for the gradient of '
    "the equilibrium itself, use torchcfr.qre."
)


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, result: Tensor, message: str, *sources: Tensor) -> Tensor:
        ctx.message = message
        return result.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise InputError(ctx.message)


def refuse_gradient(result: Tensor, sources: Sequence[Tensor], message: str) -> Tensor:
    """`result`, which depends on `sources` in a way that autograd did not record."""
    if not any(source.requires_grad for source in sources):
        return result
    return _Refuse.apply(result, message, *sources)
