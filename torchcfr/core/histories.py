"""Terminals and chance nodes by name, and new numbers for them.

A node's name is its history: the tuple of the names of the actions that lead to it.
"""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.inputs import as_name, common_device, overwrite, real_tensor
from torchcfr.core.payoffs import Payoff
from torchcfr.errors import InputError, common_batch, unknown

History = tuple[str, ...]
Part = tuple[str, Tensor]  # a name for errors, and payoffs [..., width] or chance's [..., outcomes]

_brief = reprlib.Repr()
_brief.maxtuple, _brief.maxstring = 16, 60
brief = _brief.repr  # a history or a name for a message, cut short if it is long


class Terminals(ABC):
    """A game's T terminals.

    Users see them in the tree's order, from left to right. The payoff may store them in another,
    and a terminal's index there is its *position*.
    """

    payoff: Payoff  # its first parameter has the payoffs [..., T × width], by position
    shape: tuple[int, ...]  # (T,), or in a matrix game the players' action counts
    positions: np.ndarray  # [T] each terminal's position, from left to right

    @abstractmethod
    def histories(self) -> list[History]: ...

    @abstractmethod
    def find(self, history: History) -> int:
        """The position of a terminal."""

    @abstractmethod
    def replace(self, payoffs: Any, chance: Any) -> Payoff:
        """The payoff after `Game.replace`."""

    def chance(self) -> dict[History, dict[str, Tensor]]:
        """`Game.chance_probabilities`."""
        return {}

    @property
    def width(self) -> int:
        """The numbers at a terminal: the first player's payoff if it is zero-sum, or everyone's."""
        return 1 if self.payoff.zero_sum else len(self.payoff.shape)

    def payoffs(self) -> Tensor:
        """[..., *shape] from left to right; [..., *shape, players] unless it is zero-sum."""
        rows = self.payoff.parameters[0].unflatten(-1, (-1, self.width))[..., self.positions, :]
        return rows.flatten(-2).unflatten(-1, self.full_shape)

    def range(self) -> tuple[Tensor, Tensor]:
        """[..., width] the least and the greatest payoff."""
        rows = self.payoff.parameters[0].detach().unflatten(-1, (-1, self.width))
        return rows.amin(-2), rows.amax(-2)

    def replace_payoffs(self, new: Any) -> Tensor:
        """[..., T × width] by position, after `Game.replace(payoffs=new)`."""
        current, full_shape, width = self.payoff.parameters[0], self.full_shape, self.width
        if new is None:
            return current
        if callable(new):
            olds = self.payoffs().flatten(-len(full_shape)).split(width, -1)
            olds = tuple(old[..., 0] for old in olds) if self.payoff.zero_sum else olds
            ends = zip(self.positions.tolist(), self.histories(), olds, strict=True)
            return overwrite(current, {at * width: self._part(h, new(h, u)) for at, h, u in ends})
        if isinstance(new, Mapping):
            named = ((as_history(key), value) for key, value in new.items())
            return overwrite(current, {self.find(h) * width: self._part(h, u) for h, u in named})
        payoffs = real_tensor(new, "The payoff")
        if payoffs.shape[-len(full_shape) :] != full_shape or payoffs.numel() == 0:
            raise InputError(
                f"The payoffs have shape {list(payoffs.shape)}. Give shape "
                f"[..., {', '.join(map(str, full_shape))}] like game.terminal_payoffs(), "
                "{history: payoff}, or a function of a history and its payoff."
            )
        rows = payoffs.flatten(-len(full_shape)).unflatten(-1, (-1, width))
        return rows[..., np.argsort(self.positions), :].flatten(-2).to(current)

    @property
    def full_shape(self) -> tuple[int, ...]:
        """The shape of all payoffs, without a batch."""
        return self.shape if self.payoff.zero_sum else (*self.shape, self.width)

    def _part(self, history: History, payoff: Any) -> Part:
        """One terminal's new payoff as the user gave it, checked."""
        what = f"The payoff after {(name := brief(history))}"
        if self.payoff.zero_sum:
            return name, real_tensor(payoff, what)[..., None]
        if (payoffs := each_payoff(payoff, what)).shape[-1:] != (self.width,):
            raise InputError(
                f"{what} is {brief(payoff)}. Give one for each of {self.width} players."
            )
        return name, payoffs


def each_payoff(payoffs: Any, what: str) -> Tensor:
    """[..., players] from a tensor of that shape, or from a list of each player's payoff [...]."""
    if not isinstance(payoffs, tuple | list) or not payoffs:
        return real_tensor(payoffs, what)
    tensors = [real_tensor(payoff, what) for payoff in payoffs]
    batch = common_batch({f"player {p}": tensor.shape for p, tensor in enumerate(tensors)})
    device = common_device(tensors)
    return torch.stack([tensor.to(device).expand(batch) for tensor in tensors], -1)


def as_history(key: Any) -> History:
    return tuple(map(as_name, key if isinstance(key, tuple) else (key,)))


def branch(actions: list[str], history: History, depth: int) -> int:
    """The index in `actions` of the action that `history` takes at `depth`."""
    if history[depth] not in actions:
        error = unknown(f"action (after {brief(history[:depth])})", history[depth], actions)
        raise InputError(f"{error} A history is a tuple of action names.")
    return actions.index(history[depth])
