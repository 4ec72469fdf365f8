"""ReBeL's exact exploitability on one thread, with the algorithm's defaults.

    python benchmarks/rebel.py [games] [--seed 0] [--folder outputs/rebel]

Each run stops at its target, or after the budget of 15 minutes on two cores. It is saved after
every iteration, and the same command resumes it.
"""

import argparse
import json
import time
from pathlib import Path

import torch

from torchcfr import deep

TARGETS = {"liars_dice4": 0.017, "liars_dice5": 0.015, "leduc": 0.02}


def run(game: str, seed: int, folder: Path, every: int, budget: float) -> dict[str, float]:
    saved, log = (folder / f"{game}-{seed}.{suffix}" for suffix in ("npz", "json"))
    resumed = saved.exists() and log.exists()
    record = json.loads(log.read_text()) if resumed else {"training": 0.0, "scoring": 0.0}
    trainer = deep.Trainer(game, "rebel", seed=seed, start=saved if resumed else None)
    while record.get("exploitability", 1) > TARGETS[game]:
        if "exploitability" in record and record["training"] + record["scoring"] > budget:
            break
        began = time.process_time()
        trainer.step()
        record["training"] += (trained := time.process_time()) - began
        if trainer.iterations % every == 0:
            record["exploitability"] = trainer.exploitability.item()
            record["iterations"] = trainer.iterations
            record["scoring"] += time.process_time() - trained
            print(f"{game}: {record}", flush=True)
        trainer.save(saved)
        log.write_text(json.dumps(record))
    return record


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, default=Path("outputs/rebel"))
    parser.add_argument("--every", type=int, default=4, help="iterations between two scores")
    parser.add_argument("--budget", type=float, default=1800, help="CPU seconds for each game")
    options = parser.parse_args()
    if strays := set(options.games) - set(TARGETS):
        parser.error(f"{', '.join(sorted(strays))} has no target")
    torch.set_num_threads(1)
    options.folder.mkdir(parents=True, exist_ok=True)
    settings = options.seed, options.folder, options.every, options.budget
    records = {game: run(game, *settings) for game in options.games}
    print("| Game | Target | Exploitability | Iterations | Training, CPU s | Scoring, CPU s |")
    print("|---|---|---|---|---|---|")
    for game, record in records.items():
        figures = "{exploitability:.4f} | {iterations} | {training:.0f} | {scoring:.0f}"
        print(f"| {game} | {TARGETS[game]} | {figures.format(**record)} |")


if __name__ == "__main__":
    main()
