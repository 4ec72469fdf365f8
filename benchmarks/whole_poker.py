"""Whole pokers to a target with `auto` in float32, building included.

    python benchmarks/whole_poker.py [--peer FOLDER] [--compress] [--threads 2] [GAME ...]

Each game has a new process, which has first solved a tiny one. `one_bet` is the first example in
the README of slumbot2019: Flop Hold'em's cards, blinds of 1 and 2, and one pot-sized bet a round.
FOLDER is a checkout of that solver with the example's four programs built. It runs the example's
200 iterations, and what they reach becomes our target. Its best responses are not timed.
"""

import argparse
import multiprocessing
import re
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import torch
from holdem import resident
from timing import table

from torchcfr import Game, load_game, solve
from torchcfr.engines.fused.holdem import engine
from torchcfr.games.openspiel.opening import open_game
from torchcfr.games.poker.game import Poker
from torchcfr.games.poker.rules import PokerNode, Rules

TARGETS = {"flop_holdem": 0.1, "rhode_island": 0.005, "one_bet": 0.00286}  # in chips
NO_LIMIT = (
    "universal_poker(betting=nolimit,bettingAbstraction=fcpa,numPlayers=2,numRounds=2,blind=1 2,"
    "stack=162 162,firstPlayer=1 2,numSuits=4,numRanks=13,numHoleCards=2,numBoardCards=0 3)"
)
POT = 2  # OpenSpiel's action, after the fold and the call


class OneBet(Rules):
    """OpenSpiel's no-limit games cannot cap the bets, or leave out the all-in."""

    def _expand(self, node: PokerNode, state: object, actions: list[int]) -> list:
        facing = node.parent is not None and node.parent.kind != "deal" and node.move == POT
        return super()._expand(node, state, [a for a in actions if a <= POT - facing])


def build(name: str) -> Game:
    if name != "one_bet":
        return load_game(name)
    return Poker.build(name, OneBet(open_game(NO_LIMIT).get_parameters()))


def measure(name: str, target: float, threads: int, compress: bool) -> list:
    torch.set_num_threads(threads)
    options = {"dtype": "float32", "compress": compress}
    with mock.patch.object(engine, "FEWEST_MATCHED", 0):  # the kernel of large games
        solve(load_game("leduc5", max_histories=1), "auto", 8, **options)
    start = time.perf_counter()
    game = build(name)
    solution = solve(game, "auto", target=target, **options)
    seconds = time.perf_counter() - start
    figures = solution.exploitability.item(), solution.value.item(), seconds
    return [name, sum(game.payoff.shape), solution.iterations, *figures, resident("VmHWM") / 1e9]


def theirs(folder: Path, threads: int) -> tuple[float, float, float]:
    """Its seconds, and the bounds on the small blind's value that its best responses give."""
    with tempfile.TemporaryDirectory() as room:
        for path in folder.glob("runs/*_params"):
            shutil.copy(path, room)

        def run(program: str, arguments: str) -> str:
            command = [folder.resolve() / "bin" / program, *arguments.split()]
            done = subprocess.run(command, cwd=room, check=True, capture_output=True, text=True)
            return done.stdout + done.stderr

        settings = f"ms1f3_params none_params mb1b1_params cfrps_params {threads}"
        start = time.perf_counter()
        run("build_hand_value_tree", "ms1f3_params")
        run("build_betting_tree", "ms1f3_params mb1b1_params")
        run("run_cfrp", f"{settings} 1 200")
        seconds = time.perf_counter() - start
        best = re.findall(r"best response: (\S+)", run("run_rgbr", f"{settings} 200 avg raw"))
    return seconds, -float(best[0]), float(best[1])


def row(name: str, options: argparse.Namespace) -> list:
    target, peer = TARGETS[name], options.peer if name == "one_bet" else None
    if peer:
        seconds, low, high = theirs(peer, options.threads)
        target = (high - low) / 2
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        cells = pool.submit(measure, name, target, options.threads, options.compress).result()
    if not peer:
        return [*cells, None, None]
    assert low - 2 * target <= cells[4] <= high + 2 * target, "The values differ"
    return [*cells, seconds, cells[5] / seconds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("games", nargs="*", help=f"any of {', '.join(TARGETS)}")
    parser.add_argument("--peer", type=Path)
    parser.add_argument("--compress", action="store_true")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    if set(options.games) - set(TARGETS):
        parser.error(f"The games are {', '.join(TARGETS)}.")
    header = ["Game", "Sequences", "Iterations", "Exploitability", "Value", "Seconds", "Peak GB"]
    rows = (row(name, options) for name in options.games or TARGETS)
    table([*header, "Its seconds", "Ours over its"], rows)
