"""The kernel that takes gradients back through the sweeps and products of recorded iterations.

Shapes: T iterations, B members, S sequences, J infosets, E entries of the payoff. A name stands for
the gradient to it: `strategy` in a `Gradients` is that of the loss to the strategy. It knows no
rule, only the slopes that the rule had.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.team import share
from torchcfr.engines.fused.blocks.kernels import sum_ties

# The rows of a tape: what a player has at the start of an iteration, and then what it finds.
REGRET, STRATEGY, REACH, AVERAGE, VALUES, INSTANT = range(6)


class Record(NamedTuple):
    """One player's treeplex and iterations."""

    owners: np.ndarray  # [S] the infoset of each sequence
    parents: np.ndarray  # [S] the sequence before each
    ties: np.ndarray  # [S], or empty
    free: np.ndarray  # [S] whether it is not locked
    entries: np.ndarray  # [E] the player's sequence in each
    tape: np.ndarray  # [B, T + 1, 6, S]
    # [B, T, 5, S] the rule's weights; the slopes of its regret to the old and the instantaneous
    # regret; those of its weights
    slopes: np.ndarray


class Gradients(NamedTuple):
    """One player's. The first three come for the last state, and leave for the first."""

    regret: np.ndarray  # [B, S]
    strategy: np.ndarray
    average: np.ndarray
    reach: np.ndarray  # [B, S], 0 at first
    utility: np.ndarray
    results: np.ndarray  # [B, T, 2, S] the rule's regret and weights
    sums: np.ndarray  # [B, 2, J + 1] room


def run_back(
    thread: int,
    team: np.ndarray,
    records: Any,  # a pair of `Record`
    gradients: Any,  # a pair of `Gradients`
    payoffs: np.ndarray,  # [B, E]
    to_payoffs: np.ndarray,
    decays: np.ndarray,  # [B, T] the averaging factors
    to_decays: np.ndarray,
    alternating: bool,
) -> None:
    for b in share(thread, team, 0, len(payoffs)):
        for t in range(decays.shape[1] - 1, -1, -1):
            for player in range(1, -1, -1):
                record, to = Record(*records[player]), Gradients(*gradients[player])
                through_reach(record, to, b, t + 1)
                through_play(record, to, b, t)
                through_regrets(record, to, b, t)
                to_decays[b, t] += through_average(record, to, b, t, decays[b, t])
                # Players who update at once both faced the older reach.
                for side in range(player, player + 1 if alternating else 2 - 2 * player):
                    own, other = Record(*records[side]), Record(*records[1 - side])
                    reach = other.tape[b, t + side * alternating, REACH]
                    to_utility = Gradients(*gradients[side]).utility[b]
                    to_reach, sign = Gradients(*gradients[1 - side]).reach[b], 1 - 2 * side
                    for entry in range(payoffs.shape[1]):
                        earned, column = sign * to_utility[own.entries[entry]], other.entries[entry]
                        to_reach[column] += earned * payoffs[b, entry]
                        to_payoffs[b, entry] += earned * reach[column]
        for player in range(2):
            through_reach(Record(*records[player]), Gradients(*gradients[player]), b, 0)


def through_reach(record: Record, to: Gradients, b: int, t: int) -> None:
    """reach[s] = strategy[s] × reach[parent]."""
    strategy, reach = record.tape[b, t, STRATEGY], record.tape[b, t, REACH]
    to_strategy, to_reach = to.strategy[b], to.reach[b]
    for s in range(len(reach) - 1, 0, -1):
        at, parent = np.uint64(s), record.parents[np.uint64(s)]
        to_strategy[at] += to_reach[at] * reach[parent]
        to_reach[parent] += to_reach[at] * strategy[at]


def through_play(record: Record, to: Gradients, b: int, t: int) -> None:
    """strategy = weights / their sum, and the rule. It leaves the instantaneous regrets' gradient.

    Weights that are all 0 count as uniform ones whose sum is 1.
    """
    slopes, strategy = record.slopes[b, t], record.tape[b, t + 1, STRATEGY]
    to_strategy, to_regret, to_instant = to.strategy[b], to.regret[b], to.utility[b]
    totals, means, results = to.sums[b, 0], to.sums[b, 1], to.results[b, t]
    totals[:], means[:] = 0, 0
    for s in range(len(strategy)):
        totals[record.owners[s]] += slopes[0, s]
        means[record.owners[s]] += to_strategy[s] * strategy[s]
    for s in range(len(strategy)):
        total, mean = totals[record.owners[s]], means[record.owners[s]]
        results[0, s] = to_regret[s]
        results[1, s] = (to_strategy[s] - mean) / (total + (total == 0)) if record.free[s] else 0
    for s in range(len(strategy)):
        to_regret[s] = results[0, s] * slopes[1, s] + results[1, s] * slopes[3, s]
        to_instant[s] = results[0, s] * slopes[2, s] + results[1, s] * slopes[4, s]


def through_regrets(record: Record, to: Gradients, b: int, t: int) -> None:
    """instant = values − the infoset's mean value, which is added to the value of its parent."""
    strategy, values = record.tape[b, t, STRATEGY], record.tape[b, t, VALUES]
    to_strategy, to_values, sums = to.strategy[b], to.utility[b], to.sums[b, 0]
    sum_ties(record.ties, to_values)
    sums[:] = 0
    for s in range(len(values)):
        sums[record.owners[s]] += to_values[s]
    to_strategy[0] = to_values[0] = 0
    for s in range(np.uint64(1), np.uint64(len(values))):
        to_mean = to_values[record.parents[s]] - sums[record.owners[s]]
        to_strategy[s] = to_mean * values[s]
        to_values[s] += to_mean * strategy[s]


def through_average(record: Record, to: Gradients, b: int, t: int, decay: float) -> float:
    """average ← average × decay + reach. Returns the decay's gradient."""
    average, to_average, to_reach = record.tape[b, t, AVERAGE], to.average[b], to.reach[b]
    total = 0.0
    for s in range(len(average)):
        total += to_average[s] * average[s]
        to_reach[s] = to_average[s]
        to_average[s] *= decay
    return total
