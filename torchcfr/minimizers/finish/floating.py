"""Solving a program in floating point, with SciPy, which is imported only when it comes to that."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

import numpy as np

from torchcfr.minimizers.finish.program import Budget, LinearProgram, Plans

FREEDOM, DAMPING, CORRECTIONS = 1e6, 1e-11, 4  # of the least squares
# The size that HiGHS is shown a typical payoff at. It ignores entries under 1e-9.
LIFT = 30
# It fails on payoffs much over this many times the typical one. Cutting them off changes nothing
# if they only forbid moves, and otherwise gives an approximate answer.
LARGEST = 1e10
SOLVES, SETTLED = 6, 1e-14  # the most for one program, and the error that needs no further one
ZOOM_STEP, MOST_ZOOM = 1e4, 1e8  # how fast and how far errors are magnified
FAR = 1e7  # magnified bounds and costs beyond this are far from mattering, and are capped
NOISE = 1e-15  # smaller probabilities are rounding, which a large payoff would multiply


def nearest_indifferent(program: LinearProgram, start: np.ndarray) -> np.ndarray | None:
    """[n] the x nearest to `start` [n] that makes all constraints equations, if there is one.

    Against it, the opponent is indifferent between all its choices. It may have negative entries.
    """
    from scipy.sparse.linalg import splu

    matrix, total = _constraints(program, program.sizes.max())
    (height, width), n = matrix.shape, len(start)
    # Least squares in which a rare sequence moves little and q is all but free. The damping lets
    # equations repeat each other, and correcting the residual again removes its bias.
    weights = np.append(1 / start.clip(min=1 / FREEDOM), np.full(width - n, 1 / FREEDOM))
    own, places = matrix.tocoo(), np.arange(width + height)
    diagonal = np.append(weights, np.full(height, -DAMPING)), places, places
    below, beside = (own.data, width + own.row, own.col), (own.data, own.col, width + own.row)
    try:
        factors = splu(_assembled(diagonal, below, beside, shape=(len(places),) * 2).tocsc())
    except RuntimeError:  # singular within rounding
        return None
    point = np.append(start, np.zeros(width - n))
    for _ in range(CORRECTIONS):
        point += factors.solve(np.append(np.zeros(width), total - matrix @ point))[:width]
    return point[:n] if np.abs(total - matrix @ point).max() < 1e-12 else None


def optima(program: LinearProgram, budget: Budget) -> Iterator[Plans]:
    """Solutions from HiGHS. Its tolerances are absolute, so the payoffs' unit matters."""
    typical, largest = np.median(program.sizes), program.sizes.max()
    yield from _refinements(program, typical, budget)
    if largest / 1e6 > typical:  # perhaps it is the small ones that are stray
        yield from _refinements(program, largest / 1e3, budget)


def _refinements(program: LinearProgram, unit: float, budget: Budget) -> Iterator[Plans]:
    """Ever more accurate solutions, until they cannot improve, HiGHS fails or the pivots run out.

    With slacks the program is min cᵀz, M z = b, z ≥ l. In iterative refinement, the corrections to
    z and to its dual solve a program with the same M, whose other data are the magnified residuals.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    clipped = program._replace(values=program.values.clip(-LARGEST * unit, LARGEST * unit))
    matrix, total = _constraints(clipped, unit / LIFT)
    n, m = len(program.own.sequences), len(program.other.sequences)
    free = slice(n, matrix.shape[1])  # z is x, q and the slacks
    matrix = sparse.hstack([matrix, sparse.eye(len(total), m)], "csc")
    primal, dual, zooms = np.zeros(matrix.shape[1]), np.zeros(len(total)), np.ones(2)
    cost = reduced = -np.eye(1, len(primal), n)[0]
    for _ in range(SOLVES):
        if budget.pivots < n:
            return
        floor = (-zooms[0] * primal).clip(min=-FAR)
        floor[free] = -np.inf
        solve = partial(
            linprog,
            (zooms[1] * reduced).clip(max=FAR),
            A_eq=matrix,
            b_eq=zooms[0] * (total - matrix @ primal),
            bounds=np.stack([floor, np.full_like(floor, np.inf)], 1),
            method="highs-ds",
            options={"maxiter": int(budget.pivots), "time_limit": budget.seconds()},
        )
        result = _interruptible(solve)
        budget.seconds()
        budget.pivots -= result.nit
        if not result.success:
            if zooms.max() <= 1:
                return
            zooms = np.sqrt(zooms)
            continue
        primal, dual = primal + result.x / zooms[0], dual + result.eqlin.marginals / zooms[1]
        x, y = (np.where(plan > NOISE, plan, 0) for plan in (primal[:n], -dual[:m]))
        yield x, y
        reduced = cost - matrix.T @ dual
        errors = np.array(
            [
                max(np.abs(total - matrix @ primal).max(), -np.delete(primal, free).min()),
                max(np.abs(reduced[free]).max(), -reduced.min()),
            ]
        )
        if errors.max() < SETTLED:
            return
        zooms = np.minimum(1 / errors.clip(min=1 / MOST_ZOOM), zooms * ZOOM_STEP)


def _constraints(program: LinearProgram, unit: float) -> tuple[Any, np.ndarray]:
    """The matrix that takes (x, q) to (Fᵀ q − Bᵀ x / unit, E x), and the right-hand side."""
    from scipy import sparse

    (e, (infosets, sequences)), (f, (duals, faced)) = (side.constraints() for side in program[:2])
    n, m = len(program.own.sequences), len(program.other.sequences)
    entries = program.values / -unit, (program.columns, program.rows)
    lost = sparse.csr_array(entries, shape=(m, n)).tocoo()
    blocks = (lost.data, lost.row, lost.col), (f, faced, n + duals), (e, m + infosets, sequences)
    shape = m + len(program.own.parents) + 1, n + len(program.other.parents) + 1
    return _assembled(*blocks, shape=shape).tocsr(), np.eye(1, shape[0], m)[0]


def _assembled(*blocks: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> Any:
    """From each block's values, rows and columns. `bmat` would take longer than the factoring."""
    from scipy import sparse

    values, *places = map(np.concatenate, zip(*blocks, strict=True))
    return sparse.coo_array((values, tuple(own.astype(np.int32) for own in places)), shape=shape)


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
