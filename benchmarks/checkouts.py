"""This checkout's fused engine beside another's, such as the last release's.

    python benchmarks/checkouts.py OTHER_CHECKOUT [CASE ...]

Each runs in a process of its own, and they take turns. A case is a game or a spot of holdem.py,
an algorithm, and any of: float32, 16 (bits), tremble, batch (of 64), threads (2, not 1).
"""

import os
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

from timing import seconds, table

CASES = [
    *(f"{game} pdcfr+" for game in ("leduc", "liars_dice5", "goofspiel5", "battleship3")),
    *("battleship3 pdcfr+ threads", "leduc pdcfr+ batch", "leduc mmd", "leduc pdcfr+ tremble"),
    *(f"{spot} dcfr" for spot in ("river-paired", "turn-narrow", "flop-paired")),
    *("flop-paired dcfr 16", "flop-paired dcfr threads", "turn-narrow mmd"),
    *("liars_dice2x5 pdcfr+ float32", "phantom_ttt pdcfr+"),
]
JOBS = "iteration", "score", "whole solve of one iteration"
ROUNDS, ROUND_SECONDS = 7, 0.04


def serve() -> None:
    """Read a case, or a job's number and a count. Print the seconds that each of those took."""
    import torch
    from holdem import SPOTS

    import torchcfr

    jobs: list = []
    for line in sys.stdin:
        name, second, *words = line.split()
        if name.isdigit():
            print(seconds(partial(jobs[int(name)], int(second))) / int(second), flush=True)
            continue
        torch.set_num_threads(2 if "threads" in words else 1)
        game = torchcfr.holdem(*SPOTS[name]) if name in SPOTS else torchcfr.load_game(name)
        game = game.tremble(0.01) if "tremble" in words else game
        if "batch" in words:
            noise = torch.randn(64, len(game.terminal_payoffs()), generator=torch.manual_seed(0))
            game = game.replace(payoffs=game.terminal_payoffs() + noise / 10)
        options = {"dtype": "float32" if "float32" in words else None, "compress": "16" in words}
        solver = torchcfr.Solver(game, second, **options)
        solve = partial(torchcfr.solve, game, second, 1, **options)
        jobs = [
            solver.step,
            lambda n, own=solver: [own._engine.score(own.state.average) for _ in range(n)],
            lambda n, solve=solve: [solve() for _ in range(n)],
        ]
        print(sum(game.payoff.shape), flush=True)


def main(other: str, *cases: str) -> None:
    command, pipe = [sys.executable, __file__, "--serve"], subprocess.PIPE
    servers = [
        subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, env=os.environ | {"PYTHONPATH": str(root)}
        )
        for root in (Path(other).resolve(), Path(__file__).resolve().parents[1])
    ]

    def ask(line: str) -> list[float]:
        return [
            float(print(line, file=own.stdin, flush=True) or own.stdout.readline())
            for own in servers
        ]

    def ratio(job: int) -> float:
        count = 1
        for _ in range(2):  # the first calls warm it up
            count = max(1, int(ROUND_SECONDS / ask(f"{job} {count}")[0]))
        return statistics.median(
            ours / theirs for theirs, ours in map(ask, [f"{job} {count}"] * ROUNDS)
        )

    def row(case: str) -> list[object]:
        small = ask(case)[0] < 100_000  # a solve's fixed cost shows only there
        return [case, ratio(0), ratio(1), ratio(2) if small else None]

    table(["Case", *(f"{job}: time over the other's" for job in JOBS)], map(row, cases or CASES))


if __name__ == "__main__":
    serve() if sys.argv[1] == "--serve" else main(*sys.argv[1:])
