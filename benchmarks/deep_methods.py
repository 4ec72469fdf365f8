"""The sampling algorithms on Leduc and the classical phantom games, scored exactly.

`targets` trains until each target is met, with three seeds. `table` gives every method the same
time. Time is the CPU seconds of one thread, without loading or scoring. Each result is added to a
file as soon as it is known, and a later call makes only those that are missing.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import torch
from timing import table

from torchcfr import deep, load_game

GAMES = ("leduc", "phantom_ttt", "dark_hex3")
METHODS = (
    *("deep_mmd", "ppo", "deep_pdcfr+", "deep_dcfr+", "deep_cfr", "dream", "escher"),
    *("outcome_mccfr", "external_mccfr"),
)
# The game, the method, the settings that differ from its defaults, the exploitability to reach,
# the seconds allowed, and the iterations between two scores.
TARGETS = [
    ("phantom_ttt", "deep_mmd", {}, 0.25, 1200, 120),
    ("phantom_ttt", "deep_pdcfr+", {}, 0.394, 1200, 55),
    ("leduc", "dream", {}, 0.1, 600, 1),
    ("leduc", "deep_pdcfr+", {"episodes": 10**6, "baseline_steps": 0}, 0.015, 600, 1),
]

Result = dict[str, Any]
load = cache(load_game)  # a large game takes longer to build than to score


class Results:
    """A file with one line of JSON for each run, which is known by all that defines it."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def get(self, trainer: deep.Trainer, run: Callable[..., Result], **ends: float) -> Result:
        key = {"game": trainer.name, "algo": trainer.algo.name, "seed": trainer.seed, **ends}
        key = json.loads(json.dumps(key | {"hyperparameters": trainer.algo.hyperparameters}))
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        for line in map(json.loads, lines):
            if line["run"] == key:
                return line["result"]
        result = run(trainer, **ends)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            print(json.dumps({"run": key, "result": result}), file=file)
        return result


def train(trainer: deep.Trainer, seconds: float, target: float = 0, every: int = 0) -> Result:
    """Train for `seconds`, or until a score, taken after `every` so many iterations, is at most
    `target`."""
    spent = 0.0
    while True:
        start = time.process_time()
        trainer.step()
        spent += time.process_time() - start
        if spent >= seconds or (every and trainer.iterations % every == 0):
            score = trainer.exploitability.item()
            if spent >= seconds or score <= target:
                counts = {"iterations": trainer.iterations, "episodes": trainer.episodes}
                return {"exploitability": score, "seconds": spent, **counts}


def target_rows(results: Results, options: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    for game, method, settings, target, limit, every in TARGETS:
        if game not in options.games or method not in options.methods:
            continue
        for seed in options.seeds or (0, 1, 2):
            trainer = deep.Trainer(load(game), deep.ALGORITHMS[method](**settings), seed=seed)
            result = results.get(trainer, train, seconds=limit, target=target, every=every)
            figures = (result[key] for key in ("exploitability", "seconds", "episodes"))
            yield game, f"`{method}`", f"{target} in {limit} s", seed, *figures


def method_rows(results: Results, options: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    def mean(game: str, method: str) -> float:
        trainers = (deep.Trainer(load(game), method, seed=seed) for seed in options.seeds or (0,))
        runs = [results.get(trainer, train, seconds=options.seconds) for trainer in trainers]
        return sum(run["exploitability"] for run in runs) / len(runs)

    for method in options.methods:
        yield f"`{method}`", *(mean(game, method) for game in options.games)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=("table", "targets"), nargs="?", default="table")
    parser.add_argument("--seconds", type=float, default=10.0, help="of each run of the table")
    parser.add_argument("--games", nargs="+", default=GAMES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, help="table: 0, averaged; targets: 0 1 2")
    parser.add_argument("--results", type=Path, default=Path("outputs/deep_methods.jsonl"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    deep.train("kuhn", iterations=1)  # PyTorch imports its optimizers on first use
    results = Results(options.results)
    if options.mode == "table":
        table(["`algo`", *options.games], method_rows(results, options))
    else:
        header = ["game", "`algo`", "target", "seed", "exploitability", "seconds", "episodes"]
        table(header, target_rows(results, options))


if __name__ == "__main__":
    main()
