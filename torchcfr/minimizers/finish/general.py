"""A Nash equilibrium of a game with any number of players and any sums, in float64 on the CPU.

In sequence form, the players' plans y are an equilibrium if some values v of the infosets give

    E y = e,   y ≥ 0,   s = Eᵀ v − u(y) ≥ 0,   y s = 0.

u is what each sequence earns against the other players, E says that an infoset's sequences add up
to its parent, and s is what an action loses against the best one. With the Fischer-Burmeister
function, the last three conditions are one equation: y + s − √(y² + s²) = 0.

Newton's method solves it from nearby, and settles the support as it goes. Iterates that cycle are
near no equilibrium. Then the way there is a homotopy, in which t falls from 1 to 0:

    s = Eᵀ v − (1 − t) u(y) + t,   y s = t² y₀.

At t = 1 its only solution is y₀, and for almost every y₀ > 0 a smooth path leads from there to an
equilibrium. Shapes: P players, S the sequences of them all, n those that are free to choose and j
their infosets. A point [n + j + 1] is y, v and t.
"""

from collections.abc import Callable, Iterator
from itertools import permutations
from typing import Any

import numpy as np
import torch

from torchcfr.core.frequencies import beyond_floors
from torchcfr.core.game import Game
from torchcfr.core.payoffs import MultilinearPayoff
from torchcfr.core.state import Pair
from torchcfr.core.treeplex import Treeplex
from torchcfr.minimizers.finish.program import Budget

FILL = 30_000  # so many entries of a factorisation cost as much as a whole small one
NEWTON_STEPS, SETTLED = 30, 1e-15  # the most from one start, and the error that needs no more
PATIENCE = 4  # steps in which the error must halve
CORRECTIONS, ON_PATH = 6, 1e-4  # the most for one step along the path, and its error, over t
LEAST_T, LEAST_STEP = 1e-7, 1e-11  # where the path is given up

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # a matrix's values, rows and columns
Solve = Callable[[np.ndarray], np.ndarray]  # b -> the x with M x = b


def equilibria(game: Game, start: Pair, budget: Budget, seed: int) -> Iterator[Pair]:
    """Strategies that may be an equilibrium: first near `start`, and then along paths."""
    system, generator = Conditions(game), torch.Generator().manual_seed(seed)
    yield system.strategies(_newton(system, system.point_of(start), budget), start)
    while budget.pivots > 0:  # a path may be lost at a sharp turn
        # Noise breaks the game's symmetries, at which the path would fork.
        noisy = (
            treeplex.normalize(own + torch.rand(len(own), generator=generator, dtype=own.dtype))
            for treeplex, own in zip(game.treeplexes, start, strict=True)
        )
        for point in _path(system, system.plan_of(tuple(noisy)), budget):
            yield system.strategies(_newton(system, point, budget), start)


class Conditions:
    """The equations above. Under locks and trembles, y is what a sequence has beyond its floor."""

    def __init__(self, game: Game) -> None:
        from scipy import sparse

        assert isinstance(game.payoff, MultilinearPayoff)
        self._treeplexes, self._sizes = game.treeplexes, game.payoff.shape
        free, beyond, plans, flows, infosets = zip(*map(_choices, game.treeplexes), strict=True)
        self._free = np.concatenate(free)  # [S]
        self._to_plan = sparse.block_diag(beyond, "csr")  # [n, S] from the sequence form to y
        self._to_reach = sparse.block_diag(plans, "csr")  # [S, n] and back
        self._flows = sparse.block_diag(flows, "coo")  # [j, n] E
        self._from_reach, self._from_flows = self._to_reach.T, self._flows.T  # transposing is slow
        counts = [flow.shape[0] for flow in flows]
        firsts = np.cumsum([0, *counts])
        self._infosets = np.concatenate(list(map(np.add, infosets, firsts)))  # [n]
        self._totals = np.isin(np.arange(firsts[-1]), firsts[1:] - 1).astype(float)  # [j] e
        self.n, self.j = len(self._infosets), len(self._totals)

        starts = np.cumsum([0, *self._sizes[:-1]])
        self._ends = game.payoff.sequences.numpy() + starts[:, None]  # [P, entries]
        values = game.payoff.values.numpy().reshape(-1, len(starts)).T
        # A typical payoff becomes 1, the size of a probability. Many may only forbid a move.
        units = [np.quantile(abs(own[own != 0]), 0.25) if own.any() else 1 for own in values]
        self._values = values / np.array(units)[:, None]  # [P, entries]

    def residual(self, point: np.ndarray, first: np.ndarray) -> np.ndarray:
        """[n + j] of the equations. `first` [n] is y₀."""
        y, s, _, root = self._terms(point, first)
        # y + s − root, in a form that keeps its digits where a forbidden move makes s huge.
        total, product = y + s, 2 * (y * s - point[-1] ** 2 * first)
        gap = np.where(total > 0, product / (abs(total) + root), total - root)
        return np.append(gap, self._flows @ y - self._totals)

    def jacobian(self, point: np.ndarray, first: np.ndarray) -> Entries:
        """[n + j, n + j + 1] of `residual`."""
        (y, s, u, root), t, n = self._terms(point, first), point[-1], self.n
        by_s, each = 1 - s / root, np.arange(n)
        slopes, rows, columns = self._utility_slopes(y)
        flows, (infosets, sequences) = self._flows.data, self._flows.coords
        return _joined(
            (1 - y / root, each, each),
            ((t - 1) * by_s[rows] * slopes, rows, columns),
            (by_s[sequences] * flows, sequences, n + infosets),
            (by_s * (u + 1) - 2 * t * first / root, each, np.full(n, n + self.j)),
            (flows, n + infosets, sequences),
        )

    def plan_of(self, strategies: Pair) -> np.ndarray:
        """[n] y."""
        reaches = list(map(Treeplex.reach, self._treeplexes, strategies))
        return self._to_plan @ torch.cat(reaches).numpy()

    def point_of(self, strategies: Pair) -> np.ndarray:
        """With the values of best responses, and t = 0."""
        y, v = self.plan_of(strategies), np.zeros(self.j)
        utility = self._utility(y)
        for _ in range(max(len(treeplex.level_sizes) for treeplex in self._treeplexes)):
            least = np.full(self.j, np.inf)  # each round makes one more depth right
            np.minimum.at(least, self._infosets, self._from_flows @ v - utility)
            v -= least
        return np.concatenate([y, v, [0]])

    def strategies(self, point: np.ndarray, otherwise: Pair) -> Pair:
        """Those of `point`, on its support. Where a player's plan does not lead, `otherwise`."""
        y, s, _, _ = self._terms(point, np.zeros(self.n))
        weights = np.zeros(len(self._free))
        weights[self._free] = np.where(y > s.clip(min=SETTLED), y, 0)
        parts = torch.from_numpy(weights).split(list(self._sizes))
        return tuple(
            torch.where(treeplex.infoset_sum(own) > 0, treeplex.play(own), other)
            for treeplex, own, other in zip(self._treeplexes, parts, otherwise, strict=True)
        )

    def _terms(self, point: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, ...]:
        """[n] y, s, u and the root that makes y s = t² y₀."""
        y, v, t = point[: self.n], point[self.n : -1], point[-1]
        u = self._utility(y)
        s = self._from_flows @ v - (1 - t) * u + t
        return y, s, u, np.sqrt(y * y + s * s + 2 * t * t * first).clip(min=1e-300)

    def _utility(self, y: np.ndarray) -> np.ndarray:
        """[n] u."""
        reach = (self._to_reach @ y)[self._ends]
        terms = self._values * [np.delete(reach, p, 0).prod(0) for p in range(len(reach))]
        return self._from_reach @ np.bincount(self._ends.ravel(), terms.ravel(), len(self._free))

    def _utility_slopes(self, y: np.ndarray) -> Entries:
        """[n, n] of each u in each y."""
        from scipy import sparse

        reach = (self._to_reach @ y)[self._ends]
        pairs = np.array(list(permutations(range(len(reach)), 2)), int).reshape(-1, 2)
        terms = [self._values[pair[0]] * np.delete(reach, pair, 0).prod(0) for pair in pairs]
        rows, columns = (self._ends[players].ravel() for players in pairs.T)
        if not any(treeplex.constrained for treeplex in self._treeplexes):  # y is the reach
            return np.ravel(terms), rows, columns
        slopes = sparse.csr_array((np.ravel(terms), (rows, columns)), (len(self._free),) * 2)
        slopes = (self._from_reach @ slopes @ self._to_reach).tocoo()
        return slopes.data, *slopes.coords


def _choices(treeplex: Treeplex) -> tuple[Any, ...]:
    """One player's part of `Conditions`, in which the empty sequence's infoset comes last.

    Which sequences are free [S], the maps from the sequence form to y and back, E, and each free
    sequence's infoset [n].
    """
    from scipy import sparse

    floor, slack = (bound.numpy() for bound in treeplex.bounds(torch.float64))
    parents = np.append(treeplex.find_parents(), 0)[treeplex.owners]
    possible = treeplex.reach(treeplex.uniform((), torch.float64)).numpy() > 0
    free = possible & (slack > 0) & treeplex.free.numpy()
    to_reach, from_reach = beyond_floors(treeplex, floor, parents, free)
    _, firsts, infosets = np.unique(treeplex.owners[free], return_index=True, return_inverse=True)
    firsts = np.flatnonzero(free)[firsts]
    sums = sparse.csr_array((np.ones(len(infosets)), (infosets, np.arange(len(infosets)))))
    given = sparse.diags_array(slack[firsts] * (firsts > 0)) @ to_reach[parents[firsts]]
    return free, from_reach, to_reach, sums - given, infosets


def _newton(system: Conditions, point: np.ndarray, budget: Budget) -> np.ndarray:
    """The point with t = 0 that least squares reach from `point`, by Levenberg and Marquardt.

    The equilibria of a tree are seldom isolated, so undamped steps would be singular.
    """
    point, none, size = np.append(point[:-1], 0), np.zeros(system.n), len(point) - 1
    residual, damping = system.residual(point, none), 1e-2
    signs, diagonal = np.repeat([1, -1], size), np.arange(2 * size)
    errors = [np.inf] * PATIENCE
    for _ in range(NEWTON_STEPS):
        errors.append(error := float(np.linalg.norm(residual)))
        creeps = 2 * error > errors[-1 - PATIENCE]
        if creeps or error < SETTLED * np.linalg.norm(point) or budget.pivots <= 0:
            break
        # [λ J; Jᵀ −λ] stands for Jᵀ J + λ², which would be dense and twice as ill-conditioned.
        jacobian = system.jacobian(point, none)
        slopes, rows, columns = (part[jacobian[2] < size] for part in jacobian)  # t stays
        ridge = max(damping * error, 1e-12) * signs, diagonal, diagonal
        matrix = _joined(ridge, (slopes, rows, size + columns), (slopes, size + columns, rows))
        if not (solve := _factor(matrix, budget)):
            break
        moved = point - np.append(solve(np.append(residual, np.zeros(size)))[size:], 0)
        if np.linalg.norm(after := system.residual(moved, none)) < error:
            point, residual, damping = moved, after, damping / 2
        else:
            damping *= 8
    return point


def _path(system: Conditions, first: np.ndarray, budget: Budget) -> Iterator[np.ndarray]:
    """A point of the homotopy's path each time that t has fallen tenfold.

    t may rise on the way, so a step goes along the tangent, and is then corrected across it.
    """
    point = np.concatenate([first, np.zeros(system.j), [1]])
    last, columns = np.eye(1, len(point), len(point) - 1)[0], np.arange(len(point))
    tangent, step, wanted = -last, 0.0, 0.03  # the first step only finds the tangent
    while budget.pivots > 0 and LEAST_T < point[-1] < 1 + ON_PATH:
        ahead = point + step * tangent
        across = tangent, np.full_like(columns, columns[-1]), columns
        if not (solve := _factor(_joined(system.jacobian(ahead, first), across), budget)):
            return
        turned = solve(last)
        turned /= np.linalg.norm(turned)
        corrected = _corrected(system, first, ahead, solve, step)
        if step and (corrected is None or turned @ tangent < 0.9):
            if (step := step / 2) < LEAST_STEP:
                return
            continue
        point, tangent = point if corrected is None else corrected, turned
        # t stays above 0, where the path is smooth.
        step = min(max(1.5 * step, 0.1 * (not step)), 0.5 * point[-1] / max(-tangent[-1], 1e-9))
        if point[-1] < wanted:
            yield point
            wanted = point[-1] / 10


def _corrected(
    system: Conditions, first: np.ndarray, point: np.ndarray, solve: Solve, step: float
) -> np.ndarray | None:
    """The nearby point of the path. None unless the corrections shrink quickly."""
    limit = step / 4
    for _ in range(CORRECTIONS):
        correction = solve(np.append(system.residual(point, first), 0))
        point, size = point - correction, np.linalg.norm(correction)
        if size < ON_PATH * point[-1]:
            return point
        if not size < limit:
            return None
        limit = size / 2
    return None


def _joined(*parts: Entries) -> Entries:
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return values, rows, columns


def _factor(matrix: Entries, budget: Budget) -> Solve | None:
    """None if the matrix is singular."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    budget.seconds()
    budget.pivots -= 1
    try:
        factors = splu(sparse.csc_array((matrix[0], matrix[1:])))
    except RuntimeError:
        return None
    budget.pivots -= factors.nnz / FILL
    return factors.solve
