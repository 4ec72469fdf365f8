"""One job of a sweep, in the launching process or in a worker."""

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
from torchcfr.experiment.overrides import FIXED, is_sweep, key_of
from torchcfr.experiment.run import Run, extend_import_path
from torchcfr.experiment.settings import is_exact, settings_of
from torchcfr.experiment.signals import WORKING, Stop, end_with
from torchcfr.games.load import load_game
from torchcfr.studies.running import is_random

PROBE = "kuhn"  # the game on which a user's rule shows whether it draws random numbers

# In the sweep's folder while it runs, since its jobs may be on other machines.
STOP = ".torchcfr-stop"  # exists once the sweep is asked to stop
REFUSED = ".torchcfr-refused"  # a folder with the message of each job that left its run alone


def searches(config: DictConfig) -> bool:
    """Whether the sweeper picks its trials as it goes, and may pick one twice."""
    return not config.hydra.sweeper._target_.endswith("BasicSweeper")


def job_name(*, _root_: DictConfig) -> str:
    """The game, the algorithm and whatever else varies, as in leduc_pdcfr+_gamma=5."""
    hydra = _root_.hydra
    varied = [o for o in _varied(hydra) if key_of(o) not in ("game", "algo")]
    if "seed" in map(key_of, varied) and not searches(_root_) and _ignores_seed(_root_, hydra):
        varied = [o for o in varied if not o.startswith("seed=")]  # one job stands for all seeds
    words = [re.sub(r"^\+*(game\.|algo\.)?", "", override) for override in varied]
    trial = [f"{hydra.job.get('num', 0):03}"] if searches(_root_) else []
    name = "_".join([*trial, hydra.runtime.choices.game, hydra.runtime.choices.algo, *words])
    name = name.replace("'", "")
    safe = re.sub(r"[^\w+=.,()-]+", "-", name)
    if safe == name and len(name) <= 100:
        return name
    return f"{safe[:40]}{safe[40:][-50:]}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def _varied(hydra: Any) -> list[str]:
    """Those of a job's overrides that differ within its sweep."""
    fixed = OmegaConf.select(hydra, FIXED.removeprefix("hydra."))
    return [override for override in hydra.overrides.task if key_of(override) not in fixed]


def _ignores_seed(config: DictConfig, hydra: Any) -> bool:
    """Whether a job gives the same result with every seed."""
    task = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    if re.search(r"\$\{[^}]*\bseed\b", OmegaConf.to_yaml(task)) or "job" in config.algo:
        return False  # another setting takes the seed, or the algorithm samples
    if is_exact(config.algo):
        return True
    try:
        extend_import_path(settings := settings_of(config, hydra))
        return not is_random(build(settings, "algo"), load_game(PROBE))
    except Exception:  # the job will report what is wrong with the user's rule
        return False


def later_seeds(config: DictConfig) -> list[Any]:
    """Those after the first in a plain sweep's `seed=`, which a job that ignores it skips."""
    params = config.hydra.sweeper.get("params") or {}
    overrides = [*(f"{key}={value}" for key, value in params.items()), *config.hydra.overrides.task]
    seeds = [override for override in overrides if override.startswith("seed=")]
    if searches(config) or not seeds or not is_sweep(seeds[-1]):
        return []
    first, *others = OverridesParser.create().parse_override(seeds[-1]).sweep_iterator()
    return [seed for seed in others if seed != first]


def hydra_subdir(*, _root_: DictConfig) -> str | None:
    """Hydra writes there unchecked, and before a job can take its lock, so it may only once."""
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
    """What a launcher calls for each job."""

    sweep: Path
    threads: int | None
    parent: int  # the process that launches
    launcher: str  # the name of its class
    searches: bool
    later_seeds: list[Any]

    def __call__(self, config: DictConfig) -> float:
        """The exploitability, for sweepers to minimise. A job that has none gives infinity."""
        stop = Stop(self.sweep / STOP)
        if os.getpid() != self.parent:
            stop.listen()  # also between jobs, since a worker that dies takes its pool along
            if self.launcher in ("JoblibLauncher", "LocalLauncher"):
                end_with(self.parent)
        later = config.get("seed") in self.later_seeds
        repeats = later and _ignores_seed(config, HydraConfig.get())
        with WORKING:
            figure = None if stop.requested or repeats else self._attempt(config, stop)
        if self.searches and stop.requested:
            raise InterruptedError  # any figure would mislead the search, which would also go on
        return math.inf if figure is None else figure

    def _attempt(self, config: DictConfig, stop: Stop) -> float | None:
        hydra, run = HydraConfig.get(), None
        folder = Path(hydra.runtime.output_dir)
        try:
            with locked(folder):
                settings = settings_of(config, hydra)
                settings["threads"] = settings["threads"] or self.threads
                settings["progress"] &= self.launcher == "BasicLauncher"
                run = Run(settings, folder, swept=list(map(key_of, _varied(hydra))))
                return run.execute(folder, stop)["exploitability"]
        except Exception as error:
            line = " ".join(str(error).split())
            expected = isinstance(error, InputError)
            line = line if expected else f"{type(error).__name__}: {line}"
            with suppress(OSError, InputError):
                if isinstance(error, InUseError) or (not run and (folder / RESULT).exists()):
                    with atomic_write(self.sweep / REFUSED / str(hydra.job.num)) as file:
                        file.write(f"{folder.name}: {line}".encode())
                else:
                    print(f"{folder.name} failed: {line}", file=sys.stderr)
                    details = "" if expected else traceback.format_exc()
                    with staged(folder) as stage:
                        (stage / ERROR).write_text(f"{line}\n{details}", encoding="utf-8")
                        publish(stage / ERROR)
            return None
