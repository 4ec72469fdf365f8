"""Heads-up hold'em, from before the flop or from a board."""

from torchcfr.games.holdem.cards import HANDS
from torchcfr.games.holdem.equities import preflop_equities
from torchcfr.games.holdem.game import Holdem
from torchcfr.games.holdem.libratus import hunl_subgame
from torchcfr.games.holdem.make import holdem, load_spot
from torchcfr.games.holdem.node import Holdings, Node
from torchcfr.games.holdem.ranges import parse_range

__all__ = [
    "HANDS",
    "Holdem",
    "Holdings",
    "Node",
    "holdem",
    "hunl_subgame",
    "load_spot",
    "parse_range",
    "preflop_equities",
]
