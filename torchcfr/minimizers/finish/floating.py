"""Solving a program in floating point, with SciPy, which is imported only when it comes to that."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

import numpy as np

from torchcfr.minimizers.finish.program import Budget, Plans, Program

FREEDOM, DAMPING, CORRECTIONS = 1e6, 1e-11, 4  # of the least squares
# HiGHS fails on entries much over this many times the typical one. Cutting them off changes nothing
# if they only forbid moves, and otherwise gives an approximate answer.
LARGEST = 1e10
LIFT = 1e4  # the typical entry's size, so that HiGHS, which drops those under 1e-9, sees the small
ZOOMS = 1.0, 1e3, 1e6  # how much each solve magnifies the errors that the earlier ones left
NOISE = 1e-15  # smaller probabilities are rounding, which a large payoff would multiply


def nearest_indifferent(program: Program, start: np.ndarray) -> np.ndarray | None:
    """[n] the x nearest to `start` [n] that makes all constraints equations, if there is one.

    Against it, the opponent is indifferent between all its choices. It may have negative entries.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    matrix, total = _constraints(program, np.abs(program.values).max(initial=0))
    (height, width), n = matrix.shape, len(start)
    # Least squares in which a rare sequence moves little and q is all but free. The damping lets
    # equations repeat each other, and correcting the residual again removes its bias.
    weights = np.append(1 / start.clip(min=1 / FREEDOM), np.full(width - n, 1 / FREEDOM))
    blocks = [[sparse.diags(weights), matrix.T], [matrix, -DAMPING * sparse.identity(height)]]
    try:
        factors = splu(sparse.bmat(blocks, "csc"))
    except RuntimeError:  # singular within rounding
        return None
    point = np.append(start, np.zeros(width - n))
    for _ in range(CORRECTIONS):
        point += factors.solve(np.append(np.zeros(width), total - matrix @ point))[:width]
    return point[:n] if np.abs(total - matrix @ point).max() < 1e-12 else None


def optima(program: Program, budget: Budget) -> Iterator[Plans]:
    """Solutions from HiGHS. Its tolerances are absolute, so the payoffs' unit matters."""
    sizes = np.abs(program.values) if len(program.values) else np.ones(1)
    yield from _refinements(program, np.median(sizes), budget)
    if sizes.max() > 1e6 * np.median(sizes):  # perhaps it is the small ones that are stray
        yield from _refinements(program, sizes.max() / 1e3, budget)


def _refinements(program: Program, unit: float, budget: Budget) -> Iterator[Plans]:
    """Ever more accurate solutions, until HiGHS fails or the pivots run out.

    Each one after the first is an iterative refinement: the program of the correction to the last,
    magnified until what is left to correct exceeds HiGHS's tolerances.
    """
    from scipy.optimize import linprog

    clipped = program._replace(values=program.values.clip(-LARGEST * unit, LARGEST * unit))
    matrix, total = _constraints(clipped, unit / LIFT)
    n, m, width = len(program.own.sequences), len(program.other.sequences), matrix.shape[1]
    floor, point = np.where(np.arange(width) < n, 0, -np.inf), np.zeros(width)
    for zoom in ZOOMS:
        if budget.pivots < n:
            return
        room = zoom * (total - matrix @ point)
        limits = {"maxiter": int(budget.pivots), "time_limit": budget.seconds()}
        solve = partial(
            linprog,
            -zoom * np.eye(1, width, n)[0],
            *(matrix[:m], room[:m], matrix[m:], room[m:]),
            bounds=np.stack([zoom * (floor - point), np.full(width, np.inf)], 1),
            method="highs-ds",
            options=limits,
        )
        result = _interruptible(solve)
        budget.seconds()
        budget.pivots -= result.nit
        if not result.success:
            return
        point = point + result.x / zoom
        x, y = (np.where(p > NOISE, p, 0) for p in (point[:n], -result.ineqlin.marginals / zoom))
        yield x, y


def _constraints(program: Program, unit: float) -> tuple[Any, np.ndarray]:
    """The matrix that takes (x, q) to (Fᵀ q − Bᵀ x / unit, E x), and the right-hand side."""
    from scipy import sparse

    e, f = (sparse.csr_array(side.constraints(), dtype=float) for side in program[:2])
    entries = program.values / -unit, (program.columns, program.rows)
    lost = sparse.csr_array(entries, shape=(f.shape[1], e.shape[1]))
    matrix = sparse.bmat([[lost, f.T], [e, None]], "csr")
    return matrix, np.eye(1, matrix.shape[0], f.shape[1])[0]


def _interruptible(function: Callable[[], Any]) -> Any:
    """`function()` in a thread, since HiGHS does not look for Ctrl-C. After one, it runs out."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not future.done():
        wait([future], 0.1)  # on Windows, a wait without an end cannot be interrupted
    return future.result()
