"""`compare`: every method on every game, shared among the cores."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import MISSING, fields
from functools import partial
from itertools import product
from numbers import Real
from pathlib import Path
from typing import Any, Never

import torch

from torchcfr._util.devices import parse_device, parse_dtype
from torchcfr._util.display import progress_bar
from torchcfr._util.processes import in_order, process_context, usable_cores
from torchcfr.core.game import Game
from torchcfr.core.stored import describe_game
from torchcfr.engines import ENGINES
from torchcfr.errors import InputError, check_amount, check_count, unknown
from torchcfr.games.presets import PRESETS
from torchcfr.minimizers import ALGORITHMS, BUILTIN, SAMPLING, Minimizer, as_minimizer
from torchcfr.results.plotting.curves import Point
from torchcfr.results.solution import Solution
from torchcfr.solver import solve
from torchcfr.studies.fingerprints import fingerprint
from torchcfr.studies.study import Study, Trial
from torchcfr.studies.suites import BASELINES, SUITES, TUNED_ON, expand_suites, load_suite_game
from torchcfr.studies.trials import TrialPlan, read_trial, run_trial

Key = tuple[str, str, int | None]  # a trial's game, method and seed


def compare(
    games: Any,
    algos: Any = BASELINES,
    iterations: int | Mapping[str, int] = 1000,
    *,
    seeds: int | Sequence[int] = 3,
    time_limit: float | None = None,
    tuned_on: Mapping[str, Sequence[str]] | None = None,
    folder: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    engine: str = "auto",
    device: torch.device | str | None = None,
    dtype: torch.dtype | str | None = None,
    progress: bool = False,
    **misspelt: Never,
) -> Study:
    """Run each of `algos` on each of `games`, and return their curves as a `Study`.

    games: names of suites, and anything that `load_game` takes. A dict gives them your labels.
    algos: names, minimizers and sampling algorithms, likewise.
    iterations: of each trial, or a dict of them by the method's label.
    seeds: how many, or which. Only the methods that are random run with each.
    time_limit: the seconds after which a trial ends early.
    tuned_on: a method's label -> the games or suites on which its hyperparameters were chosen.
    folder: where trials are kept. A later call runs only what is missing, unfinished or changed.
    workers: processes of one thread each. By default one for each core where they can be forked.
    engine, device, dtype: as in `Solver`. Sampling algorithms take only the device.
    progress: whether to show a bar.

    A method that refuses a game, or diverges on it, gives a warning and leaves a gap.

    >>> compare(["kuhn", "nfg2"], ["cfr+", "pdcfr+"], iterations=10, workers=1)
    Study(games=['kuhn', 'nfg2'], methods=['cfr+', 'pdcfr+'])
    """
    for key in misspelt:
        raise unknown("option", key, compare.__kwdefaults__ or {})
    if engine not in ENGINES:
        raise unknown("engine", engine, ENGINES)
    device = None if device is None else parse_device(device)
    options = {"engine": engine, "device": device, "dtype": dtype and parse_dtype(dtype)}
    time_limit = None if time_limit is None else check_amount("time_limit", time_limit)
    workers = None if workers is None else check_count("workers", workers, least=1)
    methods = _labelled("algos", algos, _as_method, _method_label)
    budgets, seeds = _iterations_by_method(iterations, methods), _seeds(seeds)
    sources = games if isinstance(games, Mapping) else expand_suites(_as_list(games))
    loaded = _labelled("games", sources, load_suite_game, lambda game: game.name)
    tuned = _tuned(tuned_on or {}, methods, loaded)

    smallest = min(loaded.values(), key=_size)
    repeats = {
        name: seeds if is_random(algo, smallest) else [None] for name, algo in methods.items()
    }
    plans = {
        (game, name, seed): TrialPlan(loaded[game], algo, seed, budgets[name], time_limit, options)
        for game, (name, algo) in product(loaded, methods.items())
        for seed in repeats[name]
    }
    paths = {} if folder is None else _paths(Path(folder).expanduser(), plans)
    devices = [device or game.device for game in loaded.values()]
    workers = workers or _usual_workers(devices)
    if workers > 1 and not _workers_can_run(methods.values(), devices):
        workers = 1
    curves = _run_all(plans, paths, workers, progress)
    trials = []
    for (game, name, seed), plan in plans.items():
        was_tuned = not tuned[name].isdisjoint([game, plan.game.name])
        trials.append(Trial(game, name, curves[game, name, seed], seed, was_tuned))
    return Study(trials)


def _run_all(
    plans: Mapping[Key, TrialPlan], paths: Mapping[Key, Path], workers: int, progress: bool
) -> dict[Key, list[Point]]:
    stored = {key: read_trial(paths.get(key)) for key in plans}
    curves = {key: points for key, (points, finished) in stored.items() if finished}
    # The largest games go first, which keeps all cores busy to the end.
    left = sorted((key for key in plans if key not in curves), key=lambda k: -_size(plans[k].game))
    outcomes = in_order(partial(_try_trial, plans, paths), left, max(1, min(workers, len(left))))
    bar = progress_bar("trials", len(plans), initial=len(curves), disable=not progress)
    failures = {}
    with closing(outcomes), bar:
        for key, (points, failure) in zip(left, outcomes, strict=True):
            curves[key] = points
            if failure:
                failures[key[:2]] = f"{key[1]} has no result on {key[0]}: {failure}"
            bar.update()
    if not any(curves.values()):
        raise InputError(next(iter(failures.values())))
    for message in failures.values():
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return curves


def _try_trial(
    plans: Mapping[Key, TrialPlan], paths: Mapping[Key, Path], key: Key
) -> tuple[list[Point], str]:
    """The points of a trial, or why it has none."""
    try:
        return run_trial(plans[key], paths.get(key)), ""
    except OSError:  # a folder that cannot be written would fail the others too
        raise
    except InputError as error:
        return [], str(error)


def _usual_workers(devices: Iterable[torch.device]) -> int:
    """A worker for each core, but only where workers are forked and use the CPU.

    A worker that is not forked would lack a notebook's rules, and a forked one cannot use a GPU.
    """
    method = process_context().get_start_method()
    forks = method == "fork" and not multiprocessing.current_process().daemon
    return usable_cores() if forks and all(device.type == "cpu" for device in devices) else 1


def _workers_can_run(algos: Iterable[Any], devices: Sequence[torch.device]) -> bool:
    """Try the workers: once a process has used a GPU, or autograd beside one, its forks cannot."""
    trains = any(hasattr(algo, "optimizer") for algo in algos)
    used = [device for device in set(devices) if trains or device.type != "cpu"]
    if not used or torch.accelerator.current_accelerator() is None:
        return True
    return all(in_order(_can_train, used, 2))


def _can_train(device: torch.device) -> bool:
    try:
        weight = torch.ones(1, device=device, requires_grad=True)
        weight.backward()
        torch.optim.Adam([weight]).step()
    except RuntimeError:
        return False
    return True


def _paths(folder: Path, plans: Mapping[Key, TrialPlan]) -> dict[Key, Path]:
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a folder for the trials.")
    games = {key[0]: plan.game for key, plan in plans.items()}
    digests = {name: fingerprint(describe_game(game)) for name, game in games.items()}
    return {
        key: folder / plan.file_name(digests[key[0]] + fingerprint(plan.algo))
        for key, plan in plans.items()
    }


def _labelled(
    what: str, given: Any, load: Callable[[Any], Any], label_of: Callable[[Any], str]
) -> dict[str, Any]:
    """Load the games or methods that are `given`, by label. A repeated label gets a number."""
    if isinstance(given, Mapping):
        pairs = [(str(label), load(source)) for label, source in given.items()]
    else:
        pairs = [(label_of(item), item) for item in map(load, _as_list(given))]
    if not pairs:
        raise InputError(f"{what} is empty. Give at least one.")
    found: dict[str, Any] = {}
    for label, item in pairs:
        if getattr(item, "batch_shape", ()):
            raise InputError(f"{label} is a batch. List its members in {what} one by one.")
        free = (label, *(f"{label} ({number})" for number in range(2, len(pairs) + 2)))
        found[next(name for name in free if name not in found)] = item
    return found


def _as_list(given: Any) -> list[Any]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(given) if several else [given]


def _as_method(algo: Any) -> Any:
    if isinstance(algo, str) and algo not in (names := [*ALGORITHMS, *SAMPLING]):
        raise unknown("algorithm", algo, names, most=len(names))
    kind = algo if isinstance(algo, type) else type(algo)
    if issubclass(kind, Minimizer) or (isinstance(algo, str) and algo in ALGORITHMS):
        return as_minimizer(algo)
    from torchcfr.deep.registry import as_algorithm  # which `import torchcfr` does not load

    return as_algorithm(algo)


def _method_label(algo: Any) -> str:
    """The algorithm's name, with the hyperparameters that are not the defaults."""
    changed = []
    plain = type(algo)() if type(algo) in BUILTIN else None  # which may fill in a default of None
    for item in fields(algo):
        default = item.default if item.default_factory is MISSING else item.default_factory()
        default = getattr(plain, item.name, default)
        if (shown := _shown(getattr(algo, item.name))) != _shown(default):
            changed.append(f"{item.name}={shown}")
    return algo.name + f" ({', '.join(changed)})" * bool(changed)


def _shown(value: Any) -> str:
    value = value.tolist() if isinstance(value, torch.Tensor) else value
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, Minimizer):
        return _method_label(value)
    if isinstance(value, Real | str | None):
        return str(value).removesuffix(".0")
    return getattr(value, "__name__", type(value).__name__)


def is_random(algo: Any, game: Game) -> bool:
    """Whether `algo` samples, or is a user's rule that draws random numbers on `game`."""
    if not isinstance(algo, Minimizer) or type(algo) in BUILTIN:
        return not isinstance(algo, Minimizer)
    with torch.random.fork_rng(devices=[]):
        before = torch.get_rng_state()
        try:
            first, second = (solve(game.to("cpu"), algo, 2, engine="torch") for _ in range(2))
        except InputError:  # nothing is known, and it may run on another game
            return True
        # Another generator than torch's shows only in the results.
        states = (before, *_arrays(first)), (torch.get_rng_state(), *_arrays(second))
    return not all(map(torch.equal, *states))


def _arrays(solution: Solution) -> tuple[torch.Tensor, ...]:
    return *solution.state.regret, *solution.state.strategy, *solution.weights


def _size(game: Game) -> int:
    return sum(game.payoff.shape)


def _iterations_by_method(iterations: Any, methods: Mapping[str, Any]) -> dict[str, int]:
    if not isinstance(iterations, Mapping):
        iterations = dict.fromkeys(methods, iterations)
    if iterations.keys() != methods.keys():
        raise InputError(f"iterations must be one number, or a dict of {list(methods)}.")
    return {name: check_count("iterations", count, least=1) for name, count in iterations.items()}


def _seeds(seeds: Any) -> list[Any]:
    if not isinstance(seeds, Iterable):
        return list(range(check_count("seeds", seeds, least=1)))
    chosen = [check_count("Each of the seeds", seed) for seed in seeds]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"seeds must be a count, or list different seeds, not {chosen}.")
    return chosen


def _tuned(
    given: Mapping[str, Any], methods: Mapping[str, Any], games: Mapping[str, Game]
) -> dict[str, set[str]]:
    """The names of the games on which each method was tuned."""
    tuned = {name: set(TUNED_ON.get(_method_label(algo), ())) for name, algo in methods.items()}
    known = {*games, *(game.name for game in games.values()), *PRESETS, *expand_suites(SUITES)}
    for name, sources in given.items():
        if name not in methods:
            raise unknown("method in tuned_on", name, methods)
        sources = expand_suites(_as_list(sources))
        for source in sources:  # a misspelt game would pass for one that was held out
            if not isinstance(source, Game) and source not in known:
                raise unknown("game in tuned_on", source, sorted(known))
        tuned[name] = {source.name if isinstance(source, Game) else source for source in sources}
    return tuned
