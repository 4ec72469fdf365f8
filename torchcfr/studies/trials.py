"""Running one method on one game with one seed, and keeping it in a folder to be continued."""

import json
import math
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchcfr._util.archive import check_version
from torchcfr._util.files import atomic_write
from torchcfr._util.processes import one_thread
from torchcfr.core.game import Game
from torchcfr.engines.evaluate import exploitability
from torchcfr.errors import InputError
from torchcfr.minimizers import Minimizer
from torchcfr.results.plotting.curves import CURRENT, Point
from torchcfr.solver import Solver
from torchcfr.solver.watch import next_point
from torchcfr.studies.costs import exact_costs, sampled_costs
from torchcfr.studies.fingerprints import fingerprint

FORMAT, VERSION = "torchcfr.trial", 1
CHECKPOINT_SECONDS = 30


@dataclass(frozen=True, eq=False)
class TrialPlan:
    """All that decides a trial."""

    game: Game
    algo: Any  # a minimizer, or a sampling algorithm
    seed: int | None  # None if nothing is random
    iterations: int
    time_limit: float | None
    options: dict[str, Any]  # of `Solver`

    def file_name(self, contents: str) -> str:
        """`contents` is a digest of the game and the algorithm, which many trials share."""
        digest = fingerprint([contents, self.seed, self.iterations, self.time_limit, self.options])
        words = (
            re.sub(r"[^\w+]+", "_", x.name, flags=re.ASCII)[:40] for x in (self.game, self.algo)
        )
        return "-".join([*words, digest]) + ".json"


def read_trial(path: Path | None) -> tuple[list[Point], bool]:
    """The points that are stored at `path`, if any, and whether the trial has finished."""
    if path is None or not path.exists():
        return [], False
    try:
        record = json.loads(path.read_bytes())
        check_version(path, record, FORMAT, VERSION)
        return [{k: v + 0 for k, v in p.items()} for p in record["points"]], record["finished"]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. Delete it, and that trial runs again.") from None


def run_trial(plan: TrialPlan, path: Path | None) -> list[Point]:
    """Run what is left of the trial. The points are kept at `path`, beside a checkpoint."""
    points, saved = read_trial(path)[0], time.monotonic()
    checkpoint = path and path.with_suffix(".npz")
    start = checkpoint if points and checkpoint and checkpoint.exists() else None
    with _isolated(plan.seed):
        runner = _runner(plan, start)
        # The points are written first, so they may be ahead of the checkpoint.
        points = [point for point in points if point["iteration"] <= runner.iterations]
        for point in _new_points(plan, runner, points[-1] if points else {}):
            points.append(point)
            if path and time.monotonic() - saved >= CHECKPOINT_SECONDS:
                _write(path, plan, points, finished=False)
                runner.save(checkpoint)
                saved = time.monotonic()
    if path and checkpoint:
        _write(path, plan, points, finished=True)
        checkpoint.unlink(missing_ok=True)
    return points


@contextmanager
def _isolated(seed: int | None) -> Iterator[None]:
    """Run the block on one thread, so that seconds compare, and with its own random numbers."""
    with one_thread(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed or 0)
        yield


def _runner(plan: TrialPlan, start: Path | None) -> Any:
    """A `Solver` or a `Trainer`."""
    if isinstance(plan.algo, Minimizer):
        return Solver(plan.game, plan.algo, start=start, **plan.options)
    from torchcfr.deep import Trainer  # which `import torchcfr` does not load

    device = plan.options["device"] or "cpu"
    return Trainer(plan.game, plan.algo, seed=plan.seed, device=device, start=start)


def _new_points(plan: TrialPlan, runner: Any, last: Point) -> Iterator[Point]:
    """The points after the `last` one. Their seconds leave out the time that scores take."""
    limit = math.inf if plan.time_limit is None else plan.time_limit
    if last and last["seconds"] >= limit:
        return
    stops = [runner.iterations]
    while stops[-1] < plan.iterations:
        stops.append(min(next_point(stops[-1]), plan.iterations))
    exact, began = isinstance(runner, Solver), runner.seconds
    for t in runner.run(plan.iterations, stops=stops):
        seconds = last.get("seconds", 0) + runner.seconds - began
        ends = t == plan.iterations or seconds >= limit
        if ends or (t in stops and (exact or runner.can_score)):
            figures = _solver_figures(runner) if exact else _trainer_figures(runner, last)
            yield (last := {"iteration": t, "seconds": seconds, **figures})
            began = runner.seconds
        if ends:
            return


def _solver_figures(solver: Solver) -> Point:
    return {
        "exploitability": solver.scores().exploitability.item(),
        CURRENT: solver.current_scores().exploitability.item(),
        **exact_costs(solver.game, solver.algo, solver.iterations),
    }


def _trainer_figures(trainer: Any, before: Point) -> Point:
    current = trainer.current_policy
    return {
        "exploitability": trainer.exploitability.item(),
        CURRENT: exploitability(trainer.game, current).item(),
        "episodes": trainer.episodes,
        **sampled_costs(current, trainer.algo, trainer.episodes, before),
    }


def _write(path: Path, plan: TrialPlan, points: list[Point], finished: bool) -> None:
    record = {"format": FORMAT, "version": VERSION, "game": plan.game.name, "algo": plan.algo.name}
    with atomic_write(path) as file:
        trial = {"seed": plan.seed, "finished": finished, "points": points}
        file.write(json.dumps(record | trial, indent=1).encode())
