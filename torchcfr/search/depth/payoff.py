"""The payoff of a game whose leaves are valued by a function of both players' beliefs.

Shapes: L leaves, H a player's hands, S a player's sequences, `...` a batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcfr._util.modules import evaluating
from torchcfr._util.transforms import all_finite
from torchcfr.core.payoffs import Payoff, Reaches
from torchcfr.core.payoffs.base import NOT_LINEAR
from torchcfr.core.state import Pair, pair
from torchcfr.errors import InputError
from torchcfr.search.depth.leaves import Leaves

# Each player's beliefs [..., L, H] -> what each hand expects to earn, for each player [..., L, H].
LeafFunction = Callable[[Tensor, Tensor], Sequence[Tensor]]


@dataclass(frozen=True, eq=False)
class DepthLimitedPayoff(Payoff):
    linear = traceable = False

    trunk: Payoff  # of the terminals above the leaves
    leaves: Leaves
    function: LeafFunction
    constant_sum: float = 0.0  # which the second player's values include

    def check(self) -> None:
        """Try the function once, so that a fault in it shows when the game is cut."""
        like: Any = {"dtype": self.dtype, "device": self.device}
        reaches = [torch.ones(*self.batch_shape, size, **like) for size in self.shape]
        try:
            self.counterfactual_values(self.leaves.narrowed(), 0, reaches)
        except InputError:
            raise
        except (IndexError, RuntimeError, TypeError, ValueError) as error:
            first, second = (list(own.shape) for own in self.leaves.beliefs(reaches)[0])
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"The leaf function fails on beliefs of the shapes {first} and {second}: {reason}. "
                "Make it take these two tensors, and return two of the same shapes."
            ) from error

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.trunk.shape

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return *self.trunk.parameters, *self.leaves.parameters

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, trunk=self.trunk.map(function), leaves=self.leaves.map(function))

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        if isinstance(reaches, Tensor):
            raise InputError(NOT_LINEAR)
        below = self._below(self.leaves.narrowed(), player, reaches)
        return below + self.trunk.utility(player, reaches)

    def utility_into(self, player: int, reaches: Any, out: Tensor) -> None:
        leaves, multiply = self._for_kernels
        if leaves is not self.leaves and not all(
            map(torch.equal, leaves.parameters, self.leaves.parameters)
        ):  # the user has changed them in place
            vars(self)["_for_kernels"] = (leaves := self.leaves.narrowed()), multiply
        multiply(player, reaches, out)
        out += self._below(leaves, player, reaches)

    @cached_property
    def _for_kernels(self) -> tuple[Leaves, Callable[..., None]]:
        from torchcfr.engines.fused.blocks.sweeper import product_of  # it loads numba

        return self.leaves.narrowed(), product_of(self.trunk)

    def terminal_reach(self, player: int, reaches: Reaches) -> Tensor | None:
        if isinstance(reaches, Tensor):
            reaches = reaches, reaches
        if (above := self.trunk.terminal_reach(player, reaches)) is None:
            return None
        met = self.leaves.meet(player, self.leaves.reach(1 - player, reaches[1 - player]))
        return above + self.leaves.gather(player, met)

    def counterfactual_values(
        self, leaves: Leaves, player: int, reaches: Sequence[Tensor]
    ) -> Tensor:
        """[..., L, H] of the player's hands at the `narrowed` leaves."""
        return counterfactual_values(leaves, partial(self._values, leaves), player, reaches)

    def _below(self, leaves: Leaves, player: int, reaches: Sequence[Tensor]) -> Tensor:
        """[..., S] what each sequence earns at the leaves."""
        return leaves.gather(player, self.counterfactual_values(leaves, player, reaches))

    def _values(self, leaves: Leaves, *beliefs: Tensor) -> Pair:
        """The user's function, with its results checked."""
        like = beliefs[0]
        if isinstance(self.function, nn.Module):
            like = next((w for w in self.function.parameters() if w.is_floating_point()), like)
        inputs = tuple(leaves.widen(own.to(like)) for own in beliefs)
        shapes, values = [own.shape for own in inputs], _call(self.function, inputs)
        listed = isinstance(values, tuple | list) and all(map(torch.is_tensor, values))
        if not listed or [own.shape for own in values] != shapes:
            found = [list(own.shape) for own in values] if listed else type(values).__name__
            raise InputError(
                f"The leaf function returns {found}. Make it return a tensor for each player, of "
                f"the shapes {list(shapes[0])} and {list(shapes[1])}: a value for each hand at "
                "each leaf."
            )
        first, second = (leaves.narrow(own.to(beliefs[0].device)).to(beliefs[0]) for own in values)
        return first, second - self.constant_sum if self.constant_sum else second


def counterfactual_values(
    leaves: Leaves, function: LeafFunction, player: int, reaches: Sequence[Tensor]
) -> Tensor:
    """[..., L, H] of the player's hands, at `leaves` that a zero-sum `function` values."""
    beliefs, totals = leaves.beliefs(reaches)
    met = leaves.meet(0, beliefs[1]), leaves.meet(1, beliefs[0])
    held = beliefs[0] * met[0], beliefs[1] * met[1]
    values = function(*beliefs)  # last, since it may write to its inputs
    if not all_finite(excess := _excess(held, values)):  # which is allowed at impossible hands
        values = pair(lambda p: values[p].where(leaves.possible[p].to(excess.device) > 0, 0))
        if not all_finite(excess := _excess(held, values)):
            leaf = int((~excess.isfinite()).nonzero()[0, -2])
            raise InputError(
                f"The leaf function returns NaN or infinity at {leaves.names[leaf]!r}. Make it "
                "give a finite value to every hand, those of weight 0 included."
            )
    # As in DeepStack, each player gives up half of what the two expect too much. Otherwise a
    # pessimistic function would make up for the gains of best responses.
    mass = held[0].sum(-1, True)
    shift = excess / (mass + mass + mass.logical_not())
    return (values[player] - shift) * met[player] * totals[1 - player]


def _excess(held: Pair, values: Sequence[Tensor]) -> Tensor:
    """[..., L, 1] the sum of what both players expect."""
    return (held[0] * values[0]).sum(-1, True) + (held[1] * values[1]).sum(-1, True)


def bound(leaf_values: Any, leaves: Leaves) -> LeafFunction:
    """The function that a user gave, which is first told of the leaves if it has `bind`."""
    if isinstance(leaf_values, type):
        raise InputError(f"leaf_values is a class. Make one of it: {leaf_values.__name__}().")
    with evaluating(leaf_values):
        function = leaf_values.bind(leaves) if hasattr(leaf_values, "bind") else leaf_values
    if not callable(function):
        raise InputError(
            f"leaf_values is a {type(function).__name__}. Give a function or a module that takes "
            "both players' beliefs and returns both players' values."
        )
    return function


def _call(function: LeafFunction, beliefs: Pair) -> Any:
    """A module's weights are constants: gradients pass through it, and never into it."""
    tracked = any(own.requires_grad for own in beliefs)
    with torch.set_grad_enabled(tracked and torch.is_grad_enabled()), evaluating(function):
        if not (tracked and isinstance(function, nn.Module)):
            return function(*beliefs)
        weights = {name: weight.detach() for name, weight in function.named_parameters()}
        return torch.func.functional_call(function, weights, beliefs)
