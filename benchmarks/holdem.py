"""Hold'em to 0.1% of the pot in float32, and its memory, beside another solver.

    python benchmarks/holdem.py [--peer PROGRAM] [--avx2] [--compress] [--threads 2] [SPOT ...]

The solvers take turns, each in a new process that has first solved a tiny spot. `--avx2` holds our
kernels to AVX2; give it a peer that is built likewise. `--compress` keeps our state in 16 bits.
The peer is run as

    PROGRAM BOARD POT STACK OOP IP BETS RAISES TARGET THREADS

with the ranges and sizes written as in `SPOTS`, and the target in chips. It merges no sizes, has no
all-in thresholds, and prints lines of a name and a number:

    build           seconds from these arguments to a tree that is ready to solve
    seconds         from then until it meets the target: its set-up, iterations and checks
    bytes           how far its resident memory rose in both
    iterations
    value           what the first player wins beyond half of the pot
    exploitability  the mean of the two players' gains by a best response
    actions         in the betting tree, without its cards
    chips           the sum over its bets and raises of the player's total for the street
    hands           in both ranges, less those that the board blocks
"""

import argparse
import ctypes
import gc
import multiprocessing
import os
import statistics
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from unittest import mock

import torch
from timing import table

from torchcfr import holdem, solve
from torchcfr._util.memory import available
from torchcfr.engines.fused.holdem import engine

NARROW = "88+,ATs+,KQs,AQo+,A5s-A4s", "JJ-66,AQs-ATs,KJs+,QJs,JTs,T9s,AQo"
MIDDLING = (
    "TT+,AJs+,KQs,A5s-A2s:0.5,AQo+,76s:0.25",
    "JJ-44,AQs-A9s,KTs+,QTs+,JTs,T9s,98s,65s,AQo:0.5",
)
WIDE = (
    "99-22,AJs-A2s,KJs-K2s,Q2s+,J4s+,T6s+,96s+,85s+,74s+,63s+,53s+,43s,AJo-A2o,K8o+,Q9o+,J9o+,T9o",
    "22+,A2s+,K2s+,Q4s+,J6s+,T6s+,96s+,86s+,75s+,65s,54s,A4o+,K9o+,Q9o+,J9o+,T9o",
)
SPOTS = {  # board, pot, stack, the two ranges, bets, raises
    "river-small": ("Qs9d5c3h2d", 100, 400, *NARROW, "50%,a", "a"),
    "river-narrow": ("Kd9s5c3h2d", 200, 1800, *MIDDLING, "25%,50%,75%,100%,150%,a", "50%,100%,a"),
    "river-wide": ("Js8d6c4h2s", 100, 1000, *WIDE, "33%,75%,150%,a", "60%,100%,a"),
    "river-paired": ("Th7s7d3cAh", 120, 900, *WIDE, "50%,100%,a", "100%,a"),
    "turn-narrow": ("Qh7h4s9c", 200, 800, *MIDDLING, "50%,a", "100%,a"),
    "turn-wide": ("Kc8d5h2s", 100, 600, *WIDE, "33%,75%,a", "100%,a"),
    "turn-monotone": ("Jh8h5h2h", 100, 900, *WIDE, "50%,100%,a", "100%,a"),
    "flop-narrow": ("QsJh2h", 200, 450, *NARROW, "50%,a", "100%,a"),
    "flop-paired": ("8s8d3c", 200, 400, *MIDDLING, "66%,a", "a"),
    "flop-monotone": ("Ks9s4s", 100, 200, *WIDE, "75%,a", "a"),
}
TINY = "Qh7h4s9s", 10, 10, "AA,QQ", "KK", "50%,a", "100%,a"  # it has a symmetry, as some spots do
TINY_RIVER = "Qh7h4s9s2c", *TINY[1:]
AVX2 = {
    "NUMBA_CPU_NAME": "x86-64-v3",
    "NUMBA_CPU_FEATURES": "+avx2,+fma,+f16c,+bmi,+bmi2",
    "ATEN_CPU_CAPABILITY": "avx2",
}
Figures = dict[str, float]


def resident(name: str) -> float:
    """VmRSS or its peak VmHWM, in bytes, where Linux tells them."""
    if not (status := Path("/proc/self/status")).exists():
        return float("nan")
    return 1024 * float(status.read_text().split(f"{name}:")[1].split()[0])


def forget_peak() -> None:
    """So that VmHWM starts again, and memory which was freed counts when it is used again."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    if (peak := Path("/proc/self/clear_refs")).exists():
        peak.write_text("5")


def measure(spot: tuple, compress: bool = False) -> Figures:
    before, start = resident("VmRSS"), time.perf_counter()
    game = holdem(*spot)
    built = time.perf_counter()
    solution = solve(game, "auto", target=spot[1] / 1000, dtype="float32", compress=compress)
    seconds = time.perf_counter() - built
    actions = [a for street in game.arrangement.nodes for node in street for a in node.actions]
    return {
        "build": built - start,
        "seconds": seconds,
        "bytes": resident("VmHWM") - before,
        "iterations": solution.iterations,
        "value": solution.value.item(),
        "exploitability": solution.exploitability.item(),
        "actions": len(actions),
        "chips": sum(int(action.split()[1]) for action in actions if " " in action),
        "hands": sum(map(len, game.payoff.layout.hands)),
        "sequences": sum(game.payoff.shape),
    }


def warm_and_measure(spot: tuple, threads: int, compress: bool) -> Figures:
    torch.set_num_threads(threads)
    measure(TINY, compress)
    if len(spot[0]) == len(TINY_RIVER[0]):  # rivers have a compiled loop of their own
        measure(TINY_RIVER, compress)
    else:  # and large spots a kernel without a strategy
        with mock.patch.object(engine, "FEWEST_MATCHED", 0):
            measure(TINY, compress)
    available()  # only large spots ask, and so load psutil
    forget_peak()
    return measure(spot, compress)


def ours(spot: tuple, threads: int, compress: bool) -> Figures:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(warm_and_measure, spot, threads, compress).result()


def theirs(program: str, spot: tuple, threads: int) -> Figures:
    command = [program, *map(str, (*spot, spot[1] / 1000, threads))]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    return {name: float(number) for name, number in map(str.split, lines)}


def check(name: str, first: Figures, second: Figures) -> None:
    for key in ("actions", "chips", "hands"):
        assert first[key] == second[key], f"{name} has {first[key]} {key}, not {second[key]}"
    errors = first["exploitability"], second["exploitability"]
    assert max(errors) <= SPOTS[name][1] / 1000 * (1 + 1e-6), f"{name} misses its target"
    assert abs(first["value"] - second["value"]) <= 2 * sum(errors), f"The values of {name} differ"


def row(name: str, options: argparse.Namespace) -> list[object]:
    spot, runs = SPOTS[name], []
    for _ in range(options.rounds):
        runs.append([ours(spot, options.threads, options.compress)])
        if options.peer:
            runs[-1].append(theirs(options.peer, spot, options.threads))
    own, *others = (
        {key: statistics.median(run[key] for run in side) for key in side[0]}
        for side in zip(*runs, strict=True)
    )
    cells = [
        name,
        int(own["sequences"]),
        int(own["iterations"]),
        own["seconds"],
        own["bytes"] / 1e6,
    ]
    for other in others:
        check(name, own, other)
        whole = (own["build"] + own["seconds"]) / (other["build"] + other["seconds"])
        cells += [int(other["iterations"]), other["seconds"], other["bytes"] / 1e6]
        memory = own["bytes"] / other["bytes"] if other["bytes"] else None  # too little to show
        cells += [own["seconds"] / other["seconds"], whole, memory]
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__.replace("%", "%%"))
    parser.add_argument("spots", nargs="*", help=f"any of {', '.join(SPOTS)}, or how they start")
    parser.add_argument("--peer")
    parser.add_argument("--avx2", action="store_true")
    parser.add_argument("--compress", action="store_true")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    if not (names := [name for name in SPOTS if name.startswith(tuple(options.spots or [""]))]):
        parser.error(f"The spots are {', '.join(SPOTS)}.")
    os.environ.update(AVX2 if options.avx2 else {})
    header = ["Spot", "Sequences", "Iterations", "Seconds", "MB"]
    if options.peer:
        header += ["Its iterations", "Its seconds", "Its MB"]
        header += ["Time, ours over its", "With building", "Memory, ours over its"]
    table(header, (row(name, options) for name in names))
