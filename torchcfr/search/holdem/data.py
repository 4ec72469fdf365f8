"""Many situations, solved on all cores into a folder of shards."""

import json
import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout

from torchcfr._util.display import progress_bar
from torchcfr._util.files import remove_drafts
from torchcfr._util.inputs import show
from torchcfr._util.precision import plain_modes
from torchcfr._util.processes import in_order, uninterrupted
from torchcfr.core.state import Pair
from torchcfr.engines import Task
from torchcfr.errors import InputError, check_amount, check_count, unknown
from torchcfr.games.holdem.cards import DECK, IDENTITY, parse_cards, unblocked
from torchcfr.games.holdem.game import Holdem
from torchcfr.games.holdem.make import read_spot
from torchcfr.games.holdem.sizes import from_script, is_script
from torchcfr.minimizers import Minimizer, as_minimizer
from torchcfr.results.saving import describe_algo
from torchcfr.search.holdem import shards
from torchcfr.search.holdem.shards import RECORD, ValueData
from torchcfr.search.holdem.situations import RandomSituations, Situation, checked, read_situations
from torchcfr.solver import Solver

NARROW = 0.8  # if a smaller share of the hands has weight, a tree of their own pays for itself
FEW_MET = 0.01  # if a hand meets less of the opponent's range, card removal needs float64
BETTING = "bets", "raises", "donks", "min_bet", "big_blind", "add_allin", "force_allin", "merge"
SAVE_SECONDS = 30  # a shard that is not yet full is written this often
Source = RandomSituations | Sequence[Situation]


@dataclass(frozen=True)
class SituationSolver:
    """How each situation is solved."""

    betting: Mapping[str, Any]  # arguments of `holdem`
    algo: Minimizer
    iterations: int
    target: float | None  # as a share of the pot

    def games(self, situation: Situation) -> tuple[Holdem, Holdem]:
        """The game to solve, and the one with all hands. They may be the same."""
        spot = read_spot(*situation[:3], **self.betting)
        ranges = torch.from_numpy(situation.oop), torch.from_numpy(situation.ip)
        everyone = np.flatnonzero(unblocked(spot.cards))
        whole = Holdem.build("holdem", spot, ranges, (everyone, everyone), (IDENTITY,))
        held = np.flatnonzero(situation.oop), np.flatnonzero(situation.ip)
        if len(held[0]) + len(held[1]) > NARROW * 2 * len(everyone):
            return whole, whole
        return Holdem.build("holdem", spot, ranges, held, (IDENTITY,)), whole

    @plain_modes
    def solve(self, situation: Situation) -> np.ndarray:
        """The `RECORD` of a checked situation."""
        game, whole = self.games(situation)
        solver = Solver(game, self.algo, dtype="float32")
        target = None if self.target is None else self.target * situation.pot
        for _ in solver.run(self.iterations, target):
            pass
        weights = _widened(game, whole, solver._answered().weights)
        met = DECK.met(torch.stack(whole.payoff.ranges[::-1])).numpy()
        record = inputs(situation)
        record["mask"] = mask = (met > 0) & whole.payoff.layout.stored[0]
        exact = met[mask].min() < FEW_MET
        values = self._values(whole if exact else whole.to(dtype=torch.float32), weights)
        record["values"] = np.divide(values, met, np.zeros_like(met), where=mask)
        gain = (values[0] @ situation.oop + values[1] @ situation.ip) / (met[0] @ situation.oop)
        record["iterations"], record["exploitability"] = solver.iterations, gain / 2
        return record

    def _values(self, game: Holdem, weights: Pair) -> np.ndarray:
        """[2, 1326] each hand's counterfactual value under a best response."""
        from torchcfr.engines.fused.holdem.engine import HoldemEngine  # it loads numba

        engine = HoldemEngine(Task(game, self.algo, ()), only_scores=True)
        values = np.zeros(RECORD["values"].shape)
        values[:, game.payoff.layout.hands[0]] = torch.stack(engine.hand_values(weights))
        return values


def inputs(situation: Situation) -> np.ndarray:
    """A `RECORD` with all that is known before the solve."""
    record = np.zeros((), RECORD)
    record["board"] = [*parse_cards(situation.board), -1][:5]
    record["pot"], record["stack"], record["ranges"] = *situation[1:3], situation[3:]
    return record


def _widened(game: Holdem, whole: Holdem, weights: Pair) -> Pair:
    """[S] of `game` as those of `whole`. The other hands have no weight, so any play will do."""
    if game is whole:
        return weights
    wide = tuple(weights[0].new_ones(size) for size in whole.payoff.shape)
    for player, own in enumerate(wide):
        own[whole.arrangement.representatives(game.arrangement, player)] = weights[player]
    return wide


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
    target: an exploitability at which a solve stops early, as a share of its pot.
    workers: processes; by default `torch.get_num_threads()`. The data does not depend on it.
    betting: `bets`, `raises` and the other arguments of `torchcfr.holdem` that shape the tree.
    """
    began, folder = time.perf_counter(), Path(folder).expanduser()
    solver = _solver(_as_begun(betting, folder), algo, iterations, target)
    workers = torch.get_num_threads() if workers is None else check_count("workers", workers, 1)
    size, source = check_count("shard_size", shard_size, 1), _source(situations, solver)
    settings = _settings(solver, source[0]) | {"shard_size": size}
    with _held(folder):
        done = _resume(folder, settings, source)
        remove_drafts(folder, [shards.HEADER, shards.SHARDS])
        if todo := range(done, len(source)):  # so that the workers find the kernels compiled
            replace(solver, iterations=1, target=None).solve(source[done])
        results = in_order(partial(_solve, solver, source), todo, max(1, min(workers, len(todo))))
        bar = progress_bar("Solving", len(source), initial=done, disable=not progress)
        with closing(results), bar:
            _write(folder, size, done, results, bar)
        data = ValueData(folder)
    data.solved, data.seconds = len(todo), time.perf_counter() - began
    return data


def _solve(solver: SituationSolver, source: Source, index: int) -> np.ndarray:
    return solver.solve(source[index])


def _as_begun(betting: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Earlier releases took TexasSolver's bets for donks too. A folder of theirs goes on so."""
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


@contextmanager
def _held(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder} is in use by another run. Wait, or stop it.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Give another.") from None
    with lock:
        yield


def _resume(folder: Path, settings: dict[str, Any], source: Source) -> int:
    """How many of the situations the folder holds. One of other data is refused."""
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


def _write(folder: Path, size: int, done: int, results: Iterable[np.ndarray], bar: Any) -> None:
    """Add the results to the shards. However it ends, all that came are saved."""
    number, saved = divmod(done, size)
    rows = list(np.load(shards.shard_path(folder, number))) if saved else []
    due = time.perf_counter() + SAVE_SECONDS

    def save() -> None:
        nonlocal number, saved, due
        with uninterrupted():
            if len(rows) > saved:
                shards.write_shard(shards.shard_path(folder, number), rows)
            if len(rows) == size:
                number += 1
                rows.clear()
            saved, due = len(rows), time.perf_counter() + SAVE_SECONDS

    try:
        for record in results:
            rows.append(record)
            bar.update()
            if len(rows) == size or time.perf_counter() > due:
                save()
    finally:
        save()
