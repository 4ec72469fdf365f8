"""An iteration of CFR on three-player Leduc, beside OpenSpiel's C++ CFR.

python benchmarks/players.py
"""

from functools import partial

import pyspiel
import torch
from timing import interleaved, table

import torchcfr

GAME, STEPS = "leduc_poker(players=3)", 200


def steps(solver: torchcfr.Solver, threads: int) -> None:
    torch.set_num_threads(threads)
    solver.step(STEPS)


if __name__ == "__main__":
    solver = torchcfr.Solver(GAME, "cfr")
    solver.step()
    jobs = {"OpenSpiel": pyspiel.CFRSolver(pyspiel.load_game(GAME)).evaluate_and_update_policy}
    jobs |= {f"torchcfr on {n} thread(s)": partial(steps, solver, n) for n in (1, 2)}
    times = interleaved(jobs, rounds=3)
    theirs = times.pop("OpenSpiel")
    rows = [
        [name, 1e3 * seconds / STEPS, theirs * STEPS / seconds] for name, seconds in times.items()
    ]
    table(
        ["Solver", "ms an iteration", "× OpenSpiel"],
        [["OpenSpiel", 1e3 * theirs, 1], *rows],
    )
