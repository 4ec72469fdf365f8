"""`solve`: a `Solver` driven to its end in one call."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Never

import torch

from torchcfr._util.transforms import transforming
from torchcfr.core.game import Game
from torchcfr.errors import InputError, check_count, unknown
from torchcfr.games.load import load_game
from torchcfr.minimizers import Minimizer, as_minimizer
from torchcfr.results.solution import Solution
from torchcfr.solver.schedule import log_points
from torchcfr.solver.solver import Solver
from torchcfr.solver.transforms import solve_transformed


def solve(
    game: Game | Any,
    algo: str | Minimizer = "pdcfr+",
    iterations: int = 20_000,
    target: float | None = None,
    *,
    time_limit: float | None = None,
    callback: Callable[[Solution], object] | None = None,
    engine: str = "auto",
    device: torch.device | str | None = None,
    dtype: torch.dtype | str | None = None,
    grad: str = "value",
    start: Any = None,
    compile: bool = False,
    compress: bool = False,
    curve: bool | None = None,
    progress: bool = False,
    **strays: Never,
) -> Solution:
    """Run `algo` for `iterations` in all, or to a `target` exploitability, or `time_limit` seconds.

    `callback` gets the solution so far at up to 100 iterations, evenly spaced on a log axis.
    `progress` shows a bar. A missed target gives a `RuntimeWarning`. `Solver` describes the other
    options.
    """
    iterations = check_count("iterations", iterations)
    for key in strays:
        error = unknown("option", key, solve.__kwdefaults__ or {})
        raise InputError(f"{error} Hyperparameters go to the minimizer: algo=PDCFRPlus(gamma=5).")
    options: Any = {"engine": engine, "device": device, "dtype": dtype, "compile": compile}
    options["compress"] = compress

    def run(game: Any, algo: Any, start: Any, reports: bool = True) -> Solution:
        solver = Solver(game, algo, grad=grad, start=start, curve=curve, **options)
        stops = log_points(iterations) if callback and reports else []
        if stops:  # it keeps a copy of the state, whose pages are yet to be written
            solver.game.check_memory(math.prod(solver.batch_shape), solver.engine != "torch", 2)
        shown = progress and reports
        for t in solver.run(iterations, target, time_limit=time_limit, stops=stops, progress=shown):
            if callback and t in stops:
                callback(solver.solution())
        if reports:
            misses.append(solver.shortfall())
        return solver.solution()

    misses: list[str | None] = []
    if transforming():
        solution = solve_transformed(run, load_game(game), as_minimizer(algo), start, iterations)
    else:
        solution = run(game, algo, start)
    if misses[0]:
        warnings.warn(misses[0], RuntimeWarning, stacklevel=2)
    return solution
