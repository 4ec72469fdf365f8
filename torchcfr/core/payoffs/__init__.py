"""Payoff operators: from the other players' strategies to a player's utilities."""

from torchcfr.core.payoffs.base import Payoff, Reaches, opposing
from torchcfr.core.payoffs.factored import FactoredPayoff
from torchcfr.core.payoffs.listed import DensePayoff, ListedPayoff, MultilinearPayoff, SparsePayoff

__all__ = [
    "DensePayoff",
    "FactoredPayoff",
    "ListedPayoff",
    "MultilinearPayoff",
    "Payoff",
    "Reaches",
    "SparsePayoff",
    "opposing",
]
