"""Bounds on a whole poker's value: what best responses earn against a long solve's average.

    python benchmarks/poker_values.py flop_holdem 1000 [--run FILE] [--seconds S]

The solve is in float32, and the best responses in float64. With a FILE, each call goes on from the
last one, for at most S seconds.
"""

import argparse
import math
import time
from pathlib import Path

from torchcfr import solve

DIGITS = 5

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("game")
parser.add_argument("iterations", type=int)
parser.add_argument("--run", type=Path)
parser.add_argument("--seconds", type=float)
args = parser.parse_args()

start = args.run if args.run and args.run.exists() else None
options = {"dtype": "float32", "curve": False, "start": start, "time_limit": args.seconds}
solution = solve(args.game, "dcfr", args.iterations, **options)
if args.run:
    solution.save(args.run)
value, gains = solution.value.item(), solution.gains.tolist()
# Outwards, with a margin for figures that are returned in float32.
low = math.floor((value - gains[1] - 1e-6) * 10**DIGITS) / 10**DIGITS
high = math.ceil((value + gains[0] + 1e-6) * 10**DIGITS) / 10**DIGITS
print(f"{args.game} after {solution.iterations:,} iterations: the value lies in {low} to {high}")
print(f"Exploitability {solution.exploitability.item():.3g}; {time.process_time():.0f} CPU s")
