"""The sampling algorithms on Leduc and the classical phantom games, scored exactly.

`targets` trains until each target is met, with three seeds. `table` gives every method the same
time. Time is the CPU seconds of one thread, without loading or scoring. A later call takes the
finished runs from the folder of results, and continues the others from their checkpoints.
"""

import argparse
import json
import sys
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, lru_cache, partial
from hashlib import blake2b
from multiprocessing import get_context
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import torch
from timing import table

from torchcfr import deep, load_game

GAMES = ("leduc", "phantom_ttt", "dark_hex3")
METHODS = (
    *("deep_mmd", "ppo", "deep_pdcfr+", "deep_dcfr+", "deep_cfr", "dream", "escher"),
    *("nfsp", "outcome_mccfr", "external_mccfr"),
)
SAVE_EVERY, SHOW_EVERY = 30, 5  # seconds


class Run(NamedTuple):
    game: str
    method: str
    seconds: float
    target: float = 0.0
    every: int = 0  # the iterations between two scores, which may end it early
    settings: tuple[tuple[str, Any], ...] = ()  # those that differ from the defaults
    seed: int = 0


TARGETS = [
    Run("leduc", "dream", 600, 0.1, 1),
    Run("leduc", "deep_pdcfr+", 600, 0.015, 1, (("episodes", 10**6), ("baseline_steps", 0))),
    Run("kuhn", "nfsp", 600, 0.01, 10),
    Run("leduc", "nfsp", 600, 0.058, 50),
    Run("phantom_ttt", "deep_mmd", 1200, 0.25, 150),
    Run("phantom_ttt", "deep_pdcfr+", 1200, 0.394, 60),
    *(
        Run(game, method, 600, half_of_uniform, 20 if method == "deep_cfr" else 50)
        for game, half_of_uniform in (("phantom_ttt", 0.394), ("dark_hex3", 0.458))
        for method in ("deep_cfr", "dream", "escher")
    ),
]

Result = dict[str, Any]
load = lru_cache(1)(load_game)  # a large game takes longer to build than to score


@cache
def warm_up() -> None:
    torch.set_num_threads(1)
    deep.train("kuhn", iterations=1)  # PyTorch imports its optimizers on first use


def result_of(folder: Path, run: Run) -> Result:
    """A run's files are named after all that defines it, its defaults included."""
    warm_up()
    algo = deep.Trainer(run.game, deep.ALGORITHMS[run.method](**dict(run.settings))).algo
    digest = blake2b(json.dumps([run, algo.hyperparameters]).encode(), digest_size=4).hexdigest()
    done = folder / f"{run.game}-{run.method}-{run.seed}-{digest}.json"
    if not done.exists():
        start = saved if (saved := done.with_suffix(".npz")).exists() else None
        result = train(deep.Trainer(load(run.game), algo, seed=run.seed, start=start), run, saved)
        done.write_text(json.dumps(result | {"run": run._asdict()}))
        saved.unlink(missing_ok=True)
    return json.loads(done.read_text())


def train(trainer: deep.Trainer, run: Run, checkpoint: Path) -> Result:
    spent = saved = shown = trainer.seconds
    while True:
        start = time.process_time()
        trainer.step()
        trainer.seconds = spent = spent + time.process_time() - start  # in place of the wall's
        if spent >= run.seconds or (run.every and trainer.iterations % run.every == 0):
            score = trainer.exploitability.item()
            if spent >= shown + SHOW_EVERY:
                print(f"{checkpoint.stem}: {score:.3g} at {spent:.0f} s", file=sys.stderr)
                shown = spent
            if spent >= run.seconds or score <= run.target:
                counts = {"iterations": trainer.iterations, "episodes": trainer.episodes}
                return {"exploitability": score, "seconds": spent, **counts}
        if spent >= saved + SAVE_EVERY:
            trainer.save(checkpoint)
            saved = spent


def results(runs: Iterable[Run], options: argparse.Namespace) -> Iterator[Result]:
    options.results.mkdir(parents=True, exist_ok=True)
    if options.jobs == 1:
        yield from map(partial(result_of, options.results), runs)
        return
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        yield from pool.map(partial(result_of, options.results), runs)


def target_rows(options: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    chosen = [run for run in TARGETS if run.game in options.games and run.method in options.methods]
    seeds = options.seeds or (0, 1, 2)
    found = results([run._replace(seed=seed) for run in chosen for seed in seeds], options)
    for run in chosen:
        own = [next(found) for _ in seeds]
        method = " ".join([run.method, *(f"algo.{key}={value}" for key, value in run.settings)])
        formats = {"exploitability": "#.3g", "seconds": ".0f", "episodes": ","}
        cells = ("; ".join(format(r[key], spec) for r in own) for key, spec in formats.items())
        yield run.game, f"`{method}`", run.target, *cells


def method_rows(options: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    games, methods, seeds = options.games, options.methods, options.seeds or (0,)
    runs = [Run(g, m, options.seconds, seed=s) for g in games for m in methods for s in seeds]
    found = dict(zip(runs, results(runs, options), strict=True))

    def cell(game: str, method: str) -> str:
        own = [found[Run(game, method, options.seconds, seed=seed)] for seed in seeds]
        return f"{mean(result['exploitability'] for result in own):#.3g}"

    for method in methods:
        yield f"`{method}`", *(cell(game, method) for game in games)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=("table", "targets"), nargs="?", default="table")
    parser.add_argument("--seconds", type=float, default=45.0, help="of each run of the table")
    parser.add_argument("--games", nargs="+", default=GAMES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, help="table: 0, averaged; targets: 0 1 2")
    parser.add_argument("--jobs", type=int, default=1, help="runs at once, each in a process")
    parser.add_argument("--results", type=Path, default=Path("outputs/deep_methods"))
    options = parser.parse_args()
    if options.mode == "table":
        table(["`algo`", *options.games], method_rows(options))
    else:
        header = ["Game", "`algo`", "Target", "Exploitability", "CPU seconds", "Episodes"]
        table(header, target_rows(options))


if __name__ == "__main__":
    main()
