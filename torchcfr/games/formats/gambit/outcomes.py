"""The players' payoffs, and whether they have one sum throughout a game."""

import math
from collections.abc import Sequence
from operator import add
from typing import NamedTuple

from torchcfr.games.formats.gambit.tokens import Tokens

# The relative error that a payoff may have been written with, unless it is a whole number.
ROUNDING = 1e-10


class Outcome(NamedTuple):
    payoffs: tuple[float, ...]  # [players]; whole numbers are ints, and add exactly
    slack: float = 0  # how much of their sum may be due to rounding

    @classmethod
    def of(cls, payoffs: Sequence[float]) -> "Outcome":
        exact = isinstance(sum(payoffs), int)
        return cls(tuple(payoffs), 0 if exact else ROUNDING * sum(map(abs, payoffs)))

    def plus(self, other: "Outcome") -> "Outcome":
        return Outcome(tuple(map(add, self.payoffs, other.payoffs)), self.slack + other.slack)


def read_outcome(tokens: Tokens, players: int) -> Outcome:
    """The payoffs up to a closing brace, and that brace."""
    payoffs = []
    while not tokens.skip("}"):
        payoffs.append(tokens.number("a payoff or '}'"))
        tokens.skip(",")
    if len(payoffs) != players:
        raise tokens.error(
            f"The outcome has {len(payoffs)} payoff(s) for {players} player(s). Give one for each, "
            "with a point as the decimal mark."
        )
    return Outcome.of(payoffs)


class ConstantSum:
    """Compares each outcome's sum with the one known most precisely so far."""

    def __init__(self, players: int) -> None:
        self._holds = players == 2
        self._total: float = 0
        self._slack = math.inf

    @property
    def value(self) -> float | None:
        """Without the rounding error of a float addition; None unless two players have one sum."""
        if not self._holds:
            return None
        return float(f"{self._total:.15g}") if abs(self._total) > self._slack else 0.0

    def add(self, outcome: Outcome) -> None:
        total = sum(outcome.payoffs)
        self._holds &= abs(total - self._total) <= outcome.slack + self._slack
        if outcome.slack < self._slack:
            self._total, self._slack = total, outcome.slack
