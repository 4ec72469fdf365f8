"""What an iteration of PDCFR+ costs for each sequence, and how it scales with threads.

    python benchmarks/scaling.py [--threads 2] [--rounds 11] [GAME ...]

A game is a preset, an OpenSpiel string or a spot of holdem.py, which runs in float32. The ceiling
is the speed-up of separate solves, one on each thread, which share only the machine. The engine
gives a game no more threads than its size pays for.
"""

import argparse
import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import torch
from holdem import SPOTS
from timing import interleaved, seconds, table

import torchcfr

SMALL = ["leduc", "liars_dice5", "liars_dice(dice_sides=6)"]
LISTED = ["battleship3", "liars_dice(dice_sides=7)"]
LARGE = ["phantom_ttt", "liars_dice2x5", "dark_hex3_abrupt"]
SLICE = 0.5  # seconds of iterations that are timed at once


def load(name: str) -> torchcfr.Game:
    if name not in SPOTS:
        return torchcfr.load_game(name, max_histories=5_000_000)
    return torchcfr.holdem(*SPOTS[name]).to(dtype="float32")


def measure(name: str, threads: int, rounds: int) -> list[object]:
    game = load(name)
    solvers = [torchcfr.Solver(game, "pdcfr+") for _ in range(threads)]

    def step(threads: int, iterations: int, solver: torchcfr.Solver = solvers[0]) -> None:
        torch.set_num_threads(threads)
        solver.step(iterations)

    def apart(iterations: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(partial(step, 1, iterations), solvers))

    apart(6)  # early iterations reach more of a game than later ones do, and cost more
    count = 1
    while (taken := seconds(partial(step, 1, count))) < SLICE / 4:
        count *= 4
    count = math.ceil(count * SLICE / taken)
    jobs = {str(n): partial(step, n, count) for n in (1, threads)}
    times = interleaved(jobs | {"apart": partial(apart, count)}, rounds)
    one, many, separate = (time / count for time in times.values())
    ceiling = threads * one / separate
    sequences = sum(game.payoff.shape)
    return [name, sequences, 1e3 * one, 1e9 * one / sequences, one / many, ceiling]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "games", nargs="*", default=[*SMALL, *LISTED, "turn-wide", "flop-narrow", *LARGE]
    )
    parser.add_argument("--threads", type=int, default=2, help="to compare with one")
    parser.add_argument("--rounds", type=int, default=11)
    options = parser.parse_args()
    if options.threads < 2 or options.rounds < 1:
        parser.error("Give at least 2 threads and 1 round.")
    header = ["Game", "Sequences", "ms an iteration, 1 thread", "ns a sequence"]
    header += [f"Speed-up on {options.threads} threads", "Ceiling"]
    table(header, (measure(name, options.threads, options.rounds) for name in options.games))


if __name__ == "__main__":
    main()
