"""The torch engine: operations in an iteration, and its time eager and compiled.

python benchmarks/torch_engine.py [device=cuda] [game=leduc]
"""

import sys
from collections.abc import Callable
from typing import Any

import pyspiel
from timing import interleaved, table
from torch.utils._python_dispatch import TorchDispatchMode

import torchcfr

ITERATIONS = 1000


class Counter(TorchDispatchMode):
    """Counts the operations that compute something, each a kernel launch or two on a GPU."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def operations(game: torchcfr.Game) -> int:
    """In one iteration of PDCFR+: those of a call with two iterations, less those with one."""
    solver, counts = torchcfr.Solver(game, engine="torch"), []
    solver.step(2)
    for iterations in (1, 2):
        solver._slice = iterations
        with Counter() as counter:
            solver.step(iterations)
        counts.append(counter.count)
    return counts[1] - counts[0]


def stepping(game: torchcfr.Game, compile: bool) -> Callable[[], object]:
    solver = torchcfr.Solver(game, engine="torch", compile=compile)
    solver.step(10)

    def job() -> float:
        solver.step(ITERATIONS)
        return solver.state.regret[0][0].item()  # waits for the device

    return job


def main(device: str = "cpu", game: str = "leduc") -> None:
    names = ["nfg3", "kuhn", "leduc", "goofspiel4", "liars_dice5"]
    counts = [(name, operations(torchcfr.load_game(name))) for name in names]
    table(["Game", "Operations in an iteration"], counts)

    loaded = torchcfr.load_game(game).to(device)
    peer = pyspiel.CFRPlusSolver(loaded.to_openspiel())
    jobs = {"eager": stepping(loaded, False), "compiled": stepping(loaded, True)}
    times = interleaved(jobs | {"peer": peer.evaluate_and_update_policy})
    rows = []
    for name in jobs:
        seconds = times[name] / ITERATIONS
        rows.append((name, seconds * 1e6, times["peer"] / seconds))
    table([f"{game} on {device}", "µs an iteration", "Times OpenSpiel's CFR+"], rows)


if __name__ == "__main__":
    settings = dict(argument.partition("=")[::2] for argument in sys.argv[1:])
    if settings.keys() - {"device", "game"}:
        sys.exit(__doc__)
    try:
        main(**settings)
    except torchcfr.InputError as error:
        sys.exit(str(error))
