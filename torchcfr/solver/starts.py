"""What a solve starts from: the game as the iterations play it, and their first state.

That game has no offset in its payoffs, and they are of a size that the solve's precision holds.
Scaling is by a power of 2, and so exact; the state's memory has its "exponent" [...], if any.
The state is blank, plays a given policy (a warm start), or is a solution's (a resumed run).
"""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util import memory
from torchcfr._util.devices import with_float64
from torchcfr._util.distributed import Group
from torchcfr._util.guards import NOT_UNROLLED, refuse_gradient, refuse_tangents
from torchcfr._util.precision import from_array, widened
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.locks import bytes_to_expand
from torchcfr.core.policy import as_policy
from torchcfr.core.scoring import reaches_of, strategies_of
from torchcfr.core.state import Pair, State
from torchcfr.core.wide import check_index
from torchcfr.engines import Engine, Task, TorchEngine
from torchcfr.errors import InputError
from torchcfr.games.limits import STATE_ARRAYS
from torchcfr.minimizers import Auto, Minimizer, tensors_of
from torchcfr.minimizers.compression import COMPRESSED, compressed, is_compressed, with_strategy
from torchcfr.minimizers.finish import recommend
from torchcfr.results.resuming import algo_differences, align, refusal
from torchcfr.results.saving import WholeReader, describe_algo, load_solution, map_state
from torchcfr.results.solution import Solution
from torchcfr.solver.answer import add_to_joint, answer_type, has_joint
from torchcfr.solver.multipliers import priced_policy, taken_up, with_multipliers
from torchcfr.solver.spread import spread_start

# A warm start's regret at an infoset, in units of its action values. With less, the first updates
# throw the policy away; with more, they hardly move it. Discounting soon takes most of it.
FIRMNESS, FIRMNESS_UNDISCOUNTED = 20, 5
EXPONENT = "exponent"
MOST_ARRAYS = 100  # no solve takes so many arrays [..., S]
# Beyond 2 to these powers, squares of regrets overflow, or small reach times a payoff underflows.
LIMITS = {torch.float32: 40, torch.float64: 300}


def read_start(start: Any, group: Group) -> tuple[Any, bool]:
    """`start` with a solution in place of a path, and whether that was read for this solve."""
    loaded = isinstance(start, str | os.PathLike)
    if group.size > 1:
        return spread_start(start, group), loaded
    if loaded:
        fields, figures = load_solution(start, WholeReader(lazy=False))
        start = Solution(*fields, figures=figures)
    return start, loaded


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


def placed(
    given: Game, device: torch.device | str | None, dtype: torch.dtype | str | None
) -> tuple[Game, Game]:
    """The game on the device and in the precision of the solve, and one that has lost no digit."""
    game = given.to(device, dtype)
    if game.dtype.itemsize >= given.dtype.itemsize:
        return game, game
    # A copy, so that `solution.game` can be told from the user's own object when a run continues.
    return game, replace(given.to(with_float64(game.device)))


def played_game(
    game: Game, exact: Game, algo: Minimizer, start: Any, unroll: bool
) -> tuple[Game, Certificate, Tensor | None]:
    """What the iterations play in place of `game`, what scores them, and the exponent, if any.

    `game` and `exact` are as `placed` gives them.
    """
    refuse_tangents([*game.payoff.parameters, *tensors_of(algo).values()])
    certificate = Certificate(exact if unroll else exact.detach())
    exponent = _exponent(certificate, algo, game.dtype, start)
    if exponent is not None or certificate.offset is not None:
        scaled = None if exponent is None else certificate.scaled(exponent)
        game = (scaled or certificate.game).to(game.device, game.dtype)
    elif not unroll:
        game = game.detach()
    if not (unroll or isinstance(algo, Auto)):
        recommend(game, algo.name)
    state = start.state if isinstance(start, Solution) else None
    return with_multipliers(game, unroll, state), certificate, exponent


def _exponent(
    certificate: Certificate, algo: Minimizer, dtype: torch.dtype, start: object
) -> Tensor | None:
    """[...] the power of 2 to divide each game's payoffs by; None if all can stay."""
    if certificate.largest is None:
        return None
    device, limit = certificate.game.device, LIMITS[dtype]
    if isinstance(start, Solution):  # its regrets are in its own units
        kept = start.state.memory.get(EXPONENT)
        return None if kept is None else kept.to(device)
    _, power = np.frexp(certificate.largest)
    if not ((extreme := abs(power) > limit).any() and algo.scale_free):
        return None
    # Just inside the limit, so that the small payoffs beside one huge one keep their digits.
    exponent = torch.tensor(extreme * (power - (power > 0) * limit), device=device).long()
    return exponent if certificate.scaled(exponent) else None


def check_memory(
    task: Task,
    engine: type[Engine],
    start: Any = None,
    loaded: bool = False,
    arrays: float = 0,
    group: Group | None = None,
) -> None:
    """Refuse a solve that will not fit, with so many `arrays` [..., S] beside what it needs itself.

    `loaded` says that `start` was read from a file for this solve, so its state needs no copy.
    In a `group`, each process has such a task, and none takes memory before all have looked.
    """
    processes = (group := group or Group()).neighbours
    with group.agreed():
        if processes * MOST_ARRAYS * task.array_bytes >= memory.LEAST_CHECKED:
            _check_memory(task, engine, start, loaded, arrays, processes)


def _check_memory(
    task: Task, engine: type[Engine], start: Any, loaded: bool, arrays: float, processes: int
) -> None:
    game, algo, resumed = task.game, task.minimizer, isinstance(start, Solution)
    alike = resumed and is_compressed(start.state) == task.compress
    ready = loaded and alike and game.device.type == "cpu" and start.dtype == game.dtype
    arrays += algo.review_arrays(game.undivided.treeplexes, engine.in_place and not task.batch)
    arrays += len(task.local.kept) if task.local else 0
    if start is None or alike:
        arrays -= engine.matches(task) and not arrays  # a review makes the strategy again
    if task.compress and (start is None or alike):  # these and the state's are of half the size
        arrays = (arrays - STATE_ARRAYS) / 2
    arrays += any(treeplex.locked is not None for treeplex in game.treeplexes)
    warm = not (start is None or resumed)  # which, like a joint average, is worked out in torch
    in_torch = warm or has_joint(game, algo) or answer_type(game).in_torch
    needed = (TorchEngine if in_torch else engine).bytes(task)
    if game.device.type == "cpu":
        needed += sum(bytes_to_expand(treeplex.locked) for treeplex in game.treeplexes)
    if ready and engine.in_place:
        needed -= start.state.nbytes  # which is in memory by now, and is used as it is

    remedies = ["engine=fused"] * (not engine.in_place and game.device.type == "cpu")
    remedies += ["dcfr, which keeps less"] * bool(task.local)
    remedies += ["dtype=float32"] * (game.dtype == torch.float64)
    remedies += ["a smaller batch"] * (math.prod(task.batch) > 1)
    sharing = processes if game.device.type == "cpu" else 1
    each = f" in each of this machine's {sharing} processes," * (sharing > 1)
    memory.require_memory(
        sharing * (needed + arrays * task.array_bytes),
        game.device,
        f"{game.name} has {sum(game.payoff.shape):,} sequences{each} and",
        f"Use {', '.join([*remedies, game.smaller])}. Warm starts, callbacks and algo=auto take "
        "more; a saved solve continues with no second copy if start is its path.",
        game.dtype,
    )


def starting_state(
    task: Task, exact: Game, start: Any, loaded: bool, exponent: Tensor | None, matches: bool
) -> State:
    """The state before the first step. A `Solution` in `start` must be of the game `exact`."""
    game, algo, resumed = task.game, task.minimizer, isinstance(start, Solution)
    if resumed:
        state = _resumed(task, exact.detach(), start, copy=not loaded)
        state = taken_up(state if matches else with_strategy(state, game.treeplexes))
    else:
        state = first_state(game, algo, task.batch, start, task.compress, matches)
    state = compressed(state) if task.compress else state
    if exponent is not None:
        kept = exponent.expand(task.batch).to(game.device, copy=True)
        state = replace(state, memory={**state.memory, EXPONENT: kept})
    if has_joint(game, algo) and state.t and not resumed:  # a warm start is the first iteration
        state = add_to_joint(game, state, state.average[0].new_zeros(()), None)
    return state


def first_state(
    game: Game,
    minimizer: Minimizer,
    batch: tuple[int, ...],
    start: Any,
    compress: bool = False,
    matches: bool = False,
) -> State:
    """A state that plays the policy in `start`, or a blank one. See `Engine.matches`."""
    if start is not None:
        check_index(max(game.payoff.shape))
        policy = as_policy(game, priced_policy(game, start))
        return minimizer.start(_warm(game, minimizer, batch, policy.strategies))

    def zeros(dtype: torch.dtype) -> Pair:
        shapes = [(*batch, size) for size in game.payoff.shape]
        if game.device.type != "cpu":
            return tuple(torch.zeros(s, dtype=dtype, device=game.device) for s in shapes)
        # NumPy asks for huge pages, in which a large state is swept faster.
        kind = np.uint16 if dtype == torch.bfloat16 else f"f{dtype.itemsize}"
        return tuple(from_array(np.zeros(shape, kind)) for shape in shapes)

    regret, strategy, average = COMPRESSED.values() if compress else [game.dtype] * 3
    uniform = tuple(
        treeplex.uniform(batch, strategy) for treeplex in game.treeplexes if not matches
    )
    return minimizer.start(State(0, zeros(regret), uniform, zeros(average)))


def _resumed(task: Task, exact: Game, start: Solution, copy: bool) -> State:
    """The state of `start`, in the task's order of sequences, precision and device."""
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
