"""How much of a half-trained policy's exploitability the learned best responses find.

Everything is seeded and runs on one thread. The seconds are the CPU's, for the bound alone.
"""

import argparse
import time

import torch
from timing import table

from torchcfr import deep

# Each stops well short of what its algorithm reaches.
POLICIES = {
    "leduc": (deep.DeepPDCFRPlus(), 45),
    "phantom_ttt": (deep.DeepMMD(episodes=2000, hidden=(64, 64)), 100),
}


def rows(games, seeds):
    for game in games:
        trainer = deep.train(game, *POLICIES[game])
        true = trainer.exploitability.item()
        for seed in range(seeds):
            start = time.process_time()
            bound = trainer.exploitability_bound(seed=seed)
            seconds, interval = time.process_time() - start, f"{bound.low:.4f} to {bound.high:.4f}"
            yield game, seed, true, bound.estimate, interval, bound.estimate / true, seconds


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--games", nargs="+", choices=POLICIES, default=list(POLICIES))
parser.add_argument("--seeds", type=int, default=3)
options = parser.parse_args()
torch.set_num_threads(1)
table(
    ["Game", "Seed", "Exploitability", "Bound", "95% interval", "Share", "CPU seconds"],
    rows(options.games, options.seeds),
)
