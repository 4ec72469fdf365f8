"""The gradients of a solve, other than by recording its iterations.

With grad="value", the value gets its gradient from the envelope theorem, and every other one is
refused, never dropped. Under `torch.func`, a solution passes the transform as a list of tensors.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.guards import NOT_UNROLLED, detach_into, first_order, refuse_gradient
from torchcfr._util.transforms import varies
from torchcfr.core.evaluate import on_plain_game
from torchcfr.core.game import Game
from torchcfr.core.policy import given_strategies
from torchcfr.core.scoring import expected_value, strategies_of
from torchcfr.core.state import State
from torchcfr.errors import InputError
from torchcfr.minimizers import Minimizer, WCFRPlus, tensors_of
from torchcfr.results.solution import Solution

NO_ENVELOPE = (
    'grad="value" uses the envelope theorem, which needs two players and a constant sum. For '
    'gradients of this game, solve with grad="unroll".'
)


class Envelope:
    """Cuts the gradients that would enter the iterations, and remembers their sources."""

    def __init__(self, game: Game, algo: Minimizer) -> None:
        self._inputs = [tensor for tensor in game.payoff.parameters if tensor.requires_grad]
        self._started: list[Tensor] = []
        # One latest source for each route is enough to refuse, and holds no growing graph.
        self._learned = {
            "hyperparameters": [h for h in tensors_of(algo).values() if h.requires_grad]
        }

    def cut_start(self, state: State) -> State:
        return state.map(partial(detach_into, self._started)) if state.requires_grad else state

    def cut_schedule(self, schedule: Tensor) -> Tensor:
        if not schedule.requires_grad:
            return schedule
        self._learned["schedule"] = [schedule]
        return schedule.detach()

    def cut_step(self, state: State) -> State:
        if not state.requires_grad:
            return state
        self._learned["step"] = []
        return state.map(partial(detach_into, self._learned["step"]))

    def attach(self, solution: Solution) -> Solution:
        """`solution`, whose value has the gradient of xᵀAy at fixed strategies x and y."""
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


# (game, algo, start, whether this is the first call and not one for a derivative) -> a solution
Solve = Callable[[Game, Minimizer, Any, bool], Solution]


def solve_transformed(
    solve: Solve, game: Game, algo: Minimizer, start: Any, iterations: int
) -> Solution:
    """`solve` under a transform, which follows the payoffs, hyperparameters and start."""
    for name, weights in algo.hyperparameters.items():
        closes = isinstance(algo, WCFRPlus) and callable(weights)
        if closes and varies(torch.as_tensor(weights(torch.ones(1, dtype=torch.float64)))):
            raise InputError(
                f"torch.func cannot follow a tensor that the function {name} closes over. Give "
                f"{name} as a tensor of exponents, detach that tensor, or use backward()."
            )
    settings = tensors_of(algo)
    policy = () if isinstance(start, Solution) else given_strategies(game, start)
    policy = policy if any(map(varies, policy)) else ()
    is_batch = algo.batch_shape == np.broadcast_shapes(*(v.shape for v in settings.values()))
    first: list[Solution] = []

    def run(plain: Game, *vectors: Tensor) -> list[Tensor]:
        given = zip(settings.items(), vectors, strict=False)
        changes: Any = {k: v[..., 0] if is_batch else v.reshape(old.shape) for (k, old), v in given}
        minimizer = replace(algo, **changes) if changes else algo
        solution = solve(plain, minimizer, vectors[len(settings) :] or start, not first)
        first[:] = first or [solution]
        tensors: list[Tensor] = []

        def collect(tensor: Tensor) -> Tensor:
            tensors.append(tensor)
            return tensor

        _map(solution, collect)
        return tensors

    vectors = [v[..., None] if is_batch else v.flatten() for v in settings.values()]
    results = iter(on_plain_game(run, game, [*vectors, *policy]))
    solution = _map(first[0], lambda _: next(results))
    game = game if solution.game.has_symmetry else game.without_symmetry()
    played = game.to(solution.game.device, solution.game.dtype)
    return replace(solution, game=played, algo=algo.planned(iterations))


def _map(solution: Solution, function: Callable[[Tensor], Tensor]) -> Solution:
    """`function` of each tensor. Those whose gradient is refused carry that refusal."""

    def guarded(tensor: Tensor) -> Tensor:
        sources = solution.untracked if tensor.is_floating_point() else ()
        return function(refuse_gradient(tensor, sources, NOT_UNROLLED))

    scores: Any = {k: function(getattr(solution, k)) for k in ("value", "gains", "exploitability")}
    return replace(
        solution,
        state=solution.state.map(guarded),
        weights=tuple(map(guarded, solution.weights)),
        figures={key: function(figure) for key, figure in solution.figures.items()},
        untracked=(),
        **scores,
    )
