"""Locked frequencies: how often an action is played over a whole group of infosets.

Each is a linear constraint on the player's sequence form x, so a best response is a linear program,
as is the least change that makes a strategy obey. Only the locked infosets and those on the way to
them are in it. Shapes: S the player's sequences, K frequencies, n the program's sequences, and m
those that are free. Its variable y [m] is what a free sequence has beyond its floor.
"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfr.errors import InputError

if TYPE_CHECKING:
    from torchcfr.core.treeplex import Treeplex

TOLERANCE = 1e-9  # of HiGHS, on numbers of size 1
INFEASIBLE = 2  # a status of SciPy's
ROUNDS = 8  # the most programs that `meet` solves; each shrinks the error by about TOLERANCE
LARGEST_MOVE = 1e6  # of a sequence in one round, in that round's units
MISS = 1e9  # what it costs there to leave a unit of excess; a move costs at most 1 / RARE
RARE = 1e-3  # an action that is played less often than this is the last to be given more


class Frequency(NamedTuple):
    """Σ weight × x[sequence] = share × Σ weight × x[the sequence before it]."""

    where: str  # names the group, for users
    action: str
    share: float
    sequences: np.ndarray  # the action's, at each infoset of the group
    weights: np.ndarray  # in proportion to how likely each is. They sum to at most 1


def beyond_floors(
    treeplex: "Treeplex", floor: np.ndarray, parents: np.ndarray, free: np.ndarray
) -> tuple[Any, Any]:
    """The sparse maps from y [m] to x [n] and back, where x = y + floor × the parent's x."""
    from scipy import sparse

    size = len(floor)
    forced = sparse.csr_array((floor, (np.arange(size), parents)), shape=(size, size))
    forced.eliminate_zeros()
    to_reach = identity = sparse.eye_array(size, format="csr")
    for _ in treeplex.level_sizes:
        to_reach = identity + forced @ to_reach
    return to_reach[:, free], (identity - forced)[free]


class FrequencyProgram:
    """The strategies of a treeplex that obey its locks, its tremble and its frequencies."""

    def __init__(self, treeplex: "Treeplex") -> None:
        from scipy import sparse

        locks, owners = treeplex.frequencies, treeplex.owners
        before = np.append(treeplex.find_parents(), 0)[owners]
        ends = np.concatenate([lock.sequences for lock in locks])
        inside, above = np.zeros(treeplex.num_infosets + 1, bool), np.append(0, ends)
        while len(above):
            inside[owners[above]] = True
            above = np.unique(before[above[above > 0]])
        self.sequences = kept = np.flatnonzero(inside[owners])  # [n]
        parents, size = kept.searchsorted(before[kept]), len(kept)

        floor, slack = (bound.cpu().numpy()[kept] for bound in treeplex.bounds(torch.float64))
        self._free = free = treeplex.free.cpu().numpy()[kept] & (slack > 0)
        self._to_reach, self._from_reach = beyond_floors(treeplex, floor, parents, free)

        # At each infoset, y sums to the slack × the parent's x. The empty sequence's has no row.
        _, firsts, infosets = np.unique(owners[kept[free]], return_index=True, return_inverse=True)
        firsts, self._infosets = np.flatnonzero(free)[firsts[:-1]], infosets
        sums = sparse.csr_array((np.ones(len(infosets)), (infosets, np.arange(len(infosets)))))
        self._flows = sums[:-1] - self._to_reach[parents[firsts]] * slack[firsts, None]

        # [K, n] the weighted reach of each frequency's action, and of its infosets.
        rows = np.repeat(np.arange(len(locks)), [len(lock.sequences) for lock in locks])
        weights = np.concatenate([lock.weights / lock.weights.sum() for lock in locks])
        places = np.tile(rows, 2), kept.searchsorted(np.append(ends, before[ends]))
        wanted = weights * np.array([lock.share for lock in locks])[rows]

        def weighted(*parts: np.ndarray) -> Any:
            return sparse.csr_array((np.concatenate(parts), places), shape=(len(locks), size))

        self._plays, self._arrivals = weighted(weights, 0 * weights), weighted(0 * weights, weights)
        self.excess = weighted(weights, -wanted)  # to be 0
        # HiGHS takes tiny entries for 0, so an infoset's must be left out together.
        large = weights > TOLERANCE
        self._excess = weighted(weights * large, -wanted * large) @ self._to_reach  # [K, m]

    def respond(self, treeplex: "Treeplex", utility: Tensor) -> tuple[Tensor, Tensor]:
        """A best response [S] to `utility` [S] in float64, and the most that any can earn.

        The second is the Lagrangian bound: the value of a best response that ignores the
        frequencies, but pays the program's dual prices for them. So it is an upper bound
        whatever HiGHS has rounded, and at the optimal prices it is attained.
        """
        values = treeplex.best_action_values(utility)
        own = values.cpu().numpy()[self.sequences[self._free]]
        best = np.full(self._infosets.max() + 1, -np.inf)
        np.maximum.at(best, self._infosets, own)
        losses = best[self._infosets] - own
        unit = losses.max() or 1
        bounds = np.tile([0, np.inf], (len(own), 1))
        bounds[0] = 1
        found = _optimum(losses / unit, [self._flows, self._excess], 0, bounds)
        prices = unit * found.eqlin.marginals[self._flows.shape[0] :]
        priced = utility.clone()
        priced[self.sequences] += utility.new_tensor(prices @ self.excess)
        values = treeplex.best_action_values(priced)
        return self._strategy_of(treeplex, found.x, treeplex.greedy(values)), values[0]

    def meet(self, treeplex: "Treeplex", strategy: Tensor, rounding: float) -> Tensor:
        """`strategy` [S] in float64, changed as little as it takes to have the frequencies.

        Where one is at the end of its range, or follows from others, rounding may leave no exact
        solution. So the program may miss them, at a high cost.
        """
        from scipy import sparse

        missed = np.inf
        for _ in range(ROUNDS):
            reach = treeplex.reach(strategy).cpu().numpy()[self.sequences]
            excess, arrivals = self.excess @ reach, self._arrivals @ reach
            wrong = abs(excess) > rounding * arrivals
            if not 0 < (worst := abs(excess * wrong).max()) < missed / 2:
                break
            missed, unit = worst, max(worst, arrivals[wrong].max() / LARGEST_MOVE)
            # The variables are what each y and each excess gains, and then loses, in this unit.
            plan, misses = (self._from_reach @ reach).clip(0), np.full(len(excess), MISS)
            rarity = 1 / (RARE + strategy.cpu().numpy()[self.sequences[self._free]])
            costs = np.concatenate([rarity, misses, np.ones_like(plan), misses])
            bounds = np.tile([0, np.inf], (2, len(costs) // 2, 1))
            bounds[1, : len(plan), 1] = plan.clip(max=unit * LARGEST_MOVE) / unit
            bounds[:, 0] = 0
            rows = sparse.vstack([self._flows, self._excess])
            ends = sparse.eye_array(
                rows.shape[0], len(excess), k=-self._flows.shape[0], format="csr"
            )
            rows = sparse.hstack([rows, ends, -rows, -ends])
            totals = np.append(np.zeros(self._flows.shape[0]), -excess.clip(-unit, unit) / unit)
            found = _optimum(costs, [rows], totals, bounds.reshape(-1, 2))
            gains, losses = unit * found.x.reshape(2, -1)[:, : len(plan)]
            strategy = self._strategy_of(treeplex, plan + gains - losses, strategy)
        return strategy

    def check(self, locks: Sequence[Frequency]) -> None:
        """Refuse frequencies that no strategy has, unless by never coming to their infosets."""
        if self._is_feasible(len(locks)):
            return
        last = bisect_left(range(len(locks)), True, key=lambda k: not self._is_feasible(k + 1))
        lock, ends = locks[last], [self._extreme(last, sign) for sign in (1, -1)]
        if None in ends:
            cause = "play never comes there"
        elif ends[0] < lock.share < ends[1]:
            cause = "play would then never come to an earlier frequency"
        else:
            cause = "it is played " + " to ".join(dict.fromkeys(f"{100 * e:.4g}%" for e in ends))
            cause += " of the time"
        raise InputError(
            f"{lock.action!r} cannot have a frequency of {100 * lock.share:.4g}% at {lock.where}: "
            f"under the other locks and any tremble, {cause}. Change it, or lift another lock."
        )

    def _is_feasible(self, count: int) -> bool:
        """Whether a multiple of some strategy has the first frequencies, and comes to each."""
        arrivals = self._arrivals[:count] @ self._to_reach
        rows, costs = [self._flows, self._excess[:count]], np.zeros(arrivals.shape[1])
        return _minimize(costs, rows, 0, A_ub=-arrivals, b_ub=-np.ones(count)).status != INFEASIBLE

    def _extreme(self, lock: int, sign: int) -> Any:
        """The least (sign 1) or greatest (−1) frequency that the earlier ones allow, or None."""
        plays, arrivals = (own[[lock]] @ self._to_reach for own in (self._plays, self._arrivals))
        totals = np.append(np.zeros(self._flows.shape[0] + lock), 1)
        found = _minimize(
            sign * plays.toarray()[0], [self._flows, self._excess[:lock], arrivals], totals
        )
        return abs(found.fun) if found.success else None

    def _strategy_of(self, treeplex: "Treeplex", plan: np.ndarray, otherwise: Tensor) -> Tensor:
        """[S] the strategy of `plan` [m]. Where that does not lead, it plays `otherwise` [S]."""
        weights = torch.zeros_like(otherwise)
        weights[self.sequences[self._free]] = weights.new_tensor(plan.clip(0))
        return torch.where(treeplex.infoset_sum(weights) > 0, treeplex.play(weights), otherwise)


def _minimize(
    costs: np.ndarray, rows: list[Any], totals: Any, bounds: Any = (0, None), **more: Any
) -> Any:
    """SciPy's result for the least cost at which the `rows` come to the `totals`."""
    from scipy import optimize, sparse

    matrix = sparse.vstack(rows)
    options = {f"{side}_feasibility_tolerance": TOLERANCE for side in ("primal", "dual")}
    totals = np.broadcast_to(totals, matrix.shape[0])
    return optimize.linprog(costs, A_eq=matrix, b_eq=totals, bounds=bounds, options=options, **more)


def _optimum(*program: Any) -> Any:
    """As `_minimize`, for a program that must have a solution."""
    if not (found := _minimize(*program)).success:
        raise InputError(
            f"The locked frequencies are too near what the other locks allow ({found.message}). "
            "Move them a little, or lift a lock."
        )
    return found
