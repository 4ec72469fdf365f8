"""What new beliefs on a subgame cost, in iterations of that subgame.

python benchmarks/subgames.py
"""

from functools import partial

import torch
from timing import interleaved, table

from torchcfr import Solver, load_game

CALLS = 50
# The game, the subgame's history, and the iterations to time.
ROWS = [
    ("leduc_poker", ("Chance outcome:0", "Chance outcome:1", "Call", "Call"), 2000),
    ("liars_dice", ("Roll 1", "Roll 1", "1-1"), 200),
    ("liars_dice2x5", ("1-1", "2-1"), 20),
    ("liars_dice2x5", ("1-3",), 5),
]


def row(name: str, history: tuple[str, ...], iterations: int) -> list[object]:
    state = load_game(name).public_states().find(history)
    beliefs = [torch.rand(len(hands), dtype=torch.float64) for hands in state.hands]
    subgame = state.subgame(beliefs)
    counts = {"fused": iterations, "torch": iterations // 20 + 1, "beliefs": CALLS}
    jobs = {
        "fused": partial(Solver(subgame).step, counts["fused"]),
        "torch": partial(Solver(subgame, engine="torch").step, counts["torch"]),
        "beliefs": lambda: [subgame.with_beliefs(beliefs) for _ in range(CALLS)],
        "solver": lambda: Solver(subgame.with_beliefs(beliefs)),
        "cut": lambda: state.subgame(beliefs),
    }
    for job in jobs.values():
        job()
    times = (1e6 * seconds / counts.get(key, 1) for key, seconds in interleaved(jobs).items())
    fused, eager, new, *rest = times
    sequences = sum(subgame.payoff.shape)
    return [name, sequences, new, new / fused, new / eager, *(each / fused for each in rest)]


if __name__ == "__main__":
    torch.set_num_threads(2)
    print("Iterations are of the fused engine, unless it says torch.\n")
    header = "Game", "Sequences", "with_beliefs, µs", "In iterations", "In torch iterations"
    table((*header, "With a new Solver", "A new cut"), (row(*each) for each in ROWS))
