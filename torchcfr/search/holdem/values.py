"""Solving one situation, for the values of all its hands."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchcfr._util.precision import plain_modes
from torchcfr.core.state import Pair
from torchcfr.games.holdem.cards import DECK, IDENTITY, parse_cards, unblocked
from torchcfr.games.holdem.game import Holdem
from torchcfr.games.holdem.make import read_spot
from torchcfr.minimizers import Minimizer
from torchcfr.search.holdem.shards import RECORD
from torchcfr.search.holdem.situations import Situation
from torchcfr.solver import Solver

NARROW = 0.8  # if a smaller share of the hands has weight, a tree of their own pays for itself
FEW_MET = 0.01  # if a hand meets less of the opponent's range, card removal needs float64


@dataclass(frozen=True)
class SituationSolver:
    """How each situation is solved."""

    betting: Mapping[str, Any]  # arguments of `holdem`
    algo: Minimizer
    iterations: int
    target: float | None  # as a share of the pot

    def games(self, situation: Situation) -> tuple[Holdem, Holdem]:
        """The game to solve, and the one with all hands. They may be the same."""
        spot = read_spot(*situation[:3], **self.betting)
        ranges = torch.from_numpy(situation.oop), torch.from_numpy(situation.ip)
        everyone = np.flatnonzero(unblocked(spot.cards))
        whole = Holdem.build("holdem", spot, ranges, (everyone, everyone), (IDENTITY,))
        held = np.flatnonzero(situation.oop), np.flatnonzero(situation.ip)
        if len(held[0]) + len(held[1]) > NARROW * 2 * len(everyone):
            return whole, whole
        return Holdem.build("holdem", spot, ranges, held, (IDENTITY,)), whole

    @plain_modes
    def solve(self, situation: Situation) -> np.ndarray:
        """The `RECORD` of a checked situation."""
        game, whole = self.games(situation)
        solver = Solver(game, self.algo, dtype="float32")
        target = None if self.target is None else self.target * situation.pot
        for _ in solver.run(self.iterations, target):
            pass
        weights = _widened(game, whole, solver._answered().weights)
        met = DECK.met(torch.stack(whole.payoff.ranges[::-1])).numpy()
        record = inputs(situation)
        record["mask"] = mask = (met > 0) & whole.payoff.layout.stored[0]
        exact = met[mask].min() < FEW_MET
        values = self._values(whole if exact else whole.to(dtype=torch.float32), weights)
        record["values"] = np.divide(values, met, np.zeros_like(met), where=mask)
        gain = (values[0] @ situation.oop + values[1] @ situation.ip) / (met[0] @ situation.oop)
        record["iterations"], record["exploitability"] = solver.iterations, gain / 2
        return record

    def _values(self, game: Holdem, weights: Pair) -> np.ndarray:
        """[2, 1326] each hand's counterfactual value under a best response."""
        from torchcfr.engines.fused.holdem.sweeper import BoardSweeper  # it loads numba

        values = np.zeros(RECORD["values"].shape)
        best = BoardSweeper(game, ()).hand_values(weights)
        values[:, game.payoff.layout.hands[0]] = torch.stack(best)
        return values


def inputs(situation: Situation) -> np.ndarray:
    """A `RECORD` with all that is known before the solve."""
    record = np.zeros((), RECORD)
    record["board"] = [*parse_cards(situation.board), -1][:5]
    record["pot"], record["stack"], record["ranges"] = *situation[1:3], situation[3:]
    return record


def _widened(game: Holdem, whole: Holdem, weights: Pair) -> Pair:
    """[S] of `game` as those of `whole`. The other hands have no weight, so any play will do."""
    if game is whole:
        return weights
    wide = tuple(weights[0].new_ones(size) for size in whole.payoff.shape)
    for player, own in enumerate(wide):
        own[whole.arrangement.representatives(game.arrangement, player)] = weights[player]
    return wide
