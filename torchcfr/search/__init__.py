"""Search: new games made from a game's subgames, and what is built on their solves."""

from torchcfr.search import holdem
from torchcfr.search.resolving import resolve

__all__ = ["holdem", "resolve"]
