"""A game as rules that move many episodes at once.

Shapes: n episodes, P players, A actions, K outcomes of chance, F features.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.tree import CHANCE

__all__ = ["CHANCE", "TERMINAL", "Simulator", "State"]

TERMINAL = -4  # as in OpenSpiel


@dataclass(frozen=True, slots=True, eq=False)
class State:
    """n episodes, each at some history. `state[rows]` picks some of them.

    data: all else that the rules need: a tensor [n, ...], or a dict or tuple of them.
    player: [n] who moves: a player from 0, `CHANCE`, or `TERMINAL` when the episode is over.
    legal: [n, A] booleans, read only where a player moves.
    payoffs: [n, P] of the whole episode, read only where it is over.
    """

    data: Any
    player: Tensor
    legal: Tensor
    payoffs: Tensor

    def __len__(self) -> int:
        return self.player.shape[0]

    def __getitem__(self, rows: Any) -> "State":
        rows = rows.numpy(force=True) if isinstance(rows, Tensor) else rows
        if isinstance(rows, slice) or (rows := np.asarray(rows)).dtype == bool:
            rows = np.arange(len(self))[rows]
        data = each_array(lambda array: _take(array, rows), self.data)
        return State(
            data, _take(self.player, rows), _take(self.legal, rows), _take(self.payoffs, rows)
        )

    @staticmethod
    def cat(states: Sequence["State"]) -> "State":
        """The episodes of all `states`, in their order."""
        return states[0] if len(states) == 1 else each_array(_cat, *states)


class Simulator(ABC):
    """Subclass it with `start`, `step` and `observe`, and with `chances` if chance moves.

    Each is a function of its arguments, row by row: it draws nothing and changes no tensor in
    place. The tensors may be on any device, and the actions come on that of `state.player`.

    name: for titles and messages; by default, the class's.
    zero_sum: whether there are two players, whose payoffs add up to 0. Sampling is then cheaper.
    history_length: set it if `observe` gives only the present. The features are then a player's
        observations and own actions at so many of the latest decisions.
    """

    name: str = ""
    zero_sum: bool = False
    history_length: int = 0

    @abstractmethod
    def start(self, count: int) -> State:
        """`count` copies of the game's beginning, before any move of chance."""

    @abstractmethod
    def step(self, state: State, actions: Tensor) -> State:
        """The `state` after `actions` [n]: in each episode, a legal action or chance's outcome."""

    @abstractmethod
    def observe(self, state: State, players: Tensor) -> Tensor:
        """[n, F] the features of all that each of `players` [n] has seen and done.

        Some player moves in each episode, though it may be another.
        """

    def chances(self, state: State) -> Tensor:
        """[n, K] the probability of each outcome, or any multiple. Chance moves in each episode."""
        raise NotImplementedError

    def names(self, state: State) -> list[str] | None:
        """[n] what the acting player knows, as text. States with equal names are one infoset.

        Without names, states with equal features are, and no check can tell if those show too much.
        """
        return None

    def action_names(self, state: State) -> Sequence[Sequence[str]] | None:
        """[n, A] for a solution's tables; by default, the actions' numbers."""
        return None


def each_array(function: Callable[..., Any], *alike: Any) -> Any:
    """Apply `function` to the corresponding arrays of states or data of one structure."""
    first = alike[0]
    if isinstance(first, (np.ndarray, Tensor)):
        return function(*alike)
    if isinstance(first, State):
        fields = zip(*((s.data, s.player, s.legal, s.payoffs) for s in alike), strict=True)
        return State(*(each_array(function, *field) for field in fields))
    if isinstance(first, dict):
        return {key: each_array(function, *(one[key] for one in alike)) for key in first}
    if isinstance(first, tuple | list):
        parts = (each_array(function, *part) for part in zip(*alike, strict=True))
        return getattr(first, "_make", type(first))(parts)
    return function(*alike)


def padded(rows: Sequence[Sequence[float]]) -> Tensor:
    """[n, K] the `rows` as one tensor, with zeros after the shorter ones."""
    table = np.zeros((len(rows), max(map(len, rows))))
    for row, listed in zip(table, rows, strict=True):
        row[: len(listed)] = listed
    return torch.from_numpy(table)


def _take(array: Any, rows: np.ndarray) -> Any:
    """`array[rows]`, through NumPy where possible, which is several times as fast as torch."""
    if isinstance(array, np.ndarray):
        return array.take(rows, 0)
    try:
        return torch.from_numpy(array.numpy().take(rows, 0))
    except (TypeError, RuntimeError):  # another device, a gradient, or a type that NumPy lacks
        return array[torch.from_numpy(rows).to(array.device)]


def _cat(*arrays: Any) -> Any:
    return torch.cat(arrays) if isinstance(arrays[0], Tensor) else np.concatenate(arrays)
