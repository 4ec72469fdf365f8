"""Public states, and the subgames that begin at them."""

from torchcfr.core.subgames.cut import Cut, PartLabels, restrict
from torchcfr.core.subgames.game import Subgame, check_beliefs
from torchcfr.core.subgames.states import PublicState, PublicStates

__all__ = [
    "Cut",
    "PartLabels",
    "PublicState",
    "PublicStates",
    "Subgame",
    "check_beliefs",
    "restrict",
]
