"""A sampling method's exact exploitability in Flop Hold'em, against CPU time on one thread.

    python benchmarks/poker_curves.py public_dcfr+ 30 60 120 [--run FILE]

It scores after each of these CPU seconds of training. Building and scoring are not counted. With a
FILE it goes on from the last call, and the seconds are this call's.
"""

import argparse
import time
from pathlib import Path

import torch

from torchcfr import deep

MBB = 10  # for each chip

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("algo")
parser.add_argument("seconds", type=float, nargs="+")
parser.add_argument("--run", type=Path)
parser.add_argument("--seed", type=int)
args = parser.parse_args()

torch.set_num_threads(1)
start = args.run if args.run and args.run.exists() else None
trainer, trained = deep.Trainer("flop_holdem", args.algo, seed=args.seed, start=start), 0.0
print("| CPU s | Iterations | mbb | CPU s of the score |\n|---|---|---|---|")
for seconds in args.seconds:
    while trained < seconds:
        began = time.process_time()
        for _ in trainer.run(time_limit=1):
            pass
        trained += time.process_time() - began
    if args.run:
        trainer.save(args.run)
    began = time.process_time()
    mbb, scoring = MBB * trainer.exploitability.item(), time.process_time() - began
    print(f"| {trained:.0f} | {trainer.iterations:,} | {mbb:.1f} | {scoring:.1f} |", flush=True)
