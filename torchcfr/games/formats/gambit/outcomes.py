"""Both players' payoffs, and the check that they have one sum throughout a game."""

import math
from typing import NamedTuple

from torchcfr.games.formats.gambit.tokens import Tokens

# The relative error that a payoff may have been written with, unless it is a whole number.
ROUNDING = 1e-10


class Outcome(NamedTuple):
    utility: float = 0  # the first player's
    total: float = 0  # of both players
    slack: float = 0  # how much of `total` may be due to rounding

    @classmethod
    def of(cls, first: float, second: float) -> "Outcome":
        exact = isinstance(first, int) and isinstance(second, int)
        return cls(first, first + second, 0 if exact else ROUNDING * (abs(first) + abs(second)))

    def plus(self, other: "Outcome") -> "Outcome":
        return Outcome(
            self.utility + other.utility, self.total + other.total, self.slack + other.slack
        )


def read_outcome(tokens: Tokens) -> Outcome:
    """The payoffs up to a closing brace, and that brace."""
    payoffs = []
    while not tokens.skip("}"):
        payoffs.append(tokens.number("a payoff or '}'"))
        tokens.skip(",")
    if len(payoffs) != 2:
        raise tokens.error(
            f"The outcome has {len(payoffs)} payoff(s) for 2 players. Give one for each, with a "
            "point as the decimal mark."
        )
    return Outcome.of(*payoffs)


class ConstantSum:
    """Compares each outcome's sum with the one known most precisely so far."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._best, self._position = Outcome(slack=math.inf), 0

    @property
    def value(self) -> float:
        """Without the rounding error of a float addition."""
        return (
            float(f"{self._best.total:.15g}") if abs(self._best.total) > self._best.slack else 0.0
        )

    def check(self, outcome: Outcome, position: int) -> None:
        best = self._best
        if abs(outcome.total - best.total) > outcome.slack + best.slack:
            raise self._tokens.error(
                f"The game is general-sum: the payoffs sum to {outcome.total} here but to "
                f"{best.total} on line {self._tokens.line(self._position)}. CFR need not reach an "
                "equilibrium there; give a zero-sum or constant-sum game.",
                position,
            )
        if outcome.slack < best.slack:
            self._best, self._position = outcome, position
