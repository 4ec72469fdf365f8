"""The memory and the cost of each kind of gradient on Leduc, on one thread.

    python benchmarks/gradients.py

Memory is what a solve and its backward pass add to the peak of a new process.
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from timing import interleaved, table

import torchcfr
from torchcfr.minimizers import PDCFRPlus

torch.set_num_threads(1)
LEDUC = torchcfr.load_game("leduc")


def learned_game() -> torchcfr.Game:
    return LEDUC.replace(payoffs=LEDUC.terminal_payoffs().requires_grad_())


def unrolled(iterations: int, backward: bool = True) -> None:
    """To the payoffs and to α."""
    algo = PDCFRPlus(alpha=torch.tensor(2.3, requires_grad=True))
    solution = torchcfr.solve(learned_game(), algo, iterations, grad="unroll")
    if backward:
        solution.exploitability.backward()


def implicit(temperature: float) -> int:
    equilibrium = torchcfr.qre(learned_game(), temperature)
    equilibrium.value.backward()
    return equilibrium.iterations


def added_megabytes(job: partial) -> tuple[float, int]:
    """With the iterations that the job ran."""

    def peak() -> float:
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6

    job.func(2)
    before = peak()
    iterations = job() or job.args[0]
    return peak() - before, iterations


def memory() -> None:
    jobs = [("unroll", partial(unrolled, iterations)) for iterations in (1000, 4000)]
    jobs += [(f"qre at {tau}", partial(implicit, tau)) for tau in (0.1, 0.001)]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        results = pool.map(added_megabytes, [job for *_, job in jobs])
        rows = [(j[0], count, size) for j, (size, count) in zip(jobs, results, strict=True)]
    table(["Mode", "Iterations", "Added (MB)"], rows)


def cost() -> None:
    solver = torchcfr.Solver(learned_game(), engine="fused")
    solver.step(1000)

    def envelope() -> None:
        for _ in range(100):
            solver.solution().value.backward(retain_graph=True)

    jobs = {
        "plain": partial(torchcfr.solve, learned_game().detach(), iterations=1000, engine="torch"),
        "forward": partial(unrolled, 1000, backward=False),
        "both": partial(unrolled, 1000),
        "envelope": envelope,
    }
    for job in jobs.values():
        job()
    times = interleaved(jobs)
    both, plain = times["both"], times["plain"]
    rows = [
        ("unroll, forward and backward", "its forward pass", both / times["forward"]),
        ("unroll, forward and backward", "a torch solve without gradients", both / plain),
        ("value's gradient, fused solve", "a torch iteration", times["envelope"] / plain * 10),
    ]
    table(["Cost of", "In units of", "Measured"], rows)


if __name__ == "__main__":
    memory()
    cost()
