"""Games too large to list: building, exact exploitability, memory, and solving to a target.

    python benchmarks/large.py --minutes 0                      # no solves
    python benchmarks/large.py phantom_ttt --folder runs/large  # run it again to continue
    python benchmarks/large.py "liars_dice(numdice=2,dice_sides=6)" --dtype float32 --minutes 5

Each game runs in a process of its own. The first run also compiles kernels, which is not timed.
"""

import argparse
import multiprocessing
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from timing import interleaved, table

import torchcfr
from torchcfr.games.presets import LARGE_PRESETS

# Where a solve stops: at this exploitability, or after so many minutes.
STOPS = {
    "phantom_ttt": (1e-6, 10),
    "dark_hex3": (1e-6, 10),
    "phantom_ttt_abrupt": (1e-3, 60),
    "dark_hex3_abrupt": (1e-3, 60),
}
OTHER_STOP = 1e-5, 15
HEADER = ["Game", "Sequences", "Build, s", "Score, s", "Uniform play's exploitability", "GB"]
HEADER += ["Iterations", "Solve, s", "Exploitability", "Value at least", "at most", "GB in all"]


def measure(name: str, options: argparse.Namespace) -> list[object]:
    start = time.perf_counter()
    game = torchcfr.load_game(name).to(dtype=options.dtype)
    row = [name, sum(game.payoff.shape), time.perf_counter() - start]
    row += [*score(game, options.rounds), peak_gigabytes()]
    target, minutes = STOPS.get(name, OTHER_STOP)
    target = target if options.target is None else options.target
    minutes = minutes if options.minutes is None else options.minutes
    return row + (solve(game, target, minutes, options) if minutes else [None] * 6)


def score(game: torchcfr.Game, rounds: int) -> list[object]:
    """Uniform play reaches every sequence, so no policy takes longer."""
    if not rounds:
        return [None, None]
    policy = torchcfr.uniform_policy(game)
    exploitability = torchcfr.exploitability(game, policy).item()
    seconds = interleaved({"score": lambda: torchcfr.exploitability(game, policy)}, rounds)
    return [seconds["score"], f"{exploitability:.9f}"]


def solve(
    game: torchcfr.Game, target: float, minutes: float, options: argparse.Namespace
) -> list[object]:
    """Its seconds count the evaluations and earlier runs, and not the saving."""
    path = None
    if options.folder:
        options.folder.mkdir(parents=True, exist_ok=True)
        stem = re.sub(r"[^\w+]+", "_", f"{game.name} {options.algo} {options.dtype}")
        path = options.folder / f"{stem}.npz"
    solver = torchcfr.Solver(game, options.algo, start=path if path and path.exists() else None)

    def report() -> list[object]:
        scores = solver.scores()
        # No strategy holds a player below what the best response to it earns.
        bounds = (f"{bound.item():.10f}" for bound in (-scores.best[1], scores.best[0]))
        row = [solver.iterations, solver.seconds, scores.exploitability.item(), *bounds]
        print(game.name, *row, file=sys.stderr, flush=True)
        if path:
            solver.save(path)
        return row

    reported = time.perf_counter()
    try:
        for _ in solver.run(10**9, target, time_limit=60 * minutes):
            if time.perf_counter() - reported > 60 * options.every:
                report()
                reported = time.perf_counter()
    except KeyboardInterrupt:
        report()
        raise
    return [*report(), peak_gigabytes()]


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("games", nargs="*", default=LARGE_PRESETS, help="presets or strings")
    parser.add_argument("--algo", default="auto")
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("--target", type=float, help="the default depends on the game")
    parser.add_argument("--minutes", type=float, help="for each solve; likewise")
    parser.add_argument("--rounds", type=int, default=3, help="of the timed score")
    parser.add_argument("--folder", type=Path, help="where solves are saved and continued")
    parser.add_argument("--every", type=float, default=5, help="minutes between reports and saves")
    options = parser.parse_args()
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        table(HEADER, (pool.submit(measure, name, options).result() for name in options.games))


if __name__ == "__main__":
    main()
