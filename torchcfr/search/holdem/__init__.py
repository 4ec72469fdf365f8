"""Search in hold'em: training data for value networks, and depth limits."""

from torchcfr.search.holdem.data import solve_situations
from torchcfr.search.holdem.leaves import HoldemLeaves
from torchcfr.search.holdem.shards import ValueData
from torchcfr.search.holdem.situations import RandomSituations, Situation

__all__ = ["HoldemLeaves", "RandomSituations", "Situation", "ValueData", "solve_situations"]
