"""The launches and the bytes of an iteration on the Triton engine, counted without a GPU.

    python benchmarks/gpu_traffic.py [GAME ...]

Triton's interpreter runs some evenly spread programs of each launch, in float32. A program's bytes
are the 32-byte sectors that it reads, plus those that it writes. So a cache is taken to hold what
one program uses, and nothing of what its neighbours or an earlier launch used.

The sweeps store only the numbers that change. Here all do, since the state is random, so a real
solve moves fewer bytes.
"""

import os
import sys
from functools import partial
from pathlib import Path

os.environ["TRITON_INTERPRET"] = "1"
sys.path.append(str(Path(__file__).parents[1]))

import numpy as np
import torch
from timing import table

from tests.support.interpreter import LOAD, STORE, addresses, watching
from torchcfr import Solver, holdem
from torchcfr.engines.triton.resident import ResidentEngine
from torchcfr.experiment.subcommands.selftest import FLOOR_BYTES, LARGE, RANGES, SMALL

SECTOR, SAMPLES = 32, 24
GAMES = SMALL | LARGE
GAMES["a wide flop, short stacks"] = partial(holdem, "Kc8d5h", 100, 200, *RANGES, "75%,a", "a")
SLICE = 10  # iterations of a small game, whose one launch takes any number


def spread(grid: int) -> np.ndarray:
    return np.unique(((np.arange(SAMPLES) + 0.5) * grid / SAMPLES).astype(int))


def row(name: str) -> list[object]:
    solver, moved = Solver(GAMES[name](), dtype="float32", engine="triton"), []
    small = isinstance(engine := solver._engine, ResidentEngine)
    count, state = SLICE if small else 1, solver.state
    schedule = torch.full((count, 1 + solver.algo.arity), 0.5)
    for own in (*state.regret, *state.strategy, *state.average):
        own.uniform_(generator=torch.manual_seed(0))

    def report(_: object, grid: int, events: dict) -> None:
        touched = (
            addresses(own, kind) // SECTOR for own in events.values() for kind in (LOAD, STORE)
        )
        moved.append(sum(len(np.unique(own)) for own in touched) * SECTOR * grid / len(events))

    with watching(report, (lambda grid: [grid // 2]) if small else spread):
        if small:
            engine.advance(state, schedule)
        else:
            _, iterate = engine._launchers(state)
            iterate(engine._table(schedule))
    sequences = sum(own.numel() for own in state.regret)
    each = sum(moved) / count / sequences
    return [name, sequences, len(moved) / count, each, each / FLOOR_BYTES]


if __name__ == "__main__":
    header = "Game", "Sequences", "Launches", "Bytes a sequence", f"Over {FLOOR_BYTES}"
    table(header, map(row, sys.argv[1:] or GAMES))
