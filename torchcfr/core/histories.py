"""Terminals and chance nodes by name, and new numbers for them.

A node's name is its history: the tuple of the names of the actions that lead to it.
"""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchcfr._util.inputs import as_name, overwrite, real_tensor
from torchcfr.core.payoffs import Payoff
from torchcfr.errors import InputError, unknown

History = tuple[str, ...]
Part = tuple[str, Tensor]  # a name for errors, and a payoff [..., 1] or chance's [..., outcomes]

_brief = reprlib.Repr()
_brief.maxtuple, _brief.maxstring = 16, 60
brief = _brief.repr  # a history or a name for a message, cut short if it is long


class Terminals(ABC):
    """Users see the terminals from left to right, whatever their positions in a payoff."""

    payoff: Payoff  # the game's, with the payoffs [..., T] by position as its first parameter
    shape: tuple[int, ...]  # of all payoffs at once, without a batch
    positions: np.ndarray  # [T] of the terminals from left to right

    @abstractmethod
    def histories(self) -> list[History]: ...

    @abstractmethod
    def find(self, history: History) -> int:
        """The position of a terminal."""

    @abstractmethod
    def replace(self, payoffs: Any, chance: Any) -> Payoff:
        """The payoff after `Game.replace`."""

    def chance(self) -> dict[History, dict[str, Tensor]]:
        return {}

    def payoffs(self) -> Tensor:
        """[..., *shape] from left to right."""
        return self.payoff.parameters[0][..., self.positions].unflatten(-1, self.shape)

    def replace_payoffs(self, new: Any) -> Tensor:
        """[..., T] by position, after `Game.replace(payoffs=new)`."""
        current = self.payoff.parameters[0]
        if new is None:
            return current
        if callable(new):
            olds = current[..., self.positions].unbind(-1)
            terminals = zip(self.positions.tolist(), self.histories(), olds, strict=True)
            return overwrite(current, {at: _part(h, new(h, old)) for at, h, old in terminals})
        if isinstance(new, Mapping):
            named = ((as_history(key), value) for key, value in new.items())
            return overwrite(current, {self.find(h): _part(h, value) for h, value in named})
        payoffs = real_tensor(new, "The payoff")
        if payoffs.shape[-len(self.shape) :] != self.shape or payoffs.numel() == 0:
            raise InputError(
                f"The payoffs have shape {list(payoffs.shape)}. Give shape "
                f"[..., {', '.join(map(str, self.shape))}] like game.terminal_payoffs(), "
                "{history: payoff}, or a function of a history and its payoff."
            )
        return payoffs.flatten(-len(self.shape))[..., np.argsort(self.positions)].to(current)


def as_history(key: Any) -> History:
    return tuple(map(as_name, key if isinstance(key, tuple) else (key,)))


def _part(history: History, payoff: Any) -> Part:
    name = brief(history)
    return name, real_tensor(payoff, f"The payoff after {name}")[..., None]


def branch(actions: list[str], history: History, depth: int) -> int:
    if history[depth] not in actions:
        error = unknown(f"action (after {brief(history[:depth])})", history[depth], actions)
        raise InputError(f"{error} A history is a tuple of action names.")
    return actions.index(history[depth])
