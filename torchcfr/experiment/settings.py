"""A run's settings as plain data: checked, kept in its folder, and compared on resuming."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchcfr import deep
from torchcfr._util.devices import parse_device, parse_dtype
from torchcfr.engines import ENGINES
from torchcfr.errors import InputError, check_amount, check_count, unknown
from torchcfr.experiment.folders import CONFIG, damaged, read_record
from torchcfr.studies.study import COSTS

Settings = dict[str, Any]

SAVED = "saved"  # the name of the primary config of a resumed run
SIZED = ("iterations", "points", "checkpoint_every")  # a large game has its own defaults for these
# Two keys that the command adds to the settings.
UNSET = "unset"  # the `SIZED` keys that no override gave. The job removes it
STORED = "stored_game"  # whether the run goes on with the game in its checkpoint
OUTPUTS = ("tensorboard", "strategy", "plot", "report")
COUNTS = {"iterations": (0, 10**15), "points": (2, 100_000), "threads": (1, 1024)}
REQUIRED = (
    *COUNTS,
    *("target", "time_limit", "engine", "device", "dtype", "compile", "start", "locks"),
    *("checkpoint_every", "bounds", "outputs", "progress"),
)
PATHS = ("start", "locks", "game.path", "game.dir", "algo.file")
# What makes a run the run it is. The other settings may change when it is resumed.
IDENTITY = ("game", "algo", "dtype", "seed", "start", "locks")
INCIDENTAL = ("game.max_histories", "game.dir", "game.path")  # may change: jobs compare the games


def settings_of(config: DictConfig, hydra: Any) -> Settings:
    """The checked settings of a composed `config`, with absolute paths.

    hydra: Hydra's own node, which knows the choices and the overrides of the command.
    """
    task = without_hydra(config)
    if missing := sorted(OmegaConf.missing_keys(task)):
        raise InputError(f"{missing[0]} has no value. Add {missing[0]}=... to the command.")
    settings: Any = OmegaConf.to_container(task, resolve=True)
    for group in ("game", "algo"):
        if not isinstance(settings.get(group), dict):
            raise InputError(f"There is no {group}. Choose one with {group}=NAME.")
        settings[group] = {"name": hydra.runtime.choices.get(group), **settings[group]}
    for path in PATHS:
        group, _, key = path.rpartition(".")
        node = settings[group] if group else settings
        if node.get(key) is not None:
            node[key] = os.path.abspath(Path(hydra.runtime.cwd, os.path.expanduser(str(node[key]))))
    folders = [*config_folders(hydra), *settings.get("import_path", []), hydra.runtime.cwd]
    settings["import_path"] = list(dict.fromkeys(folders))  # where a user's own classes are
    settings["resume"] = None
    if is_exact(settings["algo"]):
        settings.pop("seed", None)
    given = {override.partition("=")[0].lstrip("+") for override in hydra.overrides.task}
    settings[UNSET] = [k for k in SIZED if k not in given and hydra.job.config_name != SAVED]
    return check_settings(settings)


def without_hydra(config: DictConfig) -> DictConfig:
    return OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])


def is_exact(algo: Mapping[str, Any]) -> bool:
    """Whether the `algo` config is of one of our own rules, on which a seed has no effect."""
    return str(algo.get("_target_")).startswith("torchcfr.minimizers.")


def config_folders(hydra: Any) -> list[str]:
    """The folders that --config-dir names."""
    return [s.path for s in hydra.runtime.config_sources if s.provider == "command-line"]


def check_settings(settings: Settings) -> Settings:
    """Check what can be checked without building the game."""
    if absent := [key for key in REQUIRED if key not in settings]:
        raise InputError(f"{absent[0]} cannot be removed. Give it a value, or keep its default.")
    for key, (least, most) in COUNTS.items():
        if key != "threads" or settings[key] is not None:
            settings[key] = check_count(key, settings[key], least)
            if settings[key] > most:
                raise InputError(f"{key} must be at most {most:,}, not {settings[key]:.3g}.")
    check_amount("checkpoint_every", settings["checkpoint_every"])
    for key in ("target", "time_limit"):
        if settings[key] is not None:
            check_amount(key, settings[key])
    settings.setdefault("compress", False)  # a config of the user's own may lack it
    for key in ("compile", "compress", "bounds", "progress"):
        if not isinstance(settings[key], bool):
            raise InputError(f"{key} must be true or false, not {settings[key]!r}.")
    if not isinstance(current := settings.get("current"), bool | None):
        raise InputError(f"current must be true, false or null, not {current!r}.")
    if settings["engine"] not in ENGINES:
        raise unknown("engine", settings["engine"], ENGINES)
    if settings["dtype"] is not None:
        parse_dtype(str(settings["dtype"]))
    if parse_device(str(settings["device"])).type == "meta":
        raise InputError("The meta device holds no numbers. Use device=cpu or device=cuda.")
    if not isinstance(settings["outputs"], list):
        raise InputError(f"outputs must be a list, such as outputs=[{','.join(OUTPUTS)}].")
    for output in settings["outputs"]:
        if output not in OUTPUTS:
            raise unknown("output", output, OUTPUTS)
    _check_summary(settings.get("summary", {}))
    return settings


def _check_summary(summary: Any) -> None:
    if not isinstance(summary, dict):
        raise InputError("summary is a group of settings. Write, say, summary.cost=seconds.")
    for key, value in summary.items():
        if key not in (keys := ("cost", "budget", "target", "last")):
            raise unknown("setting of summary", key, keys)
        if key == "cost" and value not in (None, *COSTS):
            raise unknown("summary.cost", value, COSTS)
        if key in ("budget", "target") and value is not None:
            check_amount(f"summary.{key}", value)
        if key == "last" and not isinstance(value, bool):
            raise InputError(f"summary.last must be true or false, not {value!r}.")


def read_settings(folder: Path) -> Settings | None:
    """The settings of the run in `folder`, if there is one."""
    if not (path := folder / CONFIG).is_file():
        return None
    saved, kinds = read_record(path), {"game": dict, "algo": dict, "import_path": list}
    if not all(isinstance(saved.get(key), kind) for key, kind in kinds.items()):
        raise damaged(path)
    return saved


def is_identity(key: str) -> bool:
    """Whether another value of this setting would make another run."""
    return key.partition(".")[0] in IDENTITY and key not in INCIDENTAL


def refuse_another_run(saved: Settings, settings: Settings, folder: Path) -> None:
    """Refuse to continue the `saved` run in `folder` with the `settings` of a different one."""
    old, new, sized = _identity(saved), _identity(settings), _sized_hyperparameters(settings)

    def differs(key: str) -> bool:
        # Here a null may stand for what the other side spells out. The job compares the games.
        optional = key.startswith(("game.", "dtype")) or key in sized
        return old[key] != new[key] and not (optional and None in (old[key], new[key]))

    # Keys that only one side has follow from another name, or from another version's defaults.
    keys = [key for key in new if key in old and differs(key)]
    # Of another game or algorithm, the name is enough.
    renamed = tuple(key.removesuffix("name") for key in keys if key.endswith(".name"))
    keys = [key for key in keys if key.endswith(".name") or not key.startswith(renamed)]
    if keys:
        listed = "; ".join(f"{k.removesuffix('.name')} was {old[k]}, not {new[k]}" for k in keys)
        raise InputError(
            f"{folder} holds a different run: {listed}. Keep its settings, or start a new run in "
            "another folder."
        )


def keeps_its_game(saved: Settings, settings: Settings) -> bool:
    """Whether a resumed run may use its checkpoint's game, should the settings now give another.

    That is allowed if the game's files are gone, or if an earlier release read them differently.
    It is not if the user may have changed the game on purpose, by a setting or in their own code.
    """
    game = settings["game"]
    same = all(saved["game"].get(key) == game[key] for key in game.keys() - {"max_histories"})
    if not same or not str(game.get("_target_")).startswith("torchcfr."):
        return False
    files = game.get("path"), game.get("dir"), settings["locks"]
    gone = any(file is not None and not os.path.exists(file) for file in files)
    return gone or saved.get(STORED, True)  # earlier releases wrote no such key


def _sized_hyperparameters(settings: Settings) -> list[str]:
    """The keys whose null a sampling algorithm fills in by the game's size."""
    name = str(settings.get("algo", {}).get("_target_")).rpartition(".")[2]
    kinds = (kind for kind in deep.ALGORITHMS.values() if kind.__name__ == name)
    return [f"algo.{key}" for kind in kinds for key in kind.large]


def _identity(settings: Settings) -> dict[str, Any]:
    """The settings that identify a run. A class counts by its name, since its module may change."""
    return {
        key: str(value).rpartition(".")[2] if key.endswith(("._target_", ".job")) else value
        for key, value in flatten(settings)
        if is_identity(key)
    }


def flatten(node: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of nested settings, by dotted key."""
    for key, value in node.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
