"""The gradients of a solve that does not record its iterations.

The value gets its gradient from the envelope theorem. Every other one is refused, never dropped.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.guards import NOT_UNROLLED, cut, first_order, refuse_gradient
from torchcfr.core.game import Game
from torchcfr.core.scoring import expected_value, strategies_of
from torchcfr.core.state import State
from torchcfr.results.solution import Solution

NO_ENVELOPE = (
    'grad="value" uses the envelope theorem, which needs two players and a constant sum. For '
    'gradients of this game, solve with grad="unroll".'
)


class Envelope:
    """Cuts the gradients that would enter the iterations, and remembers their sources."""

    def __init__(self, game: Game, hyperparameters: list[Tensor]) -> None:
        self._inputs = [tensor for tensor in game.payoff.parameters if tensor.requires_grad]
        self._started: list[Tensor] = []
        # One latest source for each route is enough to refuse, and holds no growing graph.
        self._learned = {"hyperparameters": [h for h in hyperparameters if h.requires_grad]}

    def cut_start(self, state: State) -> State:
        return state.map(partial(cut, self._started)) if state.requires_grad else state

    def cut_schedule(self, schedule: Tensor) -> Tensor:
        if schedule.requires_grad:
            self._learned["schedule"] = [schedule]
        return schedule.detach()

    def cut_step(self, state: State) -> State:
        if not state.requires_grad:
            return state
        self._learned["step"] = []
        return state.map(partial(cut, self._learned["step"]))

    def attach(self, solution: Solution) -> Solution:
        learned = [tensor for route in self._learned.values() for tensor in route]
        untracked = (*self._inputs, *learned, *self._started)
        if not (untracked and torch.is_grad_enabled()):
            return solution
        if not solution.game.zero_sum:
            return _refused(solution, untracked, NO_ENVELOPE)
        # The game's value does not depend on the start, so a warm start keeps its gradient.
        value = refuse_gradient(
            solution.value, learned if self._inputs else untracked, NOT_UNROLLED
        )
        if self._inputs:
            game = replace(solution.game, payoff=solution.game.payoff.direct().map(first_order))
            fixed_play = expected_value(game, strategies_of(game, solution.weights))
            value = value + (fixed_play - fixed_play.detach()).to(value.device)
        return replace(_refused(solution, untracked, NOT_UNROLLED), value=value)


def _refused(solution: Solution, untracked: tuple[Tensor, ...], message: str) -> Solution:
    def guard(figure: Tensor) -> Tensor:
        return refuse_gradient(figure, untracked, message) if figure.is_floating_point() else figure

    scores: Any = {
        key: guard(getattr(solution, key)) for key in ("value", "gains", "exploitability")
    }
    figures = {key: guard(figure) for key, figure in solution.figures.items()}
    return replace(solution, figures=figures, untracked=untracked, **scores)
