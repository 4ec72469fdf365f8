"""The time of a raked hold'em iteration, beside an unraked one.

python benchmarks/rake.py
"""

from functools import partial

import torch
from holdem import SPOTS
from timing import interleaved, table

from torchcfr import Solver, holdem

# The spot, the engine, and the iterations to time.
ROWS = [
    ("river-wide", "fused", 1000),
    ("turn-narrow", "fused", 200),
    ("flop-narrow", "fused", 3),
    ("turn-narrow", "torch", 5),
]


def row(name: str, engine: str, iterations: int) -> list[object]:
    jobs = {}
    for key, rake in {"plain": {}, "raked": {"rake": 0.05, "rake_cap": 30}}.items():
        solver = Solver(holdem(*SPOTS[name], **rake), engine=engine, dtype="float32")
        jobs[key] = partial(solver.step, iterations)
        jobs[key]()
    plain, raked = (1e3 * seconds / iterations for seconds in interleaved(jobs).values())
    return [name, engine, plain, raked, raked / plain]


if __name__ == "__main__":
    torch.set_num_threads(2)
    header = "Spot", "Engine", "Unraked, ms", "Raked, ms", "Ratio"
    table(header, (row(*each) for each in ROWS))
