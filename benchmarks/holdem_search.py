"""What new ranges cost in hold'em, and how fast training data is made.

python benchmarks/holdem_search.py

"Beside the iterations" is the share of a one-worker run that is not spent in the solver's
iterations: drawing, building, the hands' values, and writing the shards.
"""

import tempfile
import time
from functools import partial

import torch
from timing import interleaved, seconds, table

from torchcfr import Solver, holdem
from torchcfr.engines.fused.base import FusedEngine
from torchcfr.search.holdem import RandomSituations, solve_situations

CORES, CALLS = torch.get_num_threads(), 50
OOP = "TT+,AJs+,KQs,A5s-A2s:0.5,AQo+,76s:0.25"
IP = "JJ-44,AQs-A9s,KTs+,QTs+,JTs,T9s,98s,65s,AQo:0.5"
SPOTS = {
    "River, all hands": ("Qh7h4s9c2d", 200, 800, "random", "random"),
    "River, all hands, deep": ("Qh7h4s9c2d", 500, 20_000, "random", "random", "50%,100%,a"),
    "River, 70 hands": ("Qh7h4s9c2d", 200, 800, OOP, IP),
    "Turn, 70 hands": ("Qh7h4s9c", 200, 800, OOP, IP),
}
DATA = {
    "Rivers, 1,000 iterations": (RandomSituations(100), 1000),
    "Rivers, 300 iterations": (RandomSituations(100), 300),
    "Rivers, 70 hands, 1,000 iterations": (RandomSituations(100, oop=OOP, ip=IP), 1000),
    "Turns, 200 iterations": (RandomSituations(4, "turn"), 200),
}


def new_ranges(name: str) -> list[object]:
    game = holdem(*SPOTS[name], symmetry=False)
    ranges = [weights * torch.rand(1326) for weights in game.payoff.ranges]
    jobs = {
        "iterations": partial(Solver(game, "dcfr").step, CALLS),
        "ranges": lambda: [game.with_ranges(*ranges) for _ in range(CALLS)],
        "solver": lambda: [Solver(game.with_ranges(*ranges), "dcfr") for _ in range(CALLS)],
    }
    for job in jobs.values():
        job()
    iterations, alone, solver = interleaved(jobs).values()
    return [
        name,
        1e6 * iterations / CALLS,
        1e6 * alone / CALLS,
        alone / iterations,
        solver / iterations,
    ]


def data(name: str) -> list[object]:
    (situations, iterations), advance, spent = DATA[name], FusedEngine.advance, [0.0]

    def timed(*arguments: object) -> object:
        began, state = time.perf_counter(), advance(*arguments)
        spent[0] += time.perf_counter() - began
        return state

    def run(situations: object, workers: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            solve_situations(situations, folder, iterations=iterations, workers=workers)

    run(RandomSituations(1), 1)
    FusedEngine.advance = timed
    alone = seconds(partial(run, situations, 1))
    FusedEngine.advance = advance
    together, count = seconds(partial(run, situations, CORES)), len(situations)
    return [name, count / alone, count / together, f"{1 - spent[0] / alone:.0%}"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    header = "Spot", "An iteration, µs", "with_ranges, µs", "In iterations", "With a new Solver"
    table(header, map(new_ranges, SPOTS))
    header = "Data", "Per second, 1 worker", f"Per second, {CORES} workers", "Beside the iterations"
    table(header, map(data, DATA))
