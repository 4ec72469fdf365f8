"""The answer of a solve: its strategies, their certified scores, and whether they meet a target.

Without a zero sum, the state's memory has more. "joint/p" [..., S] is player p's weighted sum of
utilities over the iterations, with what the player earned taken from the empty sequence, so that a
best response to it gains the player's regret. "best/p" [..., S] and "best" [...] are the least
exploitable answer so far, and its exploitability.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, singledispatch
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.devices import convert
from torchcfr._util.precision import times_power_of_2
from torchcfr._util.transforms import as_numpy
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.scoring import moved_to, reaches_of, strategies_of
from torchcfr.core.state import Pair, Scores, State, choose
from torchcfr.engines import Engine
from torchcfr.errors import InputError
from torchcfr.minimizers import BUILTIN, Auto, Minimizer
from torchcfr.results.solution import Solution

# Up to this many sequences, a float32 policy is scored as it is returned. Beyond, a copy would cost
# much memory, and the weights are scored that it is the rounding of.
MOST_ROUNDED = 1_000_000


@dataclass(frozen=True, eq=False)
class Scorer:
    """Turns an engine's scores into float64 scores of the game as the user gave it."""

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

    def answer(
        self, weights: Pair, rough: Scores | None = None, best: Mapping[str, Tensor] | None = None
    ) -> "Answer":
        return answer_type(self.engine.game)(self, weights, rough, best)


@dataclass(frozen=True, eq=False)
class Answer:
    """Strategies, as `weights` [..., S] that are yet to be normalised, and their scores."""

    in_torch: ClassVar[bool] = False  # whether any engine then needs the torch engine's memory

    scorer: Scorer
    weights: Pair
    known: Scores | None = None  # `rough`, if the engine has given it already
    best: Mapping[str, Tensor] | None = None  # the memory's "best" entries, with it taken in
    _roundings: dict[float, np.ndarray] = field(default_factory=dict, init=False)  # by target

    def remembered(self, state: State) -> State:
        """`state`, in which this answer competes with later ones, if the best is kept."""
        return replace(state, memory={**state.memory, **self.best}) if self.best else state

    @property
    def rough(self) -> Scores:
        """The engine's, which are of no use to a certificate unless they are in float64."""
        return self.known or self.scorer.engine.score(self.weights)

    @cached_property
    def scores(self) -> Scores:
        """Of the policy, in the game as the user gave it."""
        return self.scorer.certificate.report(self._centred(), self._strategies)

    def converged(self, target: float) -> np.ndarray:
        """[...] whether the exploitability is at most `target`, its rounding included."""
        return self._figure + self._rounding(target) <= target

    def ends(self, target: float) -> np.ndarray:
        """[...] whether a run to `target` ends here: it is met, or is too small to be confirmed."""
        if not (
            likely := as_numpy(self.scorer.unscaled(self.rough.exploitability)) <= target
        ).any():
            return likely
        rounding = self._rounding(target)
        return likely & (self._figure + rounding * (rounding <= target / 2) <= target)

    def shortfall(self, algo: Minimizer, iterations: int, target: float) -> str | None:
        """A message on how far `target` was missed and what to do; None if it was met."""
        if not (missed := ~self.converged(target)).any():
            return None
        game, sizes = self.scorer.engine.game, self.scorer.certificate.size(self.scores)
        found = np.broadcast_arrays(self._figure, self._rounding(target), sizes)
        figure, rounding, size = (float(own[missed].max()) for own in found)
        more = "raise iterations or time_limit"
        if figure <= max(target, 8 * rounding):
            remedy = f"these payoffs round by {rounding:.1g} in float64, so set a larger target"
            remedy += ", or use algo=auto" * (figure > target and not isinstance(algo, Auto))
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
        members = f" in {missed.sum():,} of {missed.size:,} members" * bool(missed.ndim)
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
        scores, certificate, figures = self.scores, self.scorer.certificate, {}
        if not game.zero_sum:
            figures["values"] = scores.values
        if (gap := cce_gap(self.scorer.engine.game, state)) is not None:
            figures["cce_gap"] = self.scorer.unscaled(gap)
        if self.scorer.exponent is None:  # otherwise they may be beyond float32's range
            scores = certificate.returned_scores(game, scores)
            figures = {key: certificate.returned(game, own) for key, own in figures.items()}
        if target is not None:
            figures["converged"] = torch.tensor(self.converged(target), device=scores.value.device)
        numbers = scores.value, scores.gains, scores.exploitability, engine, seconds
        state, weights = self._kept(game, state)
        return Solution(game, algo, state, weights, *numbers, figures=figures)

    @cached_property
    def _figure(self) -> np.ndarray:
        return as_numpy(self.scores.exploitability)

    def _rounding(self, target: float) -> np.ndarray:
        if target not in self._roundings:
            found = self.scorer.certificate.rounding(self.scores, self._strategies, target)
            self._roundings[target] = found
        return self._roundings[target]

    def _centred(self) -> Scores:
        """The scores in the certificate's game."""
        scorer, game = self.scorer, self.scorer.engine.game
        if game.dtype == torch.float64:
            return self.rough if scorer.exponent is None else self.rough.map(scorer.unscaled)
        small = sum(game.undivided.payoff.shape) <= MOST_ROUNDED and not scorer.engine.rounds
        return scorer.precise(strategies_of(game, self.weights) if small else self.weights)

    def _strategies(self) -> Pair:
        """In the certificate's game."""
        played, exact = self.scorer.engine.game, self.scorer.certificate.game
        return strategies_of(exact, moved_to(exact, strategies_of(played, self.weights)))

    def _kept(self, game: Game, state: State) -> tuple[State, Pair]:
        """The state and the weights that a `Solution` of the user's `game` holds."""
        return state, self.weights


@singledispatch
def answer_type(played: Game) -> type[Answer]:
    """A game that an engine plays in place of the user's registers how it is read back."""
    return Answer


def find_answer(scorer: Scorer, algo: Minimizer, state: State) -> Answer:
    """The minimizer's answer in `state`, or an earlier one that was kept and is better."""
    engine = scorer.engine
    found = algo.answer(state, engine)
    if engine.game.device.type != "meta":
        _check(algo, state, *found)
    if not has_best(engine.game, algo):
        return scorer.answer(*found)
    best, found = best_so_far(state, found, engine)
    return scorer.answer(*found, best)


def _check(algo: Minimizer, state: State, weights: Pair, scores: Scores) -> None:
    own = type(algo) not in BUILTIN
    if own and any((tensor < 0).any() for tensor in (*weights, *state.strategy)):
        raise InputError(
            f"{algo.name} plays negative weights. Pass the weights that it returns through "
            "positive()."
        )
    if not np.isfinite(as_numpy(scores.best)).all():
        cause = "Check that its weights are never negative, and" if own else "Check"
        raise InputError(
            f"{algo.name} overflowed or gave NaN by iteration {state.t:,}. {cause} its "
            "hyperparameters, or scale the payoffs down."
        )


def has_joint(game: Game, algo: Minimizer) -> bool:
    """Whether the joint average is kept. Under alternating updates it approaches nothing."""
    return not (game.zero_sum or algo.alternating)


def has_best(game: Game, algo: Minimizer) -> bool:
    """Whether the best answer is kept, since later ones need not be better."""
    return algo.keeps_best and not game.zero_sum


def add_to_joint(game: Game, state: State, averaging: Tensor, active: Tensor | None) -> State:
    """Take in the strategies that the next iteration plays, whose `averaging` factor is [...]."""
    reaches, memory = reaches_of(game, state.strategy), dict(state.memory)
    for player, reach in enumerate(reaches):
        utility = game.payoff.utility(player, reaches)
        earned = pad((reach * utility).sum(-1, keepdim=True), (0, reach.shape[-1] - 1))
        before = memory.get(key := f"joint/{player}", torch.zeros_like(reach))
        after = before * averaging[..., None] + (utility - earned)
        memory[key] = after if active is None else choose(active, after, before)
    return replace(state, memory=memory)


def cce_gap(game: Game, state: State) -> Tensor | None:
    """[...] the sum of the players' positive regrets, over the sum of the weights."""
    if "joint/0" not in state.memory:
        return None
    regrets = [
        treeplex.best_action_values(state.memory[f"joint/{player}"])[..., 0].clamp(min=0)
        for player, treeplex in enumerate(game.treeplexes)
    ]
    return torch.stack(regrets).sum(0) / state.average[0][..., 0]


def best_so_far(
    state: State, answer: tuple[Pair, Scores], engine: Engine
) -> tuple[dict[str, Tensor], tuple[Pair, Scores]]:
    """The memory's new "best" entries, and the better of `answer` and the best before it."""
    (weights, scores), memory = answer, state.memory
    figure = scores.exploitability.detach()
    better = figure <= memory.get("best", figure)
    better = better if engine.active is None else better & engine.active
    entries = {"best": torch.where(better, figure, memory.get("best", figure + torch.inf))}
    for player, new in enumerate(weights):
        key, new = f"best/{player}", new.clone()  # the engine may write over its own
        entries[key] = choose(better, new, memory.get(key, new))
    if not better.all():
        best = tuple(entries[f"best/{player}"] for player in range(len(weights)))
        answer = best, engine.score(best)
    return entries, answer
