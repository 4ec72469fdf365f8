"""Derivatives of any order through a fixed point x = F(x, θ), by the implicit function theorem.

The gradient needs μ = c + (∂F/∂x)ᵀ μ. That is a fixed point too, and is differentiated likewise.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfr._util.transforms import gradients_of
from torchcfr.errors import InputError
from torchcfr.quantal.newton import TOLERANCE, norm

Tensors = Sequence[Tensor]
REFINEMENTS = 8  # the most solves for one gradient


class Equation(NamedTuple):
    image: Callable[[Tensors, Tensors], Tensors]  # F(x, θ), in differentiable torch
    solve: Callable[[Tensors], Tensors]  # c -> (I − ∂F/∂x)⁻¹ c at the solution
    solve_transposed: Callable[[Tensors], Tensors]
    units: Tensors  # [..., 1] for each part of x, the scale on which the parts compare
    tolerance: float  # the residual that a solve aims at, as a share of c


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
            adjoint = _adjoint(equation, inputs, given)

        def image(adjoint: Tensors, known: Tensors) -> Tensors:
            pulled = _pull(equation, known[count:], adjoint, range(count))
            return [c + part for c, part in zip(known, pulled, strict=False)]

        if torch.is_grad_enabled():
            solves = equation.solve_transposed, equation.solve
            units = [1 / unit for unit in equation.units]
            transposed = Equation(image, *solves, units, equation.tolerance)
            adjoint = fixed_point(transposed, adjoint, [*given, *inputs])
        wanted = [k for k in range(count, len(inputs)) if ctx.needs_input_grad[2 + k - count]]
        found = dict(zip(wanted, _pull(equation, inputs, adjoint, wanted), strict=True))
        return None, None, *map(found.get, range(count, len(inputs)))


def _adjoint(equation: Equation, inputs: Tensors, given: Tensors) -> Tensors:
    """μ for the `given` c. At low temperatures a solve loses digits, which further ones restore."""

    def size(parts: Tensors) -> Tensor:
        return norm(list(map(torch.mul, parts, equation.units)))

    adjoint, residual = [torch.zeros_like(c) for c in given], given
    for _ in range(REFINEMENTS):
        adjoint = list(map(torch.add, adjoint, equation.solve_transposed(residual)))
        pulled = _pull(equation, inputs, adjoint, range(len(given)))
        residual = [c + part - mu for c, part, mu in zip(given, pulled, adjoint, strict=True)]
        if not (size(residual) > 10 * max(equation.tolerance, TOLERANCE) * size(given)).any():
            return adjoint
    raise InputError("The gradient of qre is lost in rounding. Raise the temperature.")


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
        return gradients_of(image, adjoint, [inputs[k] for k in wanted], create_graph=again)
