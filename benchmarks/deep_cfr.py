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
SECONDS = {"kuhn_poker": 20, "leduc_poker": 90}
# The best for these budgets. The others tried, as traversals/steps/batch/rate with † for fresh:
# Kuhn: 50/10/256/1e-3, 100/20/256/1e-3, 200/50/256/1e-3, 1000/50/1024/3e-3, 375/200/256/3e-3†.
# Leduc: 400/150/512/1e-2†, 100/20/256/1e-3, 200/50/512/3e-3, 500/100/1024/3e-3.
OPENSPIEL = {
    "kuhn_poker": {"traversals": 300, "steps": 30, "batch": 1024, "rate": 5e-4, "fresh": False},
    "leduc_poker": {"traversals": 400, "steps": 300, "batch": 512, "rate": 3e-3, "fresh": True},
}


def ours(game: str, seed: int, seconds: float) -> float:
    """The exploitability at the end. Loading the game counts as time."""
    torch.set_num_threads(1)
    start = time.perf_counter()
    trainer = deep.Trainer(game, "deep_pdcfr+", seed=seed)
    for _ in trainer.run(time_limit=seconds - (time.perf_counter() - start)):
        pass
    return trainer.exploitability.item()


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
    for game, seconds in SECONDS.items():
        results = []
        for seed in SEEDS:
            other = pool.submit(theirs, game, seed, seconds, OPENSPIEL[game])
            mine, its = pool.submit(ours, game, seed, seconds).result(), other.result()
            results.append((mine, its))
            yield game, seed, seconds, mine, its, mine / its
        mine, its = map(statistics.mean, zip(*results, strict=True))
        yield game, "mean", seconds, mine, its, mine / its


if __name__ == "__main__":
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        table(["game", "seed", "seconds", "deep_pdcfr+", "OpenSpiel", "ratio"], rows(pool))
