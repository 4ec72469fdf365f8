"""One call on a batch, beside a loop of calls.

    python benchmarks/batches.py

The two slowest loops run on the first members only, and their time is scaled up to the batch.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.optimize import linprog
from timing import interleaved, table

import torchcfr

THREADS = torch.get_num_threads()


def compare(
    batch: Callable[[], object], member: Callable[[int], object], size: int, looped: int
) -> tuple[float, float]:
    """The seconds of the batch, and of `size` members in turn on one thread."""

    def loop() -> None:
        torch.set_num_threads(1)
        for index in range(looped):
            member(index)
        torch.set_num_threads(THREADS)

    batch(), member(0)
    times = interleaved({"batch": batch, "loop": loop}, rounds=3)
    return times["batch"], times["loop"] * size / looped


def noisy(name: str, size: int, looped: int, iterations: int, engine: str) -> tuple[float, float]:
    """A batch of payoffs on one tree."""
    game = torchcfr.load_game(name)
    payoffs = game.terminal_payoffs()
    payoffs = payoffs + 0.1 * torch.randn(size, len(payoffs))
    members = [game.replace(payoffs=row) for row in payoffs[:looped]]

    def solve(game: torchcfr.Game) -> object:
        return torchcfr.solve(game, iterations=iterations, engine=engine)

    whole = game.replace(payoffs=payoffs)
    return compare(lambda: solve(whole), lambda index: solve(members[index]), size, looped)


def matrices(size: int, looped: int) -> tuple[float, float]:
    utility, values = torch.randn(size, 10, 10, dtype=torch.float64), {}

    def batch() -> None:
        solution = torchcfr.solve(torchcfr.matrix_game(utility), iterations=10**7, target=1e-6)
        if solution.exploitability.max() > 1e-6:
            raise SystemExit(f"{solution} misses the target.")
        values["batch"] = solution.value

    def highs(index: int) -> None:
        """Maximise v, where the row player's mix earns at least v against each column."""
        below = np.hstack([-utility[index].numpy().T, np.ones((10, 1))])
        cost, total, bounds = [0] * 10 + [-1], [[1] * 10 + [0]], [(0, None)] * 10 + [(None, None)]
        values[index] = -linprog(cost, below, np.zeros(10), total, [1], bounds, method="highs").fun

    times = compare(batch, highs, size, looped)
    if max(abs(values["batch"][index] - values[index]) for index in range(looped)) > 2e-6:
        raise SystemExit("The values differ from the LP's.")
    return times


def algorithms(size: int, target: float) -> list[object]:
    """`auto` beside `pdcfr+`, on one batch of matrices and to one target."""
    game = torchcfr.matrix_game(torch.randn(size, 10, 10, dtype=torch.float64))
    jobs = {a: partial(torchcfr.solve, game, a, 10**7, target) for a in ("auto", "pdcfr+")}
    if not all(job().converged.all() for job in jobs.values()):
        raise SystemExit("A solve misses the target.")
    times = interleaved(jobs, rounds=3)
    return [f"{size:,} to {target:g}", *times.values(), times["auto"] / times["pdcfr+"]]


if __name__ == "__main__":
    torch.manual_seed(0)
    cases = [
        ("1,024 Kuhn, 200 iterations, torch", noisy("kuhn", 1024, 32, 200, "torch")),
        ("64 Leduc, 2,000 iterations, fused", noisy("leduc", 64, 64, 2000, "fused")),
        ("10,000 10×10 games to 1e-6, HiGHS as the loop", matrices(10_000, 500)),
    ]
    header = [f"Batch ({THREADS} threads)", "One call (s)", "Loop (s)", "Ratio"]
    table(header, [(name, one, loop, loop / one) for name, (one, loop) in cases])
    header = ["10×10 games", "auto (s)", "pdcfr+ (s)", "Ratio"]
    table(header, [algorithms(10_000, target) for target in (1e-4, 1e-6, 1e-7)])
