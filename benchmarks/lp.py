"""Time to an exploitability of 1e-9: `algo=auto` beside the sequence-form LP in SciPy's HiGHS.

    python benchmarks/lp.py [preset ...]

Both start from a loaded game and use one thread. The LP's time is that of `linprog` alone, with
its matrices already built, and it yields both strategies (one as its dual).
"""

import sys
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog
from timing import interleaved, seconds, table

import torchcfr
from torchcfr.core.payoffs import DensePayoff
from torchcfr.core.treeplex import Treeplex
from torchcfr.games.presets import MATRIX_PRESETS, OPENSPIEL_PRESETS

TARGET = 1e-9
RANDOM = "6×6"  # a Gaussian matrix
LARGE = "goofspiel(num_cards=6,imp_info=True,points_order=descending)"


def constraints(treeplex: Treeplex) -> sparse.csr_array:
    """E in E x = (0, ..., 0, 1): an infoset's sequences add up to its parent, and the root to 1."""
    size, parents = treeplex.num_sequences, treeplex.find_parents()
    rows = np.append(treeplex.owners, np.arange(len(parents)))
    columns = np.append(np.arange(size), parents)
    return sparse.csr_array((np.append(np.ones(size), -np.ones(len(parents))), (rows, columns)))


def linear_program(game: torchcfr.Game) -> dict[str, Any]:
    """The arguments of `linprog` for: max q[-1] such that Fᵀ q ≤ Aᵀ x, E x = e and x ≥ 0."""
    payoff = game.payoff.sparse() if isinstance(game.payoff, DensePayoff) else game.payoff
    entries = payoff.values.numpy(), (payoff.rows.numpy(), payoff.columns.numpy())
    e, f = map(constraints, game.treeplexes)
    sequences, duals = e.shape[1], f.shape[0]
    return {
        "c": np.append(np.zeros(sequences + duals - 1), -1),
        "A_ub": sparse.hstack([-sparse.csr_array(entries, shape=payoff.shape).T, f.T], "csr"),
        "b_ub": np.zeros(f.shape[1]),
        "A_eq": sparse.hstack([e, sparse.csr_array((e.shape[0], duals))], "csr"),
        "b_eq": np.append(np.zeros(e.shape[0] - 1), 1),
        "bounds": np.repeat([[0, np.inf], [-np.inf, np.inf]], [sequences, duals], axis=0),
    }


def compare(name: str) -> tuple[object, ...]:
    random = np.random.default_rng(1).normal(size=(6, 6))
    game = torchcfr.matrix_game(random) if name == RANDOM else torchcfr.load_game(name)
    program, found = linear_program(game), {}
    jobs = {
        "auto": lambda: found.update(auto=torchcfr.solve(game, "auto", target=TARGET)),
        "lp": lambda: found.update(lp=linprog(**program, method="highs")),
    }
    jobs["auto"]()
    first = seconds(jobs["lp"])
    if first > 10:  # too long to repeat, or to need a warm-up
        times = interleaved({"auto": jobs["auto"]}, rounds=3) | {"lp": first}
    else:
        times = interleaved(jobs, rounds=5 if first > 0.02 else 25)
    solution = found["auto"]
    if solution.exploitability > TARGET or abs(solution.value + found["lp"].fun) > 1e-7:
        raise SystemExit(f"{solution} misses the target or the LP's value, {-found['lp'].fun}.")
    ratio = times["lp"] / times["auto"]
    return name, solution.iterations, 1e3 * times["auto"], 1e3 * times["lp"], ratio


def fixed_cost() -> list[object]:
    """Of a solve whose one iteration takes next to no time, beside the LP of the same game."""
    game = torchcfr.load_game("kuhn")
    program = linear_program(game)
    jobs = {
        "solve": lambda: torchcfr.solve(game, iterations=1),
        "lp": lambda: linprog(**program, method="highs"),
    }
    times = interleaved(jobs, rounds=101)
    return [1e3 * times["solve"], 1e3 * times["lp"]]


def again() -> list[object]:
    """Of a solve of one iteration, in a larger game that has been solved before."""
    game = torchcfr.load_game(LARGE)
    solver = torchcfr.Solver(game, "dcfr")
    jobs = {"solve": lambda: torchcfr.solve(game, "dcfr", 1), "steps": lambda: solver.step(100)}
    times = interleaved(jobs, rounds=21)
    return [1e3 * times["solve"], 100 * times["solve"] / times["steps"]]


if __name__ == "__main__":
    torch.set_num_threads(1)
    header = ["Game", "Iterations", "auto (ms)", "HiGHS (ms)", "HiGHS / auto"]
    table(header, map(compare, sys.argv[1:] or [*OPENSPIEL_PRESETS, *MATRIX_PRESETS, RANDOM]))
    table(["Goofspiel 6 again, one iteration in all (ms)", "In iterations"], [again()])
    table(["One iteration of Kuhn, in all (ms)", "HiGHS (ms)"], [fixed_cost()])
