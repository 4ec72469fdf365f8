"""How many histories a game has, from a few of them, and whether that is surely past a budget.

A probe goes down the tree with a bounded sample of each depth's histories, and multiplies the mean
numbers of children. That is stochastic enumeration (Rubinstein), whose estimate is unbiased.

If the game fits, each estimate X has mean at most the budget B, so a gambler who multiplies a stake
by 1 + λ (X / B − 1) after each probe expects no gain. By Ville's inequality the stake ever grows
`ODDS` times with probability at most 1 / `ODDS`, however X is distributed.
"""

import random
import time
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from torchcfr._util.spiel_walk import CHANCE, chance_outcomes, dead_end

ODDS = 1e6
BETS = np.array([0.95, 0.6, 0.2, 0.05])  # λ; the stake is shared among them
WIDTH = 128  # the largest sample of one depth


class Estimate:
    """The size of a game. It asks for no payoff, since `add_noise` draws each at its first use."""

    def __init__(self, root: Any, name: str, budget: int, check: Callable[[Any], None]) -> None:
        self._root, self._name, self._budget, self._check = root, name, budget, check
        self._random, self._stakes = random.Random(0), np.ones(len(BETS))
        self._total = self._weight = 0.0
        self._first_actions = self._actions(root)  # they may take seconds to list
        self.probes, self.steps, self.seconds = 0, 0, 0.0
        self.exact = False  # whether a probe has seen every history

    @property
    def histories(self) -> float:
        return self._total / self._weight

    @property
    def too_large(self) -> bool:
        return self.histories > self._budget if self.exact else self._stakes.mean() > ODDS

    def probe(self) -> None:
        """Go down the tree once; at first narrowly, as a game may be slow and far too large."""
        began, width = time.perf_counter(), min(WIDTH, 2 ** (1 + self.probes))
        states, actions = [self._root], [self._first_actions]
        size, share = 1.0, 1.0  # `share` is the number of histories that each state stands for
        while states and size < 100 * ODDS * self._budget:
            ends = list(accumulate(map(len, actions)))
            size += share * ends[-1]
            drawn = self._random.sample(range(ends[-1]), min(width, ends[-1]))
            share *= ends[-1] / len(drawn)
            owners = (bisect_right(ends, index) for index in drawn)
            children = [
                states[owner].child(actions[owner][index - ends[owner]])
                for owner, index in zip(owners, drawn, strict=True)
            ]
            self._check(children[0])
            states = [state for state in children if not state.is_terminal()]
            actions, self.steps = list(map(self._actions, states)), self.steps + len(children)
        self.exact, self.probes = share == 1, self.probes + 1
        if self.exact:
            self._total = self._weight = 0
        self._total, self._weight = self._total + width * size, self._weight + width
        self._stakes *= 1 + BETS * (size / self._budget - 1)
        self.seconds += time.perf_counter() - began

    def _actions(self, state: Any) -> Sequence[int]:
        if state.current_player() == CHANCE:
            return chance_outcomes(state, self._name)[0]
        if not (actions := state.legal_actions()):
            raise dead_end(self._name, state)
        return actions
