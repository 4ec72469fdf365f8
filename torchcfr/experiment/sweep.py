"""Launching a sweep: sharing the cores, undoing a refusal, and summing up."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from textwrap import shorten
from typing import Any

from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchcfr._util.files import atomic_write
from torchcfr._util.processes import usable_cores
from torchcfr.errors import InputError
from torchcfr.experiment.checksums import (
    CHECKSUMS,
    failure,
    publish,
    remove_stages,
    staged,
    written_directly,
)
from torchcfr.experiment.comparison import sweep_trials, write_study
from torchcfr.experiment.folders import (
    CONFIG,
    ERRORS,
    LOCK,
    RESULT,
    SWEEP,
    TRIALS,
    folders_with,
    locked,
    read_record,
)
from torchcfr.experiment.hydra_app import Hydra
from torchcfr.experiment.overrides import FIXED, is_sweep, key_of, quoted, with_first_choices
from torchcfr.experiment.report import write_report
from torchcfr.experiment.resume import resume_arguments
from torchcfr.experiment.settings import check_settings, config_folders
from torchcfr.experiment.signals import Stop
from torchcfr.experiment.summary import aligned, iterations_and_time, notes, output_lines
from torchcfr.experiment.sweep_job import REFUSED, SweepTask, is_search, later_seeds
from torchcfr.experiment.trust import sweep_consent
from torchcfr.studies import Study

SEED = "hydra.sweeper.sampler.seed"  # Optuna's


def run_sweep(app: Hydra, name: str, overrides: list[str]) -> int:
    """Run all jobs, and return the command's exit status."""
    keys = set(map(key_of, overrides))
    if "hydra.run.dir" in keys:
        raise InputError("hydra.run.dir is the folder of one run. Give a sweep hydra.sweep.dir.")
    name = with_first_choices(overrides, name)
    config = app.compose_config(name, overrides, RunMode.MULTIRUN)
    _check_shared(config)
    consent = sweep_consent(overrides, config_folders(config.hydra))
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
        task = SweepTask(
            sweep=folder.absolute(),
            threads=threads,
            parent=os.getpid(),
            launcher=_launcher(config),
            is_search=is_search(config),
            later_seeds=later_seeds(config),
        )
        stop, broken = Stop(task.sweep, broadcasts=True), False
        with _undone_if_refused(folder) as refusals, stop.listening():
            # This is what resume= reads. Only the basic sweeper writes it too, with the same text.
            with staged(folder) as stage:
                OmegaConf.save(app.compose_config(name, overrides, RunMode.MULTIRUN), stage / SWEEP)
                publish(stage / SWEEP)
            try:
                with written_directly(folder / TRIALS) if task.is_search else nullcontext():
                    app.multirun(name, task, overrides)
            except InterruptedError:
                broken = True
            except RuntimeError as error:  # how joblib and submitit report a killed worker
                broken = True
                print("The launcher lost a job:", shorten(str(error), 300), file=sys.stderr)
        unfinished = broken or stop.signal is not None
        resume = resume_arguments(folder, consent) if unfinished else None
        text, failed = summarise(folder, list(config.outputs), resume)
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
        return {job: (job / CONFIG).stat().st_mtime_ns for job in folders_with(CONFIG, folder)}

    def clear() -> None:
        shutil.rmtree(folder / REFUSED, ignore_errors=True)
        remove_stages(folder)

    records, refusals, started = (folder / SWEEP, folder / CHECKSUMS), list[str](), starts()
    before = {path: path.read_bytes() if path.is_file() else None for path in records}
    clear()
    try:
        yield refusals
        refusals += sorted(path.read_text("utf-8") for path in folder.glob(f"{REFUSED}/*"))
        if refusals and starts() == started:
            raise InputError(refusals[0])
    except Exception as error:
        if isinstance(error, HydraException) or starts() == started:
            for path, content in before.items():
                _replace(path, content)
        raise
    finally:
        clear()


def _replace(path: Path, content: bytes | None) -> None:
    if content is None:
        path.unlink(missing_ok=True)
    else:
        with atomic_write(path) as file:
            file.write(content)


def _launcher(config: DictConfig) -> str:
    """The name of the launcher's class."""
    return config.hydra.launcher._target_.rpartition(".")[2]


def _check_shared(config: DictConfig) -> None:
    """Refuse at once what would fail every job."""
    shared: Any = OmegaConf.to_container(config)
    if _launcher(config).endswith("SlurmLauncher"):
        shared["device"] = "cpu"  # the nodes have their own
    if not any(OmegaConf.is_interpolation(config, str(key)) for key in config):
        check_settings(shared)


def share_cores(config: DictConfig) -> tuple[int | None, list[str]]:
    """The threads of a job, and overrides that keep jobs times threads within the cores."""
    launcher, threads, cores = config.hydra.launcher, config.threads, usable_cores()
    kind, fit = _launcher(config), max(1, cores // (threads or 1))
    if kind == "JoblibLauncher":
        if launcher.n_jobs > 0:
            return threads or max(1, cores // launcher.n_jobs), []
        return threads or 1, [f"hydra.launcher.n_jobs={max(1, fit + 1 + launcher.n_jobs)}"]
    if kind == "LocalLauncher":  # which starts all its jobs at once
        if at_once := config.hydra.sweeper.get("max_batch_size", fit):
            return threads or max(1, cores // at_once), []
        return threads or 1, [f"hydra.sweeper.max_batch_size={fit}"]
    return threads or launcher.get("cpus_per_task"), []


def summarise(folder: Path, outputs: list[str], resume: str | None = None) -> tuple[str, bool]:
    """Write the sweep's own outputs. Return its summary, and whether any job failed.

    A sweep that is unfinished has no outputs yet, and `resume` has the arguments that continue it.
    """
    lines, results = {}, []
    for job in folders_with(RESULT, folder):
        name = job.relative_to(folder).as_posix()
        with suppress(InputError):  # its job has reported the damage
            result = read_record(job / RESULT)
            figure = result["exploitability"]
            score = "" if figure is None else f"exploitability {figure:.3e}, "
            lines[name] = score + iterations_and_time(result)
            results.append(result)
    errors = {job: cause for job in folders_with(ERRORS, folder) if (cause := failure(job))}
    for job, cause in errors.items():
        lines[job.relative_to(folder).as_posix()] = f"failed: {cause}"
    files = []
    due = outputs if results and not resume else []
    if "plot" in due and any(result["exploitability"] is not None for result in results):
        files += _compare_jobs(folder)
    if "report" in due:
        files.append(write_report(folder))
    closing = output_lines(folder, files, outputs) | ({"continue with": resume} if resume else {})
    table = [aligned(lines)] if lines else []
    return "\n\n".join([*table, *notes(results), aligned(closing)]), bool(errors)


def _compare_jobs(folder: Path) -> list[Path]:
    """Write the figure and the tables, as the sweep's settings ask."""
    try:
        recorded = read_record(folder / SWEEP)
        summary = dict(recorded.get("summary", {}))  # earlier releases had none
        if summary.get("target") is None and isinstance(recorded.get("target"), int | float):
            summary["target"] = recorded["target"]
        return write_study(Study(sweep_trials(folder)), folder, summary)
    except InputError as error:
        print("Warning: there is no figure or table.", error, file=sys.stderr)
        return []
