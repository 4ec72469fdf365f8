"""The regret bounds of Xu et al. 2024 (Theorems 2 to 4), measured along a solve.

τ weighs the average and w the regrets. Every sum over iterations is kept divided by its latest
weight, as the minimizers keep theirs, so that none overflows.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.precision import plain_methods
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.scoring import moved_to
from torchcfr.core.state import pair
from torchcfr.errors import InputError, check_count
from torchcfr.minimizers import OMD, CFRPlus, LocalMinimizer, Minimizer, OptimisticOMD
from torchcfr.minimizers.compression import with_strategy
from torchcfr.solver import Solver


def regret_bounds(
    game: Game | Any, algo: str | Minimizer, stops: Sequence[int], **options: Any
) -> Iterator[tuple[int, dict[str, Tensor]]]:
    """Run `algo` from zero. At each of the `stops`, yield it and bounds on the exploitability.

    "weighted_regret_bound" is (Rₓ + R_y) / Στ of Theorem 2, for any minimizer. "omd_bound" is that
    of Theorem 3 or 4. It is there for weighted OMD and optimistic OMD with the Euclidean
    regulariser, for as long as τ / w has not increased. The `options` are those of `Solver`.
    """
    stops = sorted({check_count("a stop", stop, least=1) for stop in stops})
    solver = Solver(game, algo, **options)
    algo = solver.algo
    solver.game.require_zero_sum("A bound on exploitability", "Solve it without the bounds.")
    if algo.alternating:
        raise InputError("The regret bounds assume simultaneous updates. Set alternating=false.")
    if algo.next_review(0) < torch.inf:
        raise InputError(f"The regret bounds do not cover the restarts of {algo.name}. Try pwcfr+.")
    if isinstance(algo, LocalMinimizer) and algo.last_iterate:
        raise InputError(
            f"The regret bounds are for an average, and {algo.name} answers with its last iterate. "
            "Solve without them."
        )
    if any(treeplex.ties is not None for treeplex in solver.game.treeplexes):
        raise InputError(
            f"The regret bounds assume perfect recall, which {solver.game.name} lacks. "
            "Solve it without them."
        )
    if solver.iterations:
        raise InputError("The regret bounds hold for a run from uniform play. Drop the start.")
    solver.run(max(stops, default=0))  # this plans the run, and iterates only when asked to
    return _follow(solver, stops)


def _follow(solver: Solver, stops: list[int]) -> Iterator[tuple[int, dict[str, Tensor]]]:
    # Like the exploitability that they bound, they are of the game as it was given, in float64.
    game = Certificate(solver.solution().game.detach()).game
    sums = _Sums(game, solver.algo, len(solver.batch_shape))
    for stop in stops:
        while solver.iterations < stop:
            sums.add(solver)
            solver.step()
        sums.check_average(solver)
        yield stop, sums.bounds()


@plain_methods
class _Sums:
    """What the theorems add up over the iterations."""

    def __init__(self, game: Game, algo: Minimizer, batch_dimensions: int) -> None:
        self.game, self.algo, self.shape = game, algo, [1] * (1 + batch_dimensions)
        zero = torch.zeros(1, dtype=game.dtype, device=game.device)
        self.weight = self.lead = zero  # [..., 1] Στ, and (τ₁ / w₁) / (τ / w)
        self.utility = self.errors = self.guess = (zero, zero)  # [..., S] Στu, Στw‖r − v‖², v
        self.average = zero, zero  # [..., S] Στx
        self.euclidean = type(algo) is CFRPlus or _is_euclidean_omd(algo)

    @torch.no_grad()
    def add(self, solver: Solver) -> None:
        """Take in the iteration that `solver` is about to run."""
        game, algo, t = self.game, self.algo, solver.iterations + 1
        plexes, state = game.treeplexes, with_strategy(solver.state, solver.game.treeplexes)
        strategy = moved_to(game, state.strategy)
        time = torch.full(self.shape, t, dtype=torch.float64, device=game.device)
        ratios = algo.averaging(time), algo.keep(time) if isinstance(algo, OMD) else 1.0
        tau, w = (torch.as_tensor(r + 0 * time)[0, ..., None].to(game.dtype) for r in ratios)
        reaches = pair(lambda p: plexes[p].reach(strategy[p]))
        utility = pair(lambda p: game.payoff.utility(p, reaches))
        self.weight = self.weight * tau + 1
        self.average = pair(lambda p: self.average[p] * tau + reaches[p])
        self.utility = pair(lambda p: self.utility[p] * tau + utility[p])
        # τ and w hold each previous weight over the present one. Equal ones may round apart.
        self.euclidean &= t == 1 or bool((tau >= w * (1 - 8 * torch.finfo(w.dtype).eps)).all())
        if self.euclidean:
            values = pair(lambda p: plexes[p].action_values(utility[p], strategy[p]))
            instant = pair(lambda p: plexes[p].regrets(values[p], strategy[p]))
            self.lead = torch.ones_like(tau) if t == 1 else self.lead * tau / w
            self.errors = pair(
                lambda p: self.errors[p] * tau * w + (instant[p] - self.guess[p]).square()
            )
            if isinstance(algo, OptimisticOMD):
                self.guess = pair(lambda p: algo.predict(instant[p]))

    def check_average(self, solver: Solver) -> None:
        """An update may weigh its average in a way of its own, of which the sums know nothing."""
        pairs = zip(moved_to(self.game, solver.state.average), self.average, strict=True)
        alike = (torch.allclose(a[..., 1:], b[..., 1:], rtol=1e-3, atol=1e-6) for a, b in pairs)
        if self.algo.is_local and not all(alike):
            raise InputError(
                f"The regret bounds weigh iterations by `averaging`, and {self.algo.name} assigns "
                "infoset.weight. Solve without them."
            )

    def bounds(self) -> dict[str, Tensor]:
        plexes, weight = self.game.treeplexes, self.weight[..., 0]
        # What the players earned cancels in Rₓ + R_y, since they met each other's strategy.
        regret = pair(lambda p: plexes[p].best_action_values(self.utility[p])[..., 0])
        bounds = {"weighted_regret_bound": ((regret[0] + regret[1]) / weight).clamp(min=0)}
        if self.euclidean:
            factor = self.lead * (2 if isinstance(self.algo, OptimisticOMD) else 1)

            def total(player: int) -> Tensor:
                errors, pool = self.errors[player], plexes[player].infoset_sum
                # Each infoset's root is shared out among its sequences, so it counts once.
                return ((factor * pool(errors)).sqrt() / pool(torch.ones_like(errors))).sum(-1)

            bounds["omd_bound"] = (total(0) + total(1)) / weight
        return bounds


def _is_euclidean_omd(algo: Minimizer) -> bool:
    kind = type(algo)
    base = OptimisticOMD if isinstance(algo, OptimisticOMD) else OMD
    methods = ("mirror", "rule", "step", "coefficients", "start")
    return isinstance(algo, OMD) and all(getattr(kind, m) is getattr(base, m) for m in methods)
