"""Launching a sweep: sharing the cores, undoing a refusal, and summing up."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from textwrap import shorten
from typing import Any

from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchcfr._util.files import atomic_write
from torchcfr.errors import InputError
from torchcfr.experiment.application import Hydra
from torchcfr.experiment.folders import LOCK, locked
from torchcfr.experiment.overrides import FIXED, is_sweep, key_of, quoted, with_first_choices
from torchcfr.experiment.plot import write_plot
from torchcfr.experiment.record import CONFIG, ERROR, RESULT, SWEEP, read_curve, read_record
from torchcfr.experiment.report import write_report
from torchcfr.experiment.settings import check
from torchcfr.experiment.signals import Stop
from torchcfr.experiment.summary import aligned, effort, notes, whereabouts
from torchcfr.experiment.task import REFUSED, STOP, SweepTask, searches

MOST_CURVES = 24  # in one picture
SEED = "hydra.sweeper.sampler.seed"  # Optuna's


def run_sweep(app: Hydra, name: str, overrides: list[str]) -> int:
    """Run all jobs, and return the command's exit status."""
    keys = set(map(key_of, overrides))
    if "hydra.run.dir" in keys:
        raise InputError("hydra.run.dir is the folder of one run. Give a sweep hydra.sweep.dir.")
    name = with_first_choices(overrides, name)
    config = app.compose_config(name, overrides, RunMode.MULTIRUN)
    check_shared(config)
    fixed = [key_of(o) for o in config.hydra.overrides.task if not is_sweep(o)]
    threads, limits = share_cores(config)
    overrides = [*overrides, *limits, f"{FIXED}={fixed}"]
    if OmegaConf.select(config, SEED, default=0) is None and not config.hydra.sweeper.storage:
        # With its seed on record, a resumed search asks for the trials that it had.
        overrides.append(f"{SEED}={secrets.randbits(31)}")
    with locked(Path(config.hydra.sweep.dir), new="hydra.sweep.dir" not in keys) as folder:
        if (folder / RESULT).is_file():
            raise InputError(f"{folder} holds a single run. Give the sweep another folder.")
        for lock in folder.glob(f"*/**/{LOCK}"):
            with locked(lock.parent):  # a job may run by itself, or outlive its sweep on a cluster
                pass
        overrides.append(quoted("hydra.sweep.dir", folder.absolute()))
        launcher = config.hydra.launcher._target_.rpartition(".")[2]
        task = SweepTask(folder.absolute(), threads, os.getpid(), launcher, searches(config))
        stop, broken = Stop(task.sweep / STOP, tells=True), False
        with _undone_if_refused(folder) as refusals, stop.listening():
            if task.searches:  # only the basic sweeper records what resume= reads
                record = app.compose_config(name, overrides, RunMode.MULTIRUN)
                _replace(folder / SWEEP, OmegaConf.to_yaml(record).encode())
            try:
                app.multirun(name, task, overrides)
            except InterruptedError:
                broken = True
            except RuntimeError as error:  # how joblib and submitit report a killed worker
                broken = True
                print("The launcher lost a job:", shorten(str(error), 300), file=sys.stderr)
        text, failed = sum_up(folder, list(config.outputs), broken or stop.signal is not None)
    print(text)
    for refusal in refusals:
        print(f"Error: left as it was: {refusal}", file=sys.stderr)
    return 128 + stop.signal if stop.signal else int(failed or broken or bool(refusals))


@contextmanager
def _undone_if_refused(folder: Path) -> Iterator[list[str]]:
    """Hydra records a sweep before any job is tried, so put the old record back if none can run.

    Afterwards, the list holds the messages of the jobs that refused to continue their runs.
    """

    def starts() -> dict[Path, int]:  # a job that starts writes its settings again
        paths = (path for path in folder.rglob(CONFIG) if path.parent.name != ".hydra")
        return {path: path.stat().st_mtime_ns for path in paths}

    def clear() -> None:
        (folder / STOP).unlink(missing_ok=True)
        shutil.rmtree(folder / REFUSED, ignore_errors=True)

    record, refusals = folder / SWEEP, list[str]()
    before, started = record.read_bytes() if record.is_file() else None, starts()
    clear()
    try:
        yield refusals
        refusals += sorted(path.read_text("utf-8") for path in folder.glob(f"{REFUSED}/*"))
        if refusals and starts() == started:
            raise InputError(refusals[0])
    except Exception as error:
        if isinstance(error, HydraException) or starts() == started:
            _replace(record, before)
        raise
    finally:
        clear()


def _replace(path: Path, content: bytes | None) -> None:
    if content is None:
        path.unlink(missing_ok=True)
    else:
        with atomic_write(path) as file:
            file.write(content)


def check_shared(config: DictConfig) -> None:
    """Refuse at once what would fail every job."""
    shared: Any = OmegaConf.to_container(config)
    if config.hydra.launcher._target_.endswith("SlurmLauncher"):
        shared["device"] = "cpu"  # the nodes have their own
    if not any(OmegaConf.is_interpolation(config, str(key)) for key in config):
        check(shared)


def share_cores(config: DictConfig) -> tuple[int | None, list[str]]:
    """The threads of a job, and overrides that keep jobs times threads within the cores."""
    launcher, threads = config.hydra.launcher, config.threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    kind, fit = launcher._target_.rpartition(".")[2], max(1, cores // (threads or 1))
    if kind == "JoblibLauncher":
        if launcher.n_jobs > 0:
            return threads or max(1, cores // launcher.n_jobs), []
        return threads or 1, [f"hydra.launcher.n_jobs={max(1, fit + 1 + launcher.n_jobs)}"]
    if kind == "LocalLauncher":  # it starts all the jobs that it is given
        if at_once := config.hydra.sweeper.get("max_batch_size", fit):
            return threads or max(1, cores // at_once), []
        return threads or 1, [f"hydra.sweeper.max_batch_size={fit}"]
    return threads or launcher.get("cpus_per_task"), []


def sum_up(folder: Path, outputs: list[str], unfinished: bool) -> tuple[str, bool]:
    """Write the sweep's own outputs. Return its summary, and whether any job failed."""
    lines, curves, results = {}, {}, []
    for path in sorted(folder.rglob(RESULT)):
        name = path.parent.relative_to(folder).as_posix()
        with suppress(InputError):  # its job has reported the damage
            result, curves[name] = read_record(path), read_curve(path.parent)
            figure = result["exploitability"]
            score = "" if figure is None else f"exploitability {figure:.3e}, "
            lines[name] = score + effort(result)
            results.append(result)
    errors = sorted(folder.rglob(ERROR))
    for path in errors:
        cause = path.read_text(encoding="utf-8").partition("\n")[0]
        lines[path.parent.relative_to(folder).as_posix()] = f"failed: {cause}"
    files = []
    due = outputs if curves and not unfinished else []
    if "plot" in due and len(curves) <= MOST_CURVES:
        games = sorted({result["game"] for result in results})
        files.append(write_plot(folder, ", ".join(games), curves))
    if "report" in due:
        files.append(write_report(folder))
    closing = aligned(whereabouts(folder, files, outputs, unfinished))
    table = [aligned(lines)] if lines else []
    return "\n\n".join([*table, *notes(results), closing]), bool(errors)
