"""ReBeL's exact exploitability on one thread, with the algorithm's defaults and its usual length.

    python benchmarks/rebel.py [games] [--seed 0] [--every 5] [--minutes 15] [--folder FOLDER]

Times are the process's CPU seconds. A game ends early if its next score would come after
`--minutes`. The folder gets each run's last checkpoint.
"""

import argparse
import sys
import time
from pathlib import Path

import torch
from timing import table

from torchcfr import deep

# The exploitability that the paper reports, where it has the game.
PAPER = {"liars_dice4": 0.017, "liars_dice5": 0.015, "leduc": None}


def row(game: str, scored: range, options: argparse.Namespace) -> list[object]:
    began, scoring, errors = time.process_time(), 0.0, []
    trainer = deep.Trainer(game, "rebel", seed=options.seed)
    for count, iterations in enumerate(scored, 1):
        trainer.step(iterations - trainer.iterations)
        trained = time.process_time()
        errors.append(f"{trainer.exploitability:.4f}")
        scoring += time.process_time() - trained
        spent = time.process_time() - began
        print(f"{game}, {iterations}: {errors[-1]} after {spent:.0f} s", file=sys.stderr)
        if options.folder:
            trainer.save(options.folder / f"{game}-{options.seed}.npz")
        if spent * (count + 1) / count > 60 * options.minutes:
            break
    errors += [""] * (len(scored) - count)
    seconds = spent - scoring, scoring / count
    return [f"`{game}`", str(PAPER[game] or "–"), *errors, *(f"{each:.0f}" for each in seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", default=list(PAPER), help=", ".join(PAPER))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=5, choices=[1, 2, 4, 5, 10, 20])
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    if strays := set(options.games) - set(PAPER):
        parser.error(f"{', '.join(sorted(strays))} is not among {', '.join(PAPER)}")
    torch.set_num_threads(1)
    if options.folder:
        options.folder.mkdir(parents=True, exist_ok=True)
    scored = range(options.every, deep.ReBeL.iterations + 1, options.every)
    counts = f"After {scored[0]} iterations", *map(str, scored[1:])
    header = "Game", "The paper", *counts, "Training, s", "One score, s"
    table(header, (row(game, scored, options) for game in options.games))


if __name__ == "__main__":
    main()
