"""One job of a sweep: its name, and how it runs in the launching process or in a worker."""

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
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from torchcfr._util.files import atomic_write
from torchcfr.errors import InputError
from torchcfr.experiment.catalogue import build
from torchcfr.experiment.checksums import publish, staged
from torchcfr.experiment.folders import ERROR, RESULT, InUseError, locked
from torchcfr.experiment.overrides import FIXED, is_sweep, key_of, one_line
from torchcfr.experiment.run import Run, extend_import_path
from torchcfr.experiment.settings import is_exact, settings_of, without_hydra
from torchcfr.experiment.signals import WORKING, Stop, end_with
from torchcfr.games.load import load_game
from torchcfr.studies.running import is_random

PROBE = "kuhn"  # the game on which a user's rule shows whether it draws random numbers

# While a sweep runs, this folder has a message from each job that refused to continue its run.
REFUSED = ".torchcfr-refused"


def is_search(config: DictConfig) -> bool:
    """Whether the sweeper picks its trials as it goes, and may pick one twice."""
    return not config.hydra.sweeper._target_.endswith("BasicSweeper")


def job_name(*, _root_: DictConfig) -> str:
    """The game, the algorithm and whatever else varies, as in leduc_pdcfr+_gamma=5."""
    hydra = _root_.hydra
    varied = [o for o in _varied(hydra) if key_of(o) not in ("game", "algo")]
    if "seed" in map(key_of, varied) and not is_search(_root_) and _ignores_seed(_root_, hydra):
        varied = [o for o in varied if not o.startswith("seed=")]  # one job stands for all seeds
    words = [re.sub(r"^\+*(game\.|algo\.)?", "", override) for override in varied]
    trial = [f"{hydra.job.get('num', 0):03}"] if is_search(_root_) else []
    name = "_".join([*trial, hydra.runtime.choices.game, hydra.runtime.choices.algo, *words])
    name = name.replace("'", "")
    safe = re.sub(r"[^\w+=.,()-]+", "-", name)
    if safe == name and len(name) <= 100:
        return name
    return f"{safe[:40]}{safe[40:][-50:]}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def _varied(hydra: Any) -> list[str]:
    """The overrides of a job that differ within its sweep."""
    fixed = OmegaConf.select(hydra, FIXED.removeprefix("hydra."))
    return [override for override in hydra.overrides.task if key_of(override) not in fixed]


def _ignores_seed(config: DictConfig, hydra: Any) -> bool:
    """Whether a job gives the same result with every seed."""
    text = OmegaConf.to_yaml(without_hydra(config))
    if re.search(r"\$\{[^}]*\bseed\b", text) or "job" in config.algo:
        return False  # another setting takes the seed, or the algorithm samples
    if is_exact(config.algo):
        return True
    try:
        extend_import_path(settings := settings_of(config, hydra))
        return not is_random(build(settings, "algo"), load_game(PROBE))
    except Exception:  # the job will report what is wrong with the user's rule
        return False


def later_seeds(config: DictConfig) -> list[Any]:
    """The seeds of a plain sweep after its first. An algorithm that is not random skips them."""
    params = config.hydra.sweeper.get("params") or {}
    overrides = [*(f"{key}={value}" for key, value in params.items()), *config.hydra.overrides.task]
    seeds = [override for override in overrides if override.startswith("seed=")]
    if is_search(config) or not seeds or not is_sweep(seeds[-1]):
        return []
    first, *others = OverridesParser.create().parse_override(seeds[-1]).sweep_iterator()
    return [seed for seed in others if seed != first]


def hydra_subdir(*, _root_: DictConfig) -> str | None:
    """None if .hydra exists, which Hydra would overwrite before the job has taken its lock."""
    folder = OmegaConf.select(_root_, "hydra.runtime.output_dir")
    return None if folder and os.path.lexists(Path(folder, ".hydra")) else ".hydra"


def job_gpus(*, _root_: DictConfig) -> int | None:
    """How many GPUs a job's `device` needs, unless the launcher asks for them in another way."""
    launcher = _root_.hydra.launcher
    if launcher.get("gres") or launcher.get("gpus_per_task"):
        return None
    swept = [override for override in _root_.hydra.overrides.task if key_of(override) == "device"]
    devices = " ".join([str(OmegaConf.select(_root_, "device")), *swept])
    numbers = re.findall(r"cuda(?::([0-9]+))?", devices)
    return max((int(number or 0) + 1 for number in numbers), default=None)


@dataclass
class SweepTask:
    """Hydra's task function, which a launcher calls for each job."""

    sweep: Path  # the sweep's folder
    threads: int | None  # of each job
    parent: int  # the id of the launching process
    launcher: str  # the name of the launcher's class
    is_search: bool
    later_seeds: list[Any]

    def __call__(self, config: DictConfig) -> float:
        """The exploitability, for sweepers to minimise. A job that has none gives infinity."""
        stop = Stop(self.sweep)
        if os.getpid() != self.parent:
            stop.listen()  # also between jobs, since a worker that dies takes its pool along
            if self.launcher in ("JoblibLauncher", "LocalLauncher"):
                end_with(self.parent)
        later = config.get("seed") in self.later_seeds
        repeats = later and _ignores_seed(config, HydraConfig.get())
        with WORKING:
            figure = None if stop.requested or repeats else self._attempt(config, stop)
        if self.is_search and stop.requested:
            raise InterruptedError  # any figure would mislead the search, which would also go on
        return math.inf if figure is None else figure

    def _attempt(self, config: DictConfig, stop: Stop) -> float | None:
        """The run's exploitability. An error is reported in a file, and ends no other job."""
        hydra, run = HydraConfig.get(), None
        folder = Path(hydra.runtime.output_dir)
        try:
            with locked(folder):
                settings = settings_of(config, hydra)
                settings["threads"] = settings["threads"] or self.threads
                settings["progress"] &= self.launcher == "BasicLauncher"
                run = Run(settings, folder, swept=list(map(key_of, _varied(hydra))))
                return run.execute(stop)["exploitability"]
        except Exception as error:
            has_result = not run and (folder / RESULT).exists()  # which must be left as it is
            with suppress(OSError, InputError):
                if isinstance(error, InUseError) or has_result:
                    with atomic_write(self.sweep / REFUSED / str(hydra.job.num)) as file:
                        file.write(f"{folder.name}: {_cause(error)}".encode())
                else:
                    _write_failure(folder, error)
            return None


def _cause(error: Exception) -> str:
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return kind + one_line(error)


def _write_failure(folder: Path, error: Exception) -> None:
    print(f"{folder.name} failed: {_cause(error)}", file=sys.stderr)
    details = "" if isinstance(error, InputError) else "".join(traceback.format_exception(error))
    with staged(folder) as stage:
        (stage / ERROR).write_text(f"{_cause(error)}\n{details}", encoding="utf-8")
        publish(stage / ERROR)
