"""Sweeps: naming their jobs, sharing the cores, surviving a failure, and summing up."""

import hashlib
import math
import os
import re
import sys
import traceback
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchcfr.errors import InputError
from torchcfr.experiment.overrides import key_of
from torchcfr.experiment.plot import write_plot
from torchcfr.experiment.record import ERROR, RESULT, read_curve, read_record
from torchcfr.experiment.report import write_report
from torchcfr.experiment.run import Run
from torchcfr.experiment.settings import check, settings_of
from torchcfr.experiment.signals import Stop
from torchcfr.experiment.summary import aligned, effort, whereabouts

FIXED = "hydra.job.config.override_dirname.exclude_keys"  # the keys that all jobs share
MOST_CURVES = 24  # in one picture


def job_name(*, _root_: DictConfig) -> str:
    """The game, the algorithm and whatever else varies, as in leduc_pdcfr+_gamma=5."""
    hydra, fixed = _root_.hydra, OmegaConf.select(_root_, FIXED)
    varied = [o for o in hydra.overrides.task if key_of(o) not in (*fixed, "game", "algo")]
    words = [re.sub(r"^\+*(game\.|algo\.)?", "", override) for override in varied]
    name = "_".join([hydra.runtime.choices.game, hydra.runtime.choices.algo, *words])
    name = name.replace("'", "")
    safe = re.sub(r"[^\w+=.,()-]+", "-", name)
    if safe == name and len(name) <= 100:
        return name
    return f"{safe[:40]}{safe[40:][-50:]}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"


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


@dataclass
class Task:
    """What a launcher calls for each job, in this process or another."""

    marker: Path  # exists once the sweep is asked to stop
    threads: int | None
    parent: int  # the process that launches
    parallel: bool

    def __call__(self, config: DictConfig) -> float:
        """The exploitability, for sweepers to minimise. A job that has none gives infinity."""
        hydra, stop = HydraConfig.get(), Stop(self.marker)
        folder = Path(hydra.runtime.output_dir)
        if os.getpid() != self.parent:
            stop.listen()  # also between jobs, since a worker that dies takes its pool along
        if stop.requested:
            return math.inf
        try:
            (folder / ERROR).unlink(missing_ok=True)
            settings = settings_of(config, hydra)
            settings["threads"] = settings["threads"] or self.threads
            settings["progress"] &= not self.parallel
            result = Run(settings, earlier=folder).execute(folder, stop)
        except Exception as error:
            line = " ".join(str(error).split())
            expected = isinstance(error, InputError)
            line = line if expected else f"{type(error).__name__}: {line}"
            print(f"{folder.name} failed: {line}", file=sys.stderr)
            with suppress(OSError):
                details = "" if expected else traceback.format_exc()
                (folder / ERROR).write_text(f"{line}\n{details}", encoding="utf-8")
            return math.inf
        return math.inf if result["exploitability"] is None else result["exploitability"]


def sum_up(folder: Path, outputs: list[str], unfinished: bool) -> tuple[str, bool]:
    """Write the sweep's own outputs. Return its summary, and whether any job failed."""
    lines, curves, games = {}, {}, set()
    for path in sorted(folder.rglob(RESULT)):
        name = path.parent.relative_to(folder).as_posix()
        with suppress(InputError):  # its job has reported the damage
            result, curves[name] = read_record(path), read_curve(path.parent)
            figure = result["exploitability"]
            score = "" if figure is None else f"exploitability {figure:.3e}, "
            lines[name] = score + effort(result)
            games.add(result["game"])
    errors = sorted(folder.rglob(ERROR))
    for path in errors:
        cause = path.read_text(encoding="utf-8").partition("\n")[0]
        lines[path.parent.relative_to(folder).as_posix()] = f"failed: {cause}"
    files = []
    due = outputs if curves and not unfinished else []
    if "plot" in due and len(curves) <= MOST_CURVES:
        files.append(write_plot(folder, ", ".join(sorted(games)), curves))
    if "report" in due:
        files.append(write_report(folder))
    closing = aligned(whereabouts(folder, files, outputs, unfinished))
    return "\n\n".join([aligned(lines), closing] if lines else [closing]), bool(errors)
