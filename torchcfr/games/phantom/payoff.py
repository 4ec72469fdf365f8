"""The payoff operator of a phantom game."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.payoffs import Payoff, Reaches, opposing
from torchcfr.core.payoffs.base import Sources
from torchcfr.errors import InputError
from torchcfr.games.phantom.board import Board
from torchcfr.games.phantom.factors import Factors, factorise
from torchcfr.games.phantom.infosets import find_infosets


class BoardArrays:
    """The large arrays of a board, which all its games in one process share."""

    _alive: ClassVar[WeakValueDictionary[tuple[Board, int], "BoardArrays"]] = WeakValueDictionary()

    def __init__(self, board: Board, cut: int) -> None:
        self.cut = cut
        self.players = find_infosets(board, 0, cut), find_infosets(board, 1, cut)

    @classmethod
    def of(cls, board: Board, cut: int) -> "BoardArrays":
        return cls._alive.get((board, cut)) or cls._alive.setdefault((board, cut), cls(board, cut))

    @cached_property
    def factors(self) -> Factors:
        """Made on demand: reading a saved strategy needs none."""
        return factorise(self.players)


@dataclass(frozen=True, eq=False)
class PhantomPayoff(Payoff):
    traceable, skips_zeros = False, True

    layout: BoardArrays
    payoffs: Tensor  # [..., 3] the first player's, after a win, a draw and a loss

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        first, second = self.layout.players
        return first.treeplex.num_sequences, second.treeplex.num_sequences

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.payoffs,)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, payoffs=function(self.payoffs))

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        return _Product.apply(self._own(player), opposing(player, reaches), self, player)

    def utility_into(self, player: int, reaches: Reaches, out: Tensor) -> None:
        _multiply(self, player, self._own(player), opposing(player, reaches), out)

    def terminal_reach(self, player: int, reaches: Reaches) -> Tensor:
        return _Product.apply(self.payoffs.new_ones(3), opposing(player, reaches), self, player)

    def matches(self, other: Payoff, sources: Sources | None, rounding: float) -> bool:
        if not isinstance(other, PhantomPayoff) or other.layout is not self.layout:
            return super().matches(other, sources, rounding)
        mine, theirs = (side.payoffs.detach().cpu().double() for side in (self, other))
        return torch.allclose(mine, theirs, rounding, atol=0)

    def _own(self, player: int) -> Tensor:
        return -self.payoffs if player else self.payoffs


class _Product(torch.autograd.Function):
    """It is linear in the payoffs and in the reach, so each derivative is a product again."""

    @staticmethod
    def forward(payoffs: Tensor, reach: Tensor, operator: PhantomPayoff, player: int) -> Tensor:
        batch = np.broadcast_shapes(payoffs.shape[:-1], reach.shape[:-1])
        dtype = torch.result_type(payoffs, reach)
        if reach.is_meta:
            return reach.new_empty(*batch, operator.shape[player], dtype=dtype)
        out = torch.empty(*batch, operator.shape[player], dtype=dtype, device="cpu")
        _multiply(operator, player, payoffs, reach, out)
        return out.to(reach.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        payoffs, reach, ctx.operator, ctx.player = inputs
        ctx.save_for_backward(payoffs, reach)
        ctx.save_for_forward(payoffs, reach)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (payoffs, reach), to_payoffs, to_reach = ctx.saved_tensors, None, None
        if ctx.needs_input_grad[0]:
            units = torch.eye(3, dtype=payoffs.dtype)
            parts = (_Product.apply(unit, reach, ctx.operator, ctx.player) for unit in units)
            to_payoffs = torch.stack([(gradient * part).sum(-1) for part in parts], -1)
        if ctx.needs_input_grad[1]:
            to_reach = _Product.apply(payoffs, gradient, ctx.operator, 1 - ctx.player)
        return to_payoffs, to_reach, None, None

    @staticmethod
    def jvp(ctx: Any, of_payoffs: Tensor, of_reach: Tensor, *_: None) -> Tensor:
        payoffs, reach = ctx.saved_tensors
        first = _Product.apply(of_payoffs, reach, ctx.operator, ctx.player)
        return first + _Product.apply(payoffs, of_reach, ctx.operator, ctx.player)

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        """The mapped axis becomes the last of the batch."""
        payoffs, reach = (
            tensor.unsqueeze(-2) if axis is None else tensor.movedim(axis, -2)
            for tensor, axis in zip(inputs[:2], axes, strict=False)
        )
        out = _Product.apply(payoffs, reach, *inputs[2:])
        return out, out.ndim - 2


def _multiply(
    operator: PhantomPayoff, player: int, payoffs: Tensor, reach: Tensor, out: Tensor
) -> None:
    """Fill `out` [..., S], contiguous and on the CPU, one member of the batch at a time."""
    from torchcfr.games.phantom.kernels import multiply

    # The kernels check no bounds.
    sizes = [list(tensor.shape[-1:]) for tensor in (payoffs, reach, out)]
    if sizes != (needed := [[3], [operator.shape[1 - player]], [operator.shape[player]]]):
        raise InputError(
            f"The payoffs, the opponent's reach and the utilities have the last sizes {sizes}, and "
            f"this game needs {needed}. Give a number for each outcome and each sequence."
        )
    batch, factors = out.shape[:-1], operator.layout.factors
    inputs = [
        t.detach().to("cpu", out.dtype).contiguous().expand(*batch, -1) for t in (payoffs, reach)
    ]
    for member in np.ndindex(*batch):
        multiply(factors, player, *(tensor[member].numpy() for tensor in (*inputs, out)))
