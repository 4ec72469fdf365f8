"""ReBeL's exact exploitability on one thread, with the algorithm's defaults and its usual length.

    python benchmarks/rebel.py [games] [--seed 0] [--folder outputs/rebel]

Times are the process's CPU seconds. The folder gets each run's last checkpoint.
"""

import argparse
import sys
import time
from pathlib import Path

import torch
from timing import table

from torchcfr import deep

TARGETS = {"liars_dice4": 0.017, "liars_dice5": 0.015, "leduc": 0.02}
SCORED = range(5, deep.ReBeL.iterations + 1, 5)


def row(game: str, seed: int, folder: Path | None) -> list[object]:
    began, scoring, errors = time.process_time(), 0.0, []
    trainer = deep.Trainer(game, "rebel", seed=seed)
    for iterations in SCORED:
        trainer.step(iterations - trainer.iterations)
        trained = time.process_time()
        errors.append(f"{trainer.exploitability:.4f}")
        scoring += (now := time.process_time()) - trained
        print(f"{game}, {iterations}: {errors[-1]} after {now - began:.0f} s", file=sys.stderr)
        if folder:
            trainer.save(folder / f"{game}-{seed}.npz")
    seconds = now - began - scoring, scoring / len(SCORED)
    return [f"`{game}`", str(TARGETS[game]), *errors, *(f"{each:.0f}" for each in seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    if strays := set(options.games) - set(TARGETS):
        parser.error(f"{', '.join(sorted(strays))} has no target")
    torch.set_num_threads(1)
    if options.folder:
        options.folder.mkdir(parents=True, exist_ok=True)
    counts = f"After {SCORED[0]} iterations", *map(str, SCORED[1:])
    header = "Game", "Target", *counts, "Training, s", "One score, s"
    table(header, (row(game, options.seed, options.folder) for game in options.games))


if __name__ == "__main__":
    main()
