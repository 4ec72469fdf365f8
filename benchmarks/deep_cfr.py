"""deep_pdcfr+ with its defaults against OpenSpiel's PyTorch Deep CFR, at equal wall time.

The two run side by side, each in its own process on one thread. It takes about six minutes.
"""

import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pyspiel
import torch
from open_spiel.python.pytorch.deep_cfr import DeepCFRSolver
from timing import table

from torchcfr import deep

SEEDS = (0, 1, 2)
# The seconds of each run, and the exploitability to reach within so many seconds.
GAMES = {"kuhn_poker": (20, 0.01, 180), "leduc_poker": (90, 0.08, 1200)}
# The best of the settings that docs/deep.md lists, for these budgets.
OPENSPIEL = {
    "kuhn_poker": {"traversals": 300, "steps": 30, "batch": 1024, "rate": 5e-4, "fresh": False},
    "leduc_poker": {"traversals": 400, "steps": 300, "batch": 512, "rate": 3e-3, "fresh": True},
}


def ours(game: str, seed: int, seconds: float) -> tuple[float, float | None]:
    """The exploitability at the end, and when it first met the threshold. All work is timed."""
    torch.set_num_threads(1)
    deep.train("kuhn", iterations=1)  # PyTorch imports its optimizers on first use
    start, reached = time.perf_counter(), None
    trainer = deep.Trainer(game, "deep_pdcfr+", seed=seed)
    for _ in trainer.run(time_limit=seconds - (time.perf_counter() - start)):
        if reached is None and trainer.exploitability <= GAMES[game][1]:
            reached = time.perf_counter() - start
    return trainer.exploitability.item(), reached


def theirs(game: str, seed: int, seconds: float, settings: dict) -> float:
    """It iterates for 80% of the time, and fits its average policy for the rest."""
    torch.set_num_threads(1)
    solver = DeepCFRSolver(
        pyspiel.load_game(game),
        policy_network_layers=(64, 64),
        advantage_network_layers=(64, 64),
        num_iterations=1,
        num_traversals=settings["traversals"],
        learning_rate=settings["rate"],
        batch_size_advantage=settings["batch"],
        batch_size_strategy=settings["batch"],
        memory_capacity=100_000,  # it draws a batch in time proportional to this
        advantage_network_train_steps=settings["steps"],
        reinitialize_advantage_networks=settings["fresh"],
        seed=seed,
    )
    start = time.perf_counter()
    while time.perf_counter() - start < 0.8 * seconds:
        network, _, _ = solver.solve()
    while (left := 1 - (time.perf_counter() - start) / seconds) > 0:
        # It has no schedule of its own, and a falling rate is to its advantage.
        solver._optimizer_policy.param_groups[0]["lr"] = settings["rate"] * left / 0.2
        solver._learn_strategy_network()
    return deep.Bridge(game).exploitability(network, "probabilities").item()


def rows(pool: ProcessPoolExecutor):
    for game, (seconds, threshold, limit) in GAMES.items():
        results = []
        for seed in SEEDS:
            other = pool.submit(theirs, game, seed, seconds, OPENSPIEL[game])
            results.append((*pool.submit(ours, game, seed, seconds).result(), other.result()))
            mine, reached, its = results[-1]
            yield game, seed, seconds, mine, its, mine / its, f"{threshold} in {limit} s", reached
        mine, its = (statistics.mean(result[i] for result in results) for i in (0, 2))
        yield game, "mean", seconds, mine, its, mine / its, None, None


if __name__ == "__main__":
    header = ["game", "seed", "seconds", "deep_pdcfr+", "OpenSpiel", "ratio (target: at most 0.5)"]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        table([*header, "target", "reached after (s)"], rows(pool))
