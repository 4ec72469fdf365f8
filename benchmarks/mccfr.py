"""MCCFR beside OpenSpiel's C++, on one core. Both start from an empty table.

python benchmarks/mccfr.py [rates] [growth] [baselines]; `growth` takes about 5 GB.
"""

import sys
import time
from dataclasses import dataclass
from statistics import mean, median

import pyspiel
import torch
from timing import table

from torchcfr import deep
from torchcfr.games.presets import SPECS
from torchcfr.minimizers import DCFR

HEX = "dark_hex(num_rows=4,num_cols=3)"
GOOFSPIEL = (
    "turn_based_simultaneous_game(game=goofspiel(num_cards=9,imp_info=True,"
    "points_order=descending))"
)
SAMPLING = {
    "outcome": (deep.OutcomeMCCFR, pyspiel.OutcomeSamplingMCCFRSolver),
    "external": (deep.ExternalMCCFR, pyspiel.ExternalSamplingMCCFRSolver),
}
# A label, the game, the sampling, and the traversals of each player.
CASES = [
    ("Leduc, listed", "leduc", "outcome", 100_000),
    ("Leduc, listed", "leduc", "external", 20_000),
    ("Goofspiel 5, listed", "goofspiel_imp5", "outcome", 40_000),
    ("Flop Hold'em", "flop_holdem", "external", 40_000),
    ("Flop Hold'em", "flop_holdem", "outcome", 100_000),
    ("Liar's Dice 2 × 5", "liars_dice2x5", "outcome", 200_000),
    ("Dark Hex 4 × 3", HEX, "outcome", 100_000),
    ("Goofspiel 9, OpenSpiel's states", GOOFSPIEL, "outcome", 20_000),
]
warm = set()


def seconds(function, *arguments):
    began = time.process_time()
    function(*arguments)
    return time.process_time() - began


def fresh(game, algo):
    """A trainer whose kernels are loaded."""
    if (game, type(algo.minimizer)) not in warm:
        warm.add((game, type(algo.minimizer)))
        deep.train(game, deep.OutcomeMCCFR(episodes=1000, minimizer=algo.minimizer), 1)
    return deep.Trainer(game, algo)


def repeat(function, count):
    for _ in range(count):
        function()


def rates():
    rows = []
    for label, game, sampling, count in CASES:
        ours, theirs = SAMPLING[sampling]
        spiel = pyspiel.load_game(SPECS.get(game, game))
        if spiel.get_type().dynamics == pyspiel.GameType.Dynamics.SIMULTANEOUS:
            spiel = pyspiel.convert_to_turn_based(spiel)
        peer = 2 * count / seconds(repeat, theirs(spiel).run_iteration, count)
        ratios = []
        for episodes in (1000, None, 1):
            trainer = fresh(game, ours(episodes=episodes))
            spent = seconds(trainer.step, count // trainer.algo.episodes)
            ratios.append(trainer.episodes / spent / peer)
        rows.append((label, sampling, round(peer), *ratios))
    table(["game", "sampling", "OpenSpiel's a second", "episodes=1000", "default", "1"], rows)


@dataclass(frozen=True, eq=False)
class UniformDCFR(DCFR):
    """Its play never changes, so an iteration visits as much late in a run as early."""

    def rule(self, regret, instant, keep_positive, keep_negative):
        regret, weights = super().rule(regret, instant, keep_positive, keep_negative)
        return regret, torch.ones_like(weights)


def growth():
    def at(rows, episodes, timed):
        trainer = fresh(HEX, deep.OutcomeMCCFR(episodes=episodes, minimizer=UniformDCFR()))
        while len(trainer._learner.table) < rows:
            trainer.step(max(1, rows // (200 * episodes)))
        return 1e6 * seconds(trainer.step, timed // episodes) / (timed // episodes)

    rows = []
    for episodes in (1, 100):
        small = median(at(10**4, episodes, 300) for _ in range(5))
        large = at(10**7, episodes, 30_000)
        rows.append((episodes, small, large, large / small))
    table(["episodes", "µs an iteration at 10⁴ rows", "at 10⁷", "ratio"], rows)


def baselines():
    """Exploitability on Leduc after a million episodes of each player, over three seeds."""

    def reached(kind, episodes, **settings):
        algo = kind(episodes=episodes, **settings)
        runs = (deep.train("leduc", algo, 10**6 // episodes, seed=seed) for seed in range(3))
        return mean(run.exploitability.item() for run in runs)

    rows = [
        (name, episodes, minimizer, *(reached(kind, episodes, **own) for own in both))
        for name, (kind, _) in SAMPLING.items()
        for episodes in (10, 1000)
        for minimizer in ("cfr", "dcfr")
        for both in [[{"minimizer": minimizer, "baseline": step} for step in (0, 0.02)]]
    ]
    table(["sampling", "episodes", "minimizer", "no baseline", "baseline=0.02"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in sys.argv[1:] or ("rates", "growth", "baselines"):
        {"rates": rates, "growth": growth, "baselines": baselines}[part]()
