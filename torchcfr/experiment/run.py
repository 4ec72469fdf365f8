"""One run in its folder: the loop with its evaluations and checkpoints, then the outputs."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from torchcfr._util.display import progress_bar, progress_shown
from torchcfr.deep.algorithm import Algorithm
from torchcfr.errors import InputError
from torchcfr.experiment.catalogue import DEEP_JOB, locate
from torchcfr.experiment.checksums import (
    publish,
    publish_record,
    read_checksums,
    remove_own,
    remove_stages,
    staged,
)
from torchcfr.experiment.folders import (
    CONFIG,
    CURVE,
    ERROR,
    PAGES,
    PLOT,
    RESULT,
    SUMMARY,
    Point,
    read_curve,
    read_record,
    sweep_of,
    write_record,
)
from torchcfr.experiment.job import Job, at_default
from torchcfr.experiment.overrides import as_overrides
from torchcfr.experiment.report import write_report
from torchcfr.experiment.resume import refuse_fewer, resume_arguments
from torchcfr.experiment.settings import (
    STORED,
    UNSET,
    Settings,
    keeps_its_game,
    read_settings,
    refuse_another_run,
)
from torchcfr.experiment.signals import Requeue, Stop
from torchcfr.experiment.tabular import TabularJob
from torchcfr.experiment.tensorboard import EventWriter, hyperparameters
from torchcfr.experiment.trust import consent, foreign_code
from torchcfr.results.plotting.curves import draw_curves


class Run:
    """The constructor checks all input and writes nothing, and `execute` then does the work.

    The caller holds the folder's lock throughout.

    folder: where the run is kept. If it holds a run already, this one continues that run.
    swept: the settings that the run's sweep varies.
    """

    def __init__(self, settings: Settings, folder: Path, swept: Sequence[str] = ()) -> None:
        self.settings, self.folder, self._swept = settings, folder, swept
        self.files: list[Path] = []
        self.curve: list[Point] = []
        saved = read_settings(folder)
        self.continues = saved is not None
        if saved:
            refuse_another_run(saved, settings, folder)
            read_checksums(folder)  # which refuses a damaged record
        extend_import_path(settings)
        if settings["threads"] is not None:
            torch.set_num_threads(settings["threads"])
        kind = job_class(settings)
        checkpoint = _find_checkpoint(folder, kind.checkpoint_name, self.continues)
        settings[STORED] = saved is not None and keeps_its_game(saved, settings)
        with progress_shown(settings["progress"]), as_overrides(settings):
            self.job = kind(settings, checkpoint)
        if checkpoint:
            _refuse_behind(checkpoint, self.job.iterations)
        self._began_at = self.job.iterations  # the folder's outputs are of this iteration
        if saved:
            self._continue(saved)

    def _continue(self, saved: Settings) -> None:
        """Take up the saved curve, after the checks that need the job."""
        settings, folder, done = self.settings, self.folder, self.job.iterations
        refuse_another_run(saved, settings, folder)  # now with the defaults that the job filled in
        refuse_fewer(folder, done, settings["iterations"])
        self.curve = [point for point in read_curve(folder) if 0 < point["iteration"] <= done]
        self.job.last_point = self.curve[-1] if self.curve else {}
        if saved.get("dtype") != settings["dtype"] and (folder / RESULT).is_file():
            # A null dtype is the game's own, which only the result and the job know.
            dtype = read_record(folder / RESULT).get("dtype")
            refuse_another_run({"dtype": dtype}, {"dtype": self.job.facts()["dtype"]}, folder)

    def execute(self, stop: Stop) -> dict[str, Any]:
        """Work until done or asked to stop, and return the content of result.json."""
        folder = self.folder
        try:
            remove_stages(folder, self.job.checkpoint_name)
            remove_own(folder, [ERROR])  # of an earlier attempt
            publish_record(folder / CONFIG, self.settings)
            with progress_shown(self.settings["progress"]), as_overrides(self.settings):
                with Requeue() as requeue, self.job.leading(stop):
                    if not self._iterate(stop, requeue):
                        return self._save("interrupted")
                    result = self._save(self._ending())
                stop.saved = True
                self._write_outputs(result)
            return result
        except OSError as error:
            raise InputError(
                f"Cannot write in {self.folder}: {error.strerror or error}. The last checkpoint is "
                f"intact; make room, then continue with {self.resume_arguments()}"
            ) from None

    def resume_arguments(self) -> str:
        return resume_arguments(self.folder, consent(self.settings))

    def _iterate(self, stop: Stop, requeue: Requeue) -> bool:
        """Run the job, with its curve and checkpoints. Returns False if it was asked to stop."""
        settings, job = self.settings, self.job
        total, stops = settings["iterations"], set(job.stops)
        self._events = None
        if "tensorboard" in settings["outputs"]:
            table = hyperparameters(settings, job.facts(), self._swept)
            self._events = EventWriter(self.folder, table, self.curve, self.continues)
        with progress_bar(
            settings["algo"]["name"],
            total,
            initial=job.iterations,
            mininterval=0.2 if sys.stderr.isatty() else 30,
        ) as self._bar:
            saved = time.monotonic()
            for t in job.run():
                self._bar.update(t - self._bar.n)
                if job.is_due(t in stops):
                    self._log()
                if stop.requested and t < total:
                    return False
                if requeue.pending or time.monotonic() - saved >= settings["checkpoint_every"]:
                    self._save("running")
                    requeue.pass_on()
                    saved = time.monotonic()
            if not self.curve or self.curve[-1]["iteration"] < job.iterations:
                self._log()
            elif job.iterations == self._began_at:  # nothing ran, but other figures may be wanted
                self.curve[-1] |= _finite(job.measure()) | {"seconds": self.curve[-1]["seconds"]}
        return True

    def _point(self, measure: Callable[[], Point]) -> Point:
        """The point of the current iteration: the curve's last, or else one from `measure`."""
        before = self.curve[-1] if self.curve else {"iteration": 0.0, "seconds": 0.0}
        if self.curve and before["iteration"] == self.job.iterations:
            return before
        point = {"iteration": self.job.iterations, **measure()}
        if (seconds := point["seconds"] - before["seconds"]) > 0:
            point["iterations_per_second"] = (point["iteration"] - before["iteration"]) / seconds
        return _finite(point)

    def _log(self) -> None:
        self.curve.append(point := self._point(self.job.measure))
        self.job.last_point = point
        if self._events:
            self._events.add(point)
        if "exploitability" in point:
            self._bar.set_postfix(exploitability=f"{point['exploitability']:.2e}", refresh=False)

    def _ending(self) -> str:
        target, reached = self.settings["target"], self.curve[-1].get("exploitability", math.inf)
        if target is not None and reached <= target:
            # A target below the payoffs' rounding ends a run, but is never confirmed.
            return "finished" if self.job.shortfall() else "target_reached"
        return "finished" if self.job.iterations >= self.settings["iterations"] else "time_limit"

    def _save(self, status: str) -> dict[str, Any]:
        """Write the curve, the checkpoint and result.json, and return the content of the last.

        In that order, a kill between two files leaves no result ahead of its checkpoint.
        """
        job = self.job
        if self.continues and job.iterations != self._began_at:
            self._remove_outputs()
        with staged(self.folder) as stage:
            write_record(stage / CURVE, {"points": self.curve})
            job.save(stage / job.checkpoint_name)
            publish(stage / CURVE, stage / job.checkpoint_name)
        figures, left_out = self._point(job.quick_measure).items(), ("iteration", "values/")
        result = {
            "game": None,
            "algo": self.settings["algo"]["name"],
            "status": status,
            "converged": None if self.settings["target"] is None else status == "target_reached",
            "iterations": job.iterations,
            "exploitability": None,
            "value": None,
            **{key: value for key, value in figures if not key.startswith(left_out)},
            **job.facts(),
            "threads": torch.get_num_threads(),
            "config": self.settings,
        }
        publish_record(self.folder / RESULT, result)
        return result

    def _remove_outputs(self) -> None:
        """Old exports and plots would mislead, if this command stopped before it wrote new ones."""
        remove_own(self.folder, [*self.job.exports, *PAGES])
        if sweep := sweep_of(self.folder):
            remove_own(sweep, [*PAGES, *SUMMARY])

    def _write_outputs(self, result: dict[str, Any]) -> None:
        outputs, folder = self.settings["outputs"], self.folder
        self.files = [folder / RESULT, folder / CURVE, folder / self.job.checkpoint_name]
        if "strategy" in outputs:
            with staged(folder) as stage:
                self.files += publish(*self.job.export(stage))
        if "plot" in outputs and result["exploitability"] is not None:
            with staged(folder) as stage:
                draw_curves(result["game"], {result["algo"]: self.curve}).savefig(stage / PLOT)
                self.files += publish(stage / PLOT)
        if "report" in outputs:
            self.files.append(write_report(folder))


def job_class(settings: Settings) -> type[Job]:
    """The class that the key `job` of the algorithm or of the game names, or else `TabularJob`.

    A user's own sampling algorithm gets that key here, and the default iterations of its class.
    """
    algo = settings["algo"]
    kind = locate(algo["_target_"]).func if "_target_" in algo and "job" not in algo else None
    if isinstance(kind, type) and issubclass(kind, Algorithm):
        algo["job"] = DEEP_JOB
        if "iterations" in at_default(settings, settings.get(UNSET, ())):
            settings["iterations"] = kind.iterations
    named = algo.get("job") or settings["game"].get("job")
    return locate(named).func if named else TabularJob


def extend_import_path(settings: Settings) -> None:
    """Let a user's own code be imported. Other runs must not: a stray file could hide a package."""
    if foreign_code(settings):
        sys.path += [path for path in settings["import_path"] if path not in sys.path]


def _finite(figures: Point) -> Point:
    """JSON has no NaN or infinity."""
    return {key: value for key, value in figures.items() if math.isfinite(value)}


def _find_checkpoint(folder: Path, name: str, has_settings: bool) -> Path | None:
    """The file to continue from, if any. A folder with only some files of a run is refused."""
    for file in (name, RESULT, CURVE):
        if not has_settings and (folder / file).exists():
            raise InputError(
                f"{folder} has a {file} but no {CONFIG}, so it holds no run to continue. Use "
                "another folder; start= begins at a solution's strategy."
            )
    if (folder / name).exists():
        return folder / name
    _refuse_behind(folder / name, None)
    return None


def _refuse_behind(checkpoint: Path, held: int | None) -> None:
    """Refuse a checkpoint that is missing, or has `held` fewer iterations than result.json."""
    result = checkpoint.with_name(RESULT)
    done = read_record(result).get("iterations", 0) if result.is_file() else 0
    if done > (held or 0):
        fault = "is missing" if held is None else f"has only {held:,} iterations"
        raise InputError(
            f"{checkpoint} {fault}, and the run had done {done:,} iterations. Put that checkpoint "
            f"back, or move {RESULT} away to go on from iteration {held or 0:,}."
        )
