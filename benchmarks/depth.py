"""Leduc's first round with exact leaf values, and the whole policies that re-solving makes of it.

python benchmarks/depth.py [iterations of the first round ...]
"""

import argparse
import time

import torch

import torchcfr
from torchcfr.search.depth import ExactValues, solve_in_parts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("iterations", nargs="*", type=int, default=[100, 400, 1600])
    counts = parser.parse_args().iterations
    torch.set_num_threads(1)
    game = torchcfr.load_game("leduc")
    value = torchcfr.solve(game, "dcfr", 20_000).value
    limited = torchcfr.cut(game, ExactValues(target=1e-3), round=1)
    print("| Iterations | Error of the value | Re-solved in parts | Re-solved at once | CPU s |")
    print("|---|---|---|---|---|")
    for iterations in counts:
        began = time.process_time()
        policy = solve_in_parts(limited, iterations=iterations)
        seconds = time.process_time() - began
        locked = []
        for player in game.players:
            names = (name for name, _ in torchcfr.uniform_policy(limited).items(player))
            first_round = game.lock({name: policy[name] for name in names})
            locked.append(torchcfr.solve(first_round, "dcfr", 20_000).policy.strategies[player])
        parts, once = torchcfr.score(game, policy), torchcfr.score(game, locked)
        figures = abs(parts.value - value), parts.exploitability, once.exploitability
        cells = " | ".join(f"{figure:.1e}" for figure in figures)
        print(f"| {iterations:,} | {cells} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
