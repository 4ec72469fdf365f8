"""Search in hold'em: training data for value networks, depth limits and new bet sizes."""

from torchcfr.search.holdem.data import solve_situations
from torchcfr.search.holdem.shards import ValueData
from torchcfr.search.holdem.situations import RandomSituations, Situation

__all__ = ["RandomSituations", "Situation", "ValueData", "solve_situations"]
