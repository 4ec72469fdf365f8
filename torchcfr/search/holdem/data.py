"""Many situations, solved on all cores into a folder of shards."""

import json
import os
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcfr._util.display import progress_bar
from torchcfr._util.files import remove_drafts
from torchcfr._util.inputs import show
from torchcfr._util.processes import in_order
from torchcfr.errors import InputError, check_amount, check_count, unknown
from torchcfr.games.holdem.make import read_spot
from torchcfr.games.holdem.sizes import from_script, is_script
from torchcfr.minimizers import Minimizer, as_minimizer
from torchcfr.results.saving import describe_algo
from torchcfr.search.holdem import shards
from torchcfr.search.holdem.shards import ValueData
from torchcfr.search.holdem.situations import RandomSituations, Situation, checked, read_situations
from torchcfr.search.holdem.values import SituationSolver, inputs

BETTING = "bets", "raises", "donks", "min_bet", "big_blind", "add_allin", "force_allin", "merge"
Source = RandomSituations | Sequence[Situation]


def solve_situations(
    situations: RandomSituations | Iterable[Any] | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    algo: str | Minimizer = "dcfr",
    iterations: int = 1000,
    target: float | None = None,
    shard_size: int = 1024,
    workers: int | None = None,
    progress: bool = False,
    **betting: Any,
) -> ValueData:
    """Write both players' values for all 1,326 hands in each situation to `folder`.

    The same call again goes on where the last one stopped, also with more situations.

    situations: `RandomSituations`; `Situation`s, or tuples or tables of their fields; or the path
        of a CSV file with those columns.
    algo, iterations: of each solve.
    target: an exploitability at which a solve stops early, as a share of its pot.
    shard_size: the situations in each file.
    workers: processes; by default `torch.get_num_threads()`. The data does not depend on it.
    progress: whether to show a bar.
    betting: `bets`, `raises` and the other arguments of `torchcfr.holdem` that shape the tree.
    """
    began, folder = time.perf_counter(), Path(folder).expanduser()
    solver = _solver(_with_saved_donks(betting, folder), algo, iterations, target)
    workers = torch.get_num_threads() if workers is None else check_count("workers", workers, 1)
    size, source = check_count("shard_size", shard_size, 1), _source(situations, solver)
    settings = _settings(solver, source[0]) | {"shard_size": size}
    with shards.locked(folder):
        done = _resume(folder, settings, source)
        remove_drafts(folder, [shards.HEADER, shards.SHARDS])
        todo = range(done, len(source))
        if (workers := max(1, min(workers, len(todo)))) > 1:  # they are to find compiled kernels
            replace(solver, iterations=1, target=None).solve(source[done])
        results = in_order(partial(_solve, solver, source), todo, workers)
        bar = progress_bar("Solving", len(source), initial=done, disable=not progress)
        with closing(results), bar:
            shards.append(folder, size, done, results, bar)
        data = ValueData(folder)
    data.solved, data.seconds = len(todo), time.perf_counter() - began
    return data


def _solve(solver: SituationSolver, source: Source, index: int) -> np.ndarray:
    return solver.solve(source[index])


def _with_saved_donks(betting: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`betting`, adapted to a `folder` that an earlier release began.

    That release also used the bets of a TexasSolver script as donks.
    """
    if not is_script(script := betting.get("bets", "")) or not any(folder.glob(shards.SHARDS)):
        return betting
    tables, donks = from_script(script), dict[str, dict[str, str]]()
    for who, street in re.findall(r"(oop|ip)\W+(\w+)\W+donk", re.sub("#.*", "", script.lower())):
        donks.setdefault(street, {})[who] = tables["donks"][street][who]
    begun = shards.read_settings(folder).get("donks") == (donks or None)
    return betting | tables | {"donks": donks or None} if begun else betting


def _solver(betting: Mapping[str, Any], algo: Any, iterations: int, target: Any) -> SituationSolver:
    for key in betting.keys() - set(BETTING):
        if key in ("rake", "rake_cap"):
            raise InputError("A raked spot is general-sum and has no one value. Leave out rake.")
        raise unknown("option", key, [*(solve_situations.__kwdefaults__ or ()), *BETTING])
    if (minimizer := as_minimizer(algo)).batch_shape:
        raise InputError("algo has a batch of hyperparameters. Give one setting for each folder.")
    if target is not None and not check_amount("target", target) < 0.1:
        raise InputError(f"target={target:g} is a share of the pot. For 0.1%, give 0.001.")
    return SituationSolver(betting, minimizer, check_count("iterations", iterations, 1), target)


def _source(situations: Any, solver: SituationSolver) -> Source:
    if isinstance(situations, RandomSituations):
        return situations
    if isinstance(situations, str | os.PathLike):
        found = read_situations(situations)
    elif isinstance(situations, Mapping | Situation) or not isinstance(situations, Iterable):
        raise InputError(f"situations is a {type(situations).__name__}. Give a list of them.")
    else:
        found = []
        try:
            found.extend(map(checked, situations))
        except InputError as error:
            raise InputError(f"Situation {len(found)}: {error}") from None
    if not found:
        raise InputError("There are no situations to solve. Give at least one.")
    read_spot(*min(found, key=lambda one: len(one.board))[:3], **solver.betting)
    return found


def _settings(solver: SituationSolver, first: Situation) -> dict[str, Any]:
    """What the data depends on beside the situations, as JSON holds it."""
    spot, algo = read_spot(*first[:3], **solver.betting), describe_algo(solver.algo)
    settings = {key: getattr(spot, key) for key in BETTING}
    if solver.betting.get("min_bet") is None:  # it then goes by each situation's decimals
        settings["min_bet"] = None
    settings |= {"algo": algo["name"]} | {key: algo[key] for key in ("hyperparameters", "sample")}
    settings |= {"iterations": solver.iterations, "target": solver.target}
    return json.loads(json.dumps(settings, default=lambda array: array.tolist()))


def _resume(folder: Path, settings: dict[str, Any], source: Source) -> int:
    """How many of the situations `folder` already holds. A folder of other data is refused."""
    remedy = "Repeat the earlier call, or use a new folder."
    if not any(folder.glob("shard-*.npy")):
        if (folder / shards.HEADER).exists():
            shards.read_settings(folder)  # which refuses another program's file of that name
        shards.write_settings(folder, settings)
    data = ValueData(folder)
    for key, value in settings.items():
        if (before := data.settings.get(key)) != value:
            raise InputError(f"In {folder}, {key} was {show(before)}, not {show(value)}. {remedy}")
    size, random = settings["shard_size"], isinstance(source, RandomSituations)
    if len(data) > len(source):
        raise InputError(f"{folder} holds {len(data):,} situations, not {len(source):,}. {remedy}")
    for first in range(0, len(data), size):
        shard = shards.open_shard(shards.shard_path(folder, first // size))
        # Random situations are drawn alike, so a few tell whether all are the same.
        for row in range(min(len(shard), 1 if first else 16) if random else len(shard)):
            wanted, keys = inputs(source[first + row]), ("board", "pot", "stack", "ranges")
            for key in keys:
                if not np.allclose(shard[row][key], wanted[key], rtol=1e-6, atol=1e-30):
                    where = f"Situation {first + row} in {folder}"
                    raise InputError(f"{where} differs in its {key}. {remedy}")
    return len(data)
