"""What the compiled traversal needs of a kind of game."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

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
    constants: Mapping[str, Any] = {}  # values for the functions' globals, as in `compile_kernel`
