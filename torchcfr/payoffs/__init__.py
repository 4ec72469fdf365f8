"""Payoff operators: the products A y and Aᵀ x with the first player's utility matrix."""

from torchcfr.payoffs.base import Payoff
from torchcfr.payoffs.dense import DensePayoff
from torchcfr.payoffs.holdem import HoldemPayoff
from torchcfr.payoffs.sparse import SparsePayoff

__all__ = ["DensePayoff", "HoldemPayoff", "Payoff", "SparsePayoff"]
