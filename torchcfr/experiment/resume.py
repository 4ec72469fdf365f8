"""What `resume=FOLDER` stands for: the settings of a run, or the overrides of a sweep."""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchcfr.errors import InputError
from torchcfr.experiment.catalogue import store_config
from torchcfr.experiment.folders import CONFIG, RESULT, SWEEP, damaged, folders_with, read_record
from torchcfr.experiment.overrides import FIXED, FOLDERS, is_sweep, key_of, quoted, value_of
from torchcfr.experiment.settings import SAVED, flatten, is_identity, read_settings
from torchcfr.experiment.trust import check_run, check_sweep

ONE_OFF = ("time_limit", "progress")  # they hold for one command, and are not resumed


def resumed(overrides: Sequence[str], name: str, trusted: list[str]) -> tuple[str, list[str]]:
    """The primary config and the overrides, with `resume=FOLDER` replaced.

    name: the primary config of a command that resumes nothing.
    trusted: folders whose code the saved settings may name.
    """
    given = [override for override in overrides if key_of(override) == "resume"]
    others = [override for override in overrides if override not in given]
    if not given or value_of(given[-1]) is None:
        return name, others
    folder = _path(given[-1])
    folder = folder.parent if folder.is_file() else folder
    for override in others:
        if (key := key_of(override)) in FOLDERS and _path(override).resolve() != folder.resolve():
            raise InputError(f"resume= continues in {folder}. Drop {key}, or resume a copy.")
    others = [override for override in others if key_of(override) not in FOLDERS]
    if (folder / SWEEP).is_file():
        return name, _sweep(folder, others, trusted)
    if (saved := read_settings(folder)) is None:
        raise InputError(f"{folder} holds no run. Give resume= the folder that a run printed.")
    check_run(folder / CONFIG, saved, others, trusted)
    saved = {key: value for key, value in saved.items() if key not in (*ONE_OFF, "import_path")}
    for group in ("game", "algo"):
        store_config(SAVED, saved.pop(group), group=group)
    defaults = [name, "_self_", {"override game": SAVED}, {"override algo": SAVED}]
    store_config(SAVED, {"defaults": defaults, **saved})
    return SAVED, [*others, quoted("hydra.run.dir", folder)]


def resume_arguments(folder: Path, consent: Sequence[str]) -> str:
    """The arguments that continue the run or sweep in `folder`, quoted for a shell."""
    return " ".join([f"resume={shlex.quote(str(folder))}", *map(shlex.quote, consent)])


def _path(override: str) -> Path:
    return Path(str(value_of(override))).expanduser()


def _sweep(folder: Path, given: Sequence[str], trusted: list[str]) -> list[str]:
    """The overrides on record, where those that are `given` replace any of the same key."""
    try:
        record = read_record(folder / SWEEP)["hydra"]["overrides"]
        recorded = [str(override) for override in (*record["task"], *record["hydra"])]
    except (KeyError, TypeError):
        raise damaged(folder / SWEEP) from None
    before = {key_of(o): o for o in recorded if key_of(o) not in ONE_OFF}
    results = {}
    for job in folders_with(RESULT, folder):
        with suppress(InputError):  # its job will report the damage
            results[job] = read_record(job / RESULT)
    changes = [o for o in given if _changes(o, before.get(key_of(o)), folder, results)]
    dropped = {*map(key_of, changes), *ONE_OFF, "hydra.mode", "hydra.sweep.dir", FIXED}
    kept = [override for override in recorded if key_of(override) not in dropped]
    check_sweep(folder / SWEEP, [override for override in kept if override not in given], trusted)
    return [*kept, *changes, "hydra.mode=MULTIRUN", quoted("hydra.sweep.dir", folder)]


def _changes(override: str, old: str | None, folder: Path, results: dict[Path, Any]) -> bool:
    """Whether `override` changes the sweep. One that would make it another sweep is refused."""
    key, varied = key_of(override), old is not None and is_sweep(old)
    if override == old:
        return False
    if is_sweep(override):
        # Jobs are named after what varies, and always after their game and algorithm.
        if varied or key in ("game", "algo"):
            return True
    elif not varied:
        value = value_of(override)
        if key == "iterations" and isinstance(value, int | float):
            for job, result in results.items():
                refuse_fewer(job, result.get("iterations", 0), value)
        if not is_identity(key):
            return True
        if results and all(_setting(result, key) == value for result in results.values()):
            return False
    raise InputError(
        f"{folder} holds a sweep with {old or f'the default {key}'}, not {override}. "
        "Drop that, resume one job by its folder, or start a new sweep."
    )


def _setting(result: dict[str, Any], key: str) -> Any:
    """What a job ran with, also where it left the setting at its default."""
    settings = dict(flatten({**result.get("config", {}), "dtype": result.get("dtype")}))
    return settings.get(key, settings.get(f"{key}.name", ...))


def refuse_fewer(folder: Path, done: int, total: float) -> None:
    if done > total:
        raise InputError(
            f"The run in {folder} has done {done:,} iterations, and iterations={total:.15g} is the "
            "total. Raise it, or start a new run in another folder."
        )
