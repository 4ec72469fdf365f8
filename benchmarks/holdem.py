"""Hold'em to 0.1% of the pot, and its memory.

    python benchmarks/holdem.py [libratus3 libratus4 turn flop memory]

Times cover all of `solve`: its set-up, the iterations and the checks. The Libratus rows need
TORCHCFR_LIBRATUS.
"""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from threading import Event, Thread

import psutil
import torch
from timing import interleaved, table

from torchcfr import Solution, holdem, solve
from torchcfr.games.holdem import Holdem, hunl_subgame

SPOTS: dict[str, Callable[[], Holdem]] = {
    **{f"libratus{number}": partial(hunl_subgame, number) for number in (1, 3, 4)},
    "turn": partial(
        holdem,
        *("Qh7h4s9c", 200, 800),
        "TT+,AJs+,KQs,A5s-A2s:0.5,AQo+,76s:0.25",
        "JJ-44,AQs-A9s,KTs+,QTs+,JTs,T9s,98s,65s,AQo:0.5",
    ),
    "flop": partial(
        holdem,
        *("QsJh2h", 200, 900),
        "88+,ATs+,KQs,AQo+,A5s-A4s",
        "JJ-66,AQs-ATs,KJs+,QJs,JTs,T9s,AQo",
    ),
}
TIMED, WEIGHED = ("libratus3", "libratus4", "turn", "flop"), ("libratus1", "flop")


def run(game: Holdem, iterations: int = 20_000) -> Solution:
    return solve(game, "auto", iterations, game.spot.pot / 1000, engine="fused", dtype="float32")


def warm_up() -> None:
    torch.set_num_threads(2)
    run(holdem("Qh7h4s9c", 10, 10, "AA,QQ", "KK"))


def times(names: list[str]) -> Iterator[list[object]]:
    results: dict[str, list[float]] = {}

    def job(name: str, game: Holdem) -> None:
        solution = run(game)
        assert solution.exploitability <= game.spot.pot / 1000
        results[name] = [solution.iterations, solution.value.item()]

    jobs = {name: partial(job, name, SPOTS[name]()) for name in names}
    seconds = interleaved(jobs, rounds=3 if "flop" in names else 5)
    for name in names:
        yield [name, *results[name], seconds[name]]


def peak_megabytes(name: str) -> float:
    """How far resident memory rises in a new process while it builds the game and solves it."""
    warm_up()
    process, done = psutil.Process(), Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    (watcher := Thread(target=watch)).start()
    run(SPOTS[name](), iterations=100)  # long enough for restarts
    done.set()
    watcher.join()
    return (max(sizes) - sizes[0]) / 1e6


def memory(name: str) -> list[object]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return [name, pool.submit(peak_megabytes, name).result()]


if __name__ == "__main__":
    wanted = sys.argv[1:] or [*TIMED, "memory"]
    known = [name for name in SPOTS if os.environ.get("TORCHCFR_LIBRATUS") or "lib" not in name]
    if len(known) < len(SPOTS):
        print("Without TORCHCFR_LIBRATUS, the Libratus rows are left out.\n")
    warm_up()
    if timed := [name for name in TIMED if name in wanted and name in known]:
        table(["Spot", "Iterations", "Value", "Seconds"], times(timed))
    if "memory" in wanted:
        rows = (memory(name) for name in WEIGHED if name in known)
        table(["Spot", "Peak MB"], rows)
