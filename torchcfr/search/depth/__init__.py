"""Depth limits: games whose leaves are valued by a function of both players' beliefs."""

from torchcfr.search.depth.decomposition import solve_in_parts
from torchcfr.search.depth.exact import ExactValues
from torchcfr.search.depth.game import cut, limited_game, split
from torchcfr.search.depth.leaves import Leaves, Limit

__all__ = ["ExactValues", "Leaves", "Limit", "cut", "limited_game", "solve_in_parts", "split"]
