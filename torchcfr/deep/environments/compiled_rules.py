"""A game's rules as functions of one history, which MCCFR's traversal compiles in."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchcfr.games.simulator import State

Node = tuple[int, int]  # a history, as two words of 64 bits


class CompiledRules(NamedTuple):
    """Plain functions of this package, which numba compiles into the traversal.

    Each takes the `tables` and a `Node` first. None may allocate or check bounds.
    """

    tables: Any  # a named tuple of arrays and numbers, whose types are the same for all games
    root: Node
    # -> who acts (or CHANCE, or TERMINAL), the key of their infoset, and how many actions are legal
    turn: Callable[..., tuple[int, int, int]]
    # (k) -> the node after the k-th legal action, in the order of the actions' numbers
    child: Callable[..., Node]
    # (u) -> with chance's outcomes side by side in [0, 1): the node after the one that covers u,
    # and where that one ends
    draw: Callable[..., tuple[Node, float]]
    payoff: Callable[..., float]  # (player), at a terminal
    # Values for globals, as in `compile_kernel`. Their names must not be any of the traversal's.
    constants: Mapping[str, Any] = {}
    keys: Callable[[State], np.ndarray] | None = None  # if `turn`'s are not the environment's


def first_above(ends: np.ndarray, first: int, last: int, u: float) -> int:
    """The first place from `first` at which the ascending `ends` are above u, or else `last`."""
    while first < last:
        middle = (first + last) >> 1
        first, last = (first, middle) if ends[middle] > u else (middle + 1, last)
    return first
