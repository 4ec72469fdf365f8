"""The simplex method in as many decimal digits as the payoffs' range asks for.

No solver in floating point can weigh 1e19 against 1. This one can, and is slow on large programs.
"""

import math
from decimal import Context, Decimal, localcontext

import numpy as np

from torchcfr.core.payoffs.base import GOLDEN
from torchcfr.minimizers.finish.program import Budget, LinearProgram, Plans

PRODUCTS = 100  # so many products of short numbers are charged as one of HiGHS's pivots
CELLS = 250_000  # of the largest tableau

_decimals = np.frompyfunc(Decimal, 1, 1)


class Tableau:
    """Each row's variable is its first cell, plus the others times their columns' variables."""

    def __init__(self, cells: np.ndarray, zero: Decimal, price: float, budget: Budget) -> None:
        self.cells, self.zero, self._price, self._budget = cells, zero, price, budget
        height, width = cells.shape
        # The variables are numbered by where they start: the columns, and then the rows.
        self.columns, self.rows = np.arange(width), np.arange(width, width + height)

    def pivot(self, row: int, column: int) -> None:
        """Exchange two variables."""
        cells, pivot = self.cells, self.cells[row, column]
        cells[row, column] = Decimal(-1)
        across = self._nonzero(cells[row])
        line = cells[row, across] / -pivot
        cells[row] = 0
        down = self._nonzero(cells[:, column])
        factors = cells[down, column]
        cells[:, column] = 0
        cells[np.ix_(down, across)] += factors[:, None] * line
        cells[row, across] = line
        self.rows[row], self.columns[column] = self.columns[column], self.rows[row]
        self._budget.pivots -= (len(down) * len(across) + sum(cells.shape) / 4) * self._price
        self._budget.seconds()

    def maximize(self, objective: int) -> bool:
        """Pivot from a feasible basis to the best one for this row. False if the budget ends."""
        cells = self.cells
        while self._budget.pivots > 0:
            column = 1 + int(cells[objective, 1:].argmax())
            if cells[objective, column] <= self.zero:
                return True
            falling = np.flatnonzero(cells[:, column] < -self.zero)
            if not len(falling):
                break
            self.pivot(falling[(cells[falling, 0] / cells[falling, column]).argmax()], column)
        return False

    def _nonzero(self, line: np.ndarray) -> np.ndarray:
        places = np.flatnonzero(line)
        return places[np.abs(line[places]) > self.zero]


def solve_precisely(program: LinearProgram, budget: Budget) -> Plans | None:
    """None if it costs too much."""
    own, other = program.own, program.other
    n, m = len(own.sequences), len(other.sequences)
    shape = m + len(own.parents) + 1, 1 + n + len(other.parents) + 1
    sizes = program.sizes
    span = math.ceil(np.log10(sizes.max()) - np.log10(sizes.min()))
    digits = 80 + 5 * span
    price = (1 + (digits / 200) ** 2) / PRODUCTS
    if math.prod(shape) > CELLS or min(shape) * len(sizes) * price / 4 > budget.pivots:
        return None
    with localcontext(Context(digits)):
        negligible = Decimal(10) ** -(20 + span)
        cells = _cells(program, shape, sizes.max())
        # Unequal nudges to the right-hand sides leave no ties, so the method cannot cycle.
        nudges = _decimals(1 + np.sqrt(np.arange(len(cells)) * GOLDEN % 1))
        cells[:, 0] += nudges * negligible / 10**8
        tableau = Tableau(cells, Decimal(10) ** -(50 + 3 * span), price, budget)
        _start(tableau, program)
        if not tableau.maximize(0):
            return None
        primal, dual = np.zeros((2, sum(shape)), object)
        primal[tableau.rows], dual[tableau.columns] = cells[:, 0], -cells[0]
        plans = primal[1 : 1 + n], dual[shape[1] : shape[1] + m]
        x, y = (np.where(plan > negligible, plan, 0).astype(np.float64) for plan in plans)
        return x, y


def _cells(program: LinearProgram, shape: tuple[int, int], unit: float) -> np.ndarray:
    """The rows are the slacks Bᵀ x − Fᵀ q, then (1, 0, ...) − E x. The columns are 1, x and q."""
    n, m = len(program.own.sequences), len(program.other.sequences)
    cells, values = np.zeros(shape, object), _decimals(program.values) / Decimal(unit)
    np.add.at(cells, (program.columns, 1 + program.rows), values)
    signs, (infosets, sequences) = program.other.constraints()
    cells[sequences, 1 + n + infosets] = _decimals(-signs)
    signs, (infosets, sequences) = program.own.constraints()
    cells[m + infosets, 1 + sequences] = _decimals(-signs)
    cells[m, 0] = 1
    return cells


def _start(tableau: Tableau, program: LinearProgram) -> None:
    """Pivot to a feasible basis: a pure strategy, and the best response to it. Row 0 is then q₀."""
    cells, n, m = tableau.cells, len(program.own.sequences), len(program.other.sequences)
    _, firsts = np.unique(program.own.infosets, return_index=True)
    for infoset, sequence in enumerate(firsts):
        tableau.pivot(m + infoset, 1 + sequence)
        cells[:, 1 + sequence] = 0  # an equation's slack stays 0
    for infoset in range(len(program.other.parents), -1, -1):
        actions = np.flatnonzero(program.other.infosets == infoset)
        best = actions[cells[actions, 0].argmin()]
        tableau.pivot(best, 1 + n + infoset)
        if infoset:
            cells[best] = 0  # q has no bounds, so its row limits nothing
