"""From an engine's scores to what a solve reports: certified figures, and the target's fate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.precision import times_power_of_2
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.scoring import moved_to, strategies_of
from torchcfr.core.state import Pair, Scores, State
from torchcfr.engines import Engine
from torchcfr.errors import InputError
from torchcfr.minimizers import BUILTIN, Auto, Minimizer
from torchcfr.results.solution import Solution
from torchcfr.solver.general import cce_gap

# Up to this many sequences, a float32 policy is scored as it is returned. Beyond, a copy would cost
# much memory, and the weights are scored that it is the rounding of.
MOST_ROUNDED = 1_000_000


@dataclass(frozen=True, eq=False)
class Scorer:
    engine: Engine
    certificate: Certificate
    exponent: Tensor | None = None  # [...] the engine's payoffs are divided by 2 to this power

    @cached_property
    def precise(self) -> Callable[[Pair], Scores]:
        return self.engine.precise(self.certificate.game)

    def unscaled(self, figure: Tensor) -> Tensor:
        figure = convert(figure, self.certificate.game.device, torch.float64)
        if self.exponent is None:
            return figure
        return times_power_of_2(figure, self.exponent.expand(self.engine.batch))


@dataclass(frozen=True, eq=False)
class Answer:
    scorer: Scorer
    weights: Pair
    rough: Scores  # the engine's

    @cached_property
    def scores(self) -> Scores:
        """Of the policy, in the game as the user gave it."""
        scorer, game = self.scorer, self.scorer.engine.game
        if game.dtype == torch.float64:
            centred = self.rough.map(scorer.unscaled)
        else:
            small = sum(game.payoff.shape) <= MOST_ROUNDED and not scorer.engine.rounds
            centred = scorer.precise(strategies_of(game, self.weights) if small else self.weights)
        return scorer.certificate.report(centred, self._strategies)

    def converged(self, target: float) -> Tensor:
        """[...] whether the exploitability is at most `target`, its rounding included."""
        return self.scores.exploitability + self._rounding(target) <= target

    def ends(self, target: float) -> Tensor:
        """[...] whether a run to `target` ends here: it is met, or is too small to be confirmed."""
        if not (likely := self.scorer.unscaled(self.rough.exploitability) <= target).any():
            return likely
        figure, rounding = self.scores.exploitability, self._rounding(target)
        return likely & (figure + rounding * (2 * rounding <= target) <= target)

    def shortfall(self, algo: Minimizer, iterations: int, target: float) -> str | None:
        if (converged := self.converged(target)).all():
            return None
        game, figures = self.scorer.engine.game, self.scores.exploitability.detach()
        figure, missed = figures[~converged].max().item(), int((~converged).sum())
        rounding = self._rounding(target)[~converged].max().item()
        size = self.scorer.certificate.size(self.scores)[~converged].max().item()
        more = "raise iterations or time_limit"
        if figure <= max(target, 8 * rounding):
            remedy = f"these payoffs round by {rounding:.1g} in float64, so set a larger target"
        elif self.weights[0].element_size() == 2:
            remedy = f"leave out compress, whose rounding may stop it here, or {more}"
        elif game.dtype == torch.float32 and min(figure, target) < 1e-6 * size:
            remedy = f"use dtype=float64{' and algo=auto' * (not isinstance(algo, Auto))}"
            remedy += f", and {more}" * (figure > 1e-4 * size)
        elif not game.payoff.linear:
            remedy = "a depth-limited game need not reach a target, so give iterations alone"
        elif not game.zero_sum:
            remedy = f"this game need not converge to a Nash equilibrium, but you may {more}"
        elif any(treeplex.ties is not None for treeplex in game.treeplexes):
            remedy = f"a game of imperfect recall need not converge, but you may {more}"
        else:
            remedy = more if isinstance(algo, Auto) else f"use algo=auto, or {more}"
        members = f" in {missed:,} of {converged.numel():,} members" * bool(converged.ndim)
        return (
            f"{algo.name} missed the target of {target:g} on {game.name}{members}: after "
            f"{iterations:,} iterations the exploitability is {figure:.3g}. "
            f"{remedy[0].upper()}{remedy[1:]}."
        )

    def solution(
        self,
        game: Game,
        algo: Minimizer,
        state: State,
        engine: str,
        seconds: float,
        target: float | None = None,
    ) -> Solution:
        scores, figures = self.scores, {}
        if not game.zero_sum:
            figures["values"] = scores.values
        if (gap := cce_gap(game, state)) is not None:
            figures["cce_gap"] = self.scorer.unscaled(gap)
        if self.scorer.exponent is None:  # otherwise they may be beyond float32's range
            scores = self.scorer.certificate.returned_scores(game, scores)
            figures = {k: self.scorer.certificate.returned(game, v) for k, v in figures.items()}
        if target is not None:
            figures["converged"] = self.converged(target).to(scores.value.device)
        numbers = scores.value, scores.gains, scores.exploitability, engine, seconds
        return Solution(game, algo, state, self.weights, *numbers, figures=figures)

    def _rounding(self, target: float) -> Tensor:
        return self.scorer.certificate.rounding(self.scores, self._strategies, target)

    def _strategies(self) -> Pair:
        played = strategies_of(self.scorer.engine.game, self.weights)
        exact = self.scorer.certificate.game
        return strategies_of(exact, moved_to(exact, played))


def check_answer(algo: Minimizer, state: State, weights: Pair, scores: Scores) -> None:
    own = type(algo) not in BUILTIN
    if own and any((tensor < 0).any() for tensor in (*weights, *state.strategy)):
        raise InputError(
            f"{algo.name} plays negative weights. Pass the weights that it returns through "
            "positive()."
        )
    if not math.isfinite(scores.best.sum().item()):
        cause = "Check that its weights are never negative, and" if own else "Check"
        raise InputError(
            f"{algo.name} overflowed or gave NaN by iteration {state.t:,}. {cause} its "
            "hyperparameters, or scale the payoffs down."
        )
