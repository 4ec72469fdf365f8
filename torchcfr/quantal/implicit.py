"""Derivatives of any order through a fixed point x = F(x, θ), by the implicit function theorem.

The gradient needs μ = c + (∂F/∂x)ᵀ μ. That is a fixed point too, and is differentiated likewise.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Tensors = Sequence[Tensor]


class Equation(NamedTuple):
    image: Callable[[Tensors, Tensors], Tensors]  # F(x, θ), in differentiable torch
    solve: Callable[[Tensors], Tensors]  # c -> (I − ∂F/∂x)⁻¹ c at the solution
    solve_transposed: Callable[[Tensors], Tensors]


def fixed_point(equation: Equation, solution: Tensors, parameters: Tensors) -> Tensors:
    """`solution`, as a function of the `parameters` θ."""
    return _FixedPoint.apply(equation, solution, *parameters)


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, equation: Equation, solution: Tensors, *parameters: Tensor) -> Any:
        point = tuple(part.clone() for part in solution)
        ctx.equation = equation
        ctx.save_for_backward(*point, *parameters)
        return point

    @staticmethod
    def backward(ctx: Any, *given: Tensor) -> Any:
        equation, count, inputs = ctx.equation, len(given), ctx.saved_tensors
        with torch.no_grad():
            adjoint = equation.solve_transposed(given)

        def image(adjoint: Tensors, known: Tensors) -> Tensors:
            pulled = _pull(equation, known[count:], adjoint, range(count))
            return [c + part for c, part in zip(known, pulled, strict=False)]

        if torch.is_grad_enabled():
            transposed = Equation(image, equation.solve_transposed, equation.solve)
            adjoint = fixed_point(transposed, adjoint, [*given, *inputs])
        wanted = [k for k in range(count, len(inputs)) if ctx.needs_input_grad[2 + k - count]]
        found = dict(zip(wanted, _pull(equation, inputs, adjoint, wanted), strict=True))
        return None, None, *map(found.get, range(count, len(inputs)))


def _pull(equation: Equation, inputs: Tensors, adjoint: Tensors, wanted: Sequence[int]) -> Tensors:
    """The partial derivatives of ⟨adjoint, F⟩ to the `wanted` of the `inputs`, x and then θ."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that the path from θ to x is not counted here as well.
        inputs = [
            t.view_as(t) if t.requires_grad else t.detach().requires_grad_(k in wanted)
            for k, t in enumerate(inputs)
        ]
        image = equation.image(inputs[: len(adjoint)], inputs[len(adjoint) :])
        ends, seeds = zip(
            *(p for p in zip(image, adjoint, strict=True) if p[0].requires_grad), strict=True
        )
        sources = [inputs[k] for k in wanted]
        return torch.autograd.grad(ends, sources, seeds, create_graph=again, materialize_grads=True)
