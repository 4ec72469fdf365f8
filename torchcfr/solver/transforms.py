"""A solve under `torch.func`: its solution goes through the transform as a list of tensors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.guards import NOT_UNROLLED, refuse_gradient
from torchcfr._util.transforms import varies
from torchcfr.core.game import Game
from torchcfr.core.policy import given_strategies
from torchcfr.core.transforms import on_plain_game
from torchcfr.errors import InputError
from torchcfr.minimizers import Minimizer, WCFRPlus
from torchcfr.results.solution import Solution

# (game, algo, start, whether this is the first call and not one for a derivative) -> a solution
Solve = Callable[[Game, Minimizer, Any, bool], Solution]


def solve_transformed(
    solve: Solve, game: Game, algo: Minimizer, start: Any, iterations: int
) -> Solution:
    for name, weights in algo.hyperparameters.items():
        closes = isinstance(algo, WCFRPlus) and callable(weights)
        if closes and varies(torch.as_tensor(weights(torch.ones(1, dtype=torch.float64)))):
            raise InputError(
                f"torch.func cannot follow a tensor that the function {name} closes over. Give "
                f"{name} as a tensor of exponents, detach that tensor, or use backward()."
            )
    settings = {k: v for k, v in algo.hyperparameters.items() if isinstance(v, Tensor)}
    policy = () if isinstance(start, Solution) else given_strategies(game, start)
    policy = policy if any(map(varies, policy)) else ()
    is_batch = algo.batch_shape == torch.broadcast_shapes(*(v.shape for v in settings.values()))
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
