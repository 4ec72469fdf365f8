"""The state that a solve starts from: nothing, a policy, or a solution that it continues."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.guards import NOT_UNROLLED, refuse_gradient
from torchcfr.core.compression import COMPRESSED, is_compressed, widened
from torchcfr.core.game import Game
from torchcfr.core.memory import FUSED_ARRAYS
from torchcfr.core.policy import as_policy
from torchcfr.core.scoring import reaches_of, strategies_of
from torchcfr.core.state import Pair, State
from torchcfr.core.wide import check_index
from torchcfr.engines import Engine, Task
from torchcfr.errors import InputError
from torchcfr.minimizers import Minimizer
from torchcfr.results.solution import Solution
from torchcfr.results.storage.algos import describe_algo
from torchcfr.results.storage.compare import algo_differences, align, refusal
from torchcfr.results.storage.states import map_state

# A warm start's regret at an infoset, in units of its action values. With less, the first updates
# throw the policy away; with more, they hardly move it. Discounting soon takes most of it.
FIRMNESS, FIRMNESS_UNDISCOUNTED = 20, 5


def continued(minimizer: Minimizer, start: Any) -> Minimizer:
    """`minimizer`, if it is that of the `Solution` in `start`, with what that run had planned."""
    if not isinstance(start, Solution) or minimizer is start.algo:
        return minimizer
    before = describe_algo(start.algo)
    planned = {
        key: value
        for key, value in before["hyperparameters"].items()
        if minimizer.hyperparameters.get(key, 0) is None and isinstance(value, int)
    }
    minimizer = replace(minimizer, **planned) if planned else minimizer  # type: ignore[arg-type]
    if differences := algo_differences(before, describe_algo(minimizer)):
        raise refusal("algorithm", "; ".join(differences))
    return minimizer


def game_to_solve(game: Game, minimizer: Minimizer, start: Any) -> Game:
    """`game`, without its symmetry where that would change the iterations."""
    game = game.continuing(start.game) if isinstance(start, Solution) else game
    if not game.has_symmetry:
        return game
    if isinstance(start, Solution):
        return game if start.game.has_symmetry else game.without_symmetry()
    if not minimizer.scale_free:
        return game.without_symmetry()
    return game if start is None else as_policy(game, start, widen=True).game


def check_memory(task: Task, engine: type[Engine], start: Any, own: bool) -> None:
    """No one else holds an `own` start. A warm start is worked out in torch, on any engine."""
    resumed = isinstance(start, Solution)
    alike = resumed and is_compressed(start.state) == task.compress
    if own and alike and engine.in_place and start.dtype == task.game.dtype:
        return
    writable = engine.in_place and not task.batch
    arrays: float = task.minimizer.review_arrays(task.game.treeplexes, writable)
    arrays += len(task.local.kept) if task.local else 0
    if task.compress and (start is None or alike):  # all arrays are of half the size
        arrays = (arrays - FUSED_ARRAYS) / 2
    arrays += engine.spare_arrays(task)
    fused = engine.in_place and (start is None or resumed)
    task.game.check_memory(math.prod(task.batch), fused, arrays)


def first_state(
    game: Game, minimizer: Minimizer, batch: tuple[int, ...], start: Any, compress: bool = False
) -> State:
    """A state that plays the policy in `start`, or a blank one, in 16 bits with `compress`."""
    if start is not None:
        check_index(max(game.payoff.shape))
        return minimizer.start(_warm(game, minimizer, batch, as_policy(game, start).strategies))

    def zeros(dtype: torch.dtype) -> Pair:
        shapes = [(*batch, size) for size in game.payoff.shape]
        if game.device.type != "cpu":
            return tuple(torch.zeros(s, dtype=dtype, device=game.device) for s in shapes)
        # NumPy asks for huge pages, in which a large state is swept faster.
        return tuple(
            torch.from_numpy(np.zeros(s, f"f{dtype.itemsize}")).view(dtype) for s in shapes
        )

    regret, strategy, average = COMPRESSED.values() if compress else [game.dtype] * 3
    uniform = tuple(treeplex.uniform(batch, strategy) for treeplex in game.treeplexes)
    return minimizer.start(State(0, zeros(regret), uniform, zeros(average)))


def resumed_state(task: Task, exact: Game, start: Solution, copy: bool) -> State:
    """The state of `start`, as the task needs it. It must be of the game `exact`."""
    game, batch, sources = task.game, task.batch, align(exact, start.game)
    if start.value.shape != batch:
        raise refusal("batch", f"its shape was {list(start.value.shape)}, not {list(batch)}")

    def take(tensor: Tensor) -> Tensor:
        tensor = tensor if task.compress else widened(tensor)
        dtype = game.dtype if tensor.dtype == start.dtype else tensor.dtype
        if tensor.is_floating_point():
            tensor = refuse_gradient(tensor, start.untracked, NOT_UNROLLED)
        return tensor.to(dtype).to(game.device, copy=copy).contiguous()

    def reorder(player: int, tensor: Tensor) -> Tensor:
        return take(tensor if sources is None else tensor[..., sources[player]])

    return State(start.iterations, **map_state(vars(start.state), reorder, take))


def _warm(game: Game, minimizer: Minimizer, batch: tuple[int, ...], policy: Pair) -> State:
    """`policy` as iteration 1, with regrets in proportion to it.

    It cannot be iteration 0, since discounting wipes the regrets from before the first.
    """
    shapes = [(*batch, treeplex.num_sequences) for treeplex in game.treeplexes]
    try:
        policy = tuple(map(Tensor.expand, policy, shapes))
    except RuntimeError:
        raise InputError(
            f"The start is a batch of {list(policy[0].shape[:-1])} policies, but the solve's batch "
            f"is {list(batch)}. Pick one, as in solution[0].policy."
        ) from None
    plexes = game.treeplexes
    policy = strategies_of(game, policy)
    uniform = tuple(treeplex.uniform(batch, game.dtype) for treeplex in plexes)
    faced = reaches_of(game, policy), reaches_of(game, uniform)
    discounts = torch.as_tensor(minimizer.discounts, device=game.device)[..., None]
    firmness = torch.where(discounts, FIRMNESS, FIRMNESS_UNDISCOUNTED)

    def regret(p: int) -> Tensor:
        # Uniform play gives a scale to the infosets that the policy never reaches.
        sizes = []
        for reaches in faced:
            values = plexes[p].action_values(game.payoff.utility(p, reaches), uniform[p])
            squares = plexes[p].infoset_sum(values.square())
            sizes.append((squares + torch.finfo(game.dtype).tiny).sqrt())  # √0 has no gradient
        return firmness * policy[p] * plexes[p].tie(sizes[0] + sizes[1]) / 2

    return State(1, tuple(map(regret, game.players)), policy, tuple(map(torch.clone, faced[0])))
