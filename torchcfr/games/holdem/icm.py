"""The Independent Chip Model: what a stack is worth in a tournament's prizes.

A player wins in proportion to the chips, and so on for each later place among those who are left
(Malmuth and Harville). The same order comes from a race in which each player finishes after an
exponentially distributed time, whose rate is that player's chips. So an equity is one integral over
time, where a sum over the orders would have n! terms.
"""

from collections.abc import Sequence

import numpy as np

MOST_PLAYERS = 200
STEP = 0.04  # in the logarithm of time. The trapezoid rule is then exact but for rounding


class Tournament:
    """What a stack is worth to either of the two players in a hand.

    payouts: the prizes, from the first.
    others: the stacks of the players who are not in the hand.
    chips: what the two in the hand have together.
    """

    def __init__(self, payouts: Sequence[float], others: Sequence[float], chips: float) -> None:
        self._prizes, self._chips = np.pad(payouts, (0, len(others) + 2 - len(payouts))), chips
        # A stack above 0 has at least half of a ten-thousandth of a chip.
        self._times = np.exp(np.arange(-40 - np.log(chips), np.log(40 / 5e-5), STEP))
        ahead = np.zeros((len(others) + 1, len(self._times)))  # [k, time] that k have finished
        ahead[0] = 1
        for stack in others:
            finished = -np.expm1(-stack * self._times) * ahead[:-1]
            ahead[:-1] -= finished
            ahead[1:] += finished
        self._before, self._after = self._prizes[:-1] @ ahead, self._prizes[1:] @ ahead

    def equity(self, stack: float) -> float:
        """The expected prize of a player in the hand, whose opponent has the rest of its chips."""
        if stack <= 0:
            return float(self._prizes[-1])
        density = stack * self._times * np.exp(-stack * self._times)
        behind = np.exp(-max(self._chips - stack, 0) * self._times)  # the other is yet to finish
        return float(STEP * density @ (behind * self._before + (1 - behind) * self._after))
