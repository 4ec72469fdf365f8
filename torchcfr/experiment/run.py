"""One run in its folder: the loop with its evaluations and checkpoints, then the outputs."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from torchcfr._util.display import progress_bar, progress_shown
from torchcfr._util.files import remove_drafts
from torchcfr.errors import InputError
from torchcfr.experiment.catalogue import locate
from torchcfr.experiment.checksums import (
    CHECKSUMS,
    STAGE,
    publish,
    publish_record,
    read_checksums,
    remove_own,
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
from torchcfr.experiment.job import Job, adopt_own_method
from torchcfr.experiment.overrides import as_overrides
from torchcfr.experiment.report import write_report
from torchcfr.experiment.resume import refuse_fewer, resume_arguments
from torchcfr.experiment.settings import (
    STORED,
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
    """Making one checks all input and writes nothing. A run in `earlier` is continued.

    The caller holds the folder's lock from before that until the run ends. `swept` has the
    settings that the run's sweep varies.
    """

    def __init__(self, settings: Settings, earlier: Path | None, swept: Sequence[str] = ()) -> None:
        self.settings, self._swept = settings, swept
        self.files: list[Path] = []
        saved = read_settings(earlier) if earlier else None
        if earlier and saved:
            refuse_another_run(saved, settings, earlier)
            read_checksums(earlier)  # which may refuse them
        extend_import_path(settings)
        if settings["threads"] is not None:
            torch.set_num_threads(settings["threads"])
        adopt_own_method(settings)
        named = settings["algo"].get("job") or settings["game"].get("job")
        kind = locate(named).func if named else TabularJob
        for name in (kind.checkpoint_name, RESULT, CURVE):
            if earlier and not saved and (earlier / name).exists():
                raise InputError(
                    f"{earlier} has a {name} but no {CONFIG}, so it holds no run to continue. Use "
                    "another folder; start= begins at a solution's strategy."
                )
        checkpoint = earlier / kind.checkpoint_name if earlier else None
        if checkpoint and not checkpoint.exists():
            _refuse_behind(checkpoint, None)
            checkpoint = None
        settings[STORED] = saved is not None and keeps_its_game(saved, settings)
        with progress_shown(settings["progress"]), as_overrides(settings):
            self.job: Job = kind(settings, checkpoint)
        if checkpoint:
            _refuse_behind(checkpoint, self.job.iterations)
        self._shown = done = self.job.iterations  # the count that the folder's outputs are of
        self.continues = saved is not None
        self.curve: list[Point] = []
        if earlier and saved:
            refuse_another_run(saved, settings, earlier)  # with what the job has filled in
            refuse_fewer(earlier, done, settings["iterations"])
            self.curve = [point for point in read_curve(earlier) if 0 < point["iteration"] <= done]
            self.job.last_point = self.curve[-1] if self.curve else {}
            if saved.get("dtype") != settings["dtype"] and (earlier / RESULT).is_file():
                # Left open, it is the game's own, which only a job knows.
                dtype = read_record(earlier / RESULT).get("dtype")
                refuse_another_run({"dtype": dtype}, {"dtype": self.job.facts()["dtype"]}, earlier)

    def execute(self, folder: Path, stop: Stop) -> dict[str, Any]:
        """Work until done or asked to stop, and return the content of result.json."""
        self.folder = folder
        try:
            remove_drafts(folder, [STAGE, CHECKSUMS, self.job.checkpoint_name])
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
        """Whether the job came to its own end."""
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
            elif job.iterations == self._shown:  # an earlier command's figures, with its settings
                self.curve[-1] |= _finite(job.measure()) | {"seconds": self.curve[-1]["seconds"]}
        return True

    def _point(self, measure: Callable[[], Point]) -> Point:
        """The figures now."""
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
        """The curve goes first and the result last, so neither misleads after a kill between."""
        job = self.job
        if self.continues and job.iterations != self._shown:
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
        """They would show the old figures, if this command stopped before it wrote new ones."""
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


def extend_import_path(settings: Settings) -> None:
    """Only for a user's own code, since a stray file there could stand in for a package."""
    if foreign_code(settings):
        sys.path += [path for path in settings["import_path"] if path not in sys.path]


def _finite(figures: Point) -> Point:
    """JSON has no others."""
    return {key: value for key, value in figures.items() if math.isfinite(value)}


def _refuse_behind(checkpoint: Path, held: int | None) -> None:
    """Refuse to replace a result that the checkpoint, which has `held` iterations, is short of."""
    result = checkpoint.with_name(RESULT)
    done = read_record(result).get("iterations", 0) if result.is_file() else 0
    if done > (held or 0):
        fault = "is missing" if held is None else f"has only {held:,} iterations"
        raise InputError(
            f"{checkpoint} {fault}, and the run had done {done:,} iterations. Put that checkpoint "
            f"back, or move {RESULT} away to go on from iteration {held or 0:,}."
        )
