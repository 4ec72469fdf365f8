"""A folder may come from anyone, so what `resume=` reads there is data.

Saved settings may choose among torchcfr's own games and algorithms. Other code runs only if the
user's command names that code, or gives the folder that defines it as --config-dir.
"""

import inspect
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path

from torchcfr import deep
from torchcfr.errors import InputError
from torchcfr.experiment.catalogue import locate
from torchcfr.experiment.overrides import FIXED, FOLDERS, key_of, quoted
from torchcfr.experiment.settings import PATHS, Settings, flatten
from torchcfr.minimizers import Minimizer

JOBS = {"torchcfr.experiment.deep.DeepJob", "torchcfr.experiment.holdem.HoldemJob"}
GAMES = {
    "torchcfr.load_game",
    "torchcfr.games.holdem.hunl_subgame",
    "torchcfr.experiment.catalogue.file_game",
    "torchcfr.experiment.catalogue.openspiel_game",
    "torchcfr.experiment.catalogue.simulator_game",
    "torchcfr.experiment.holdem.make_spot",
}
# The settings whose values are imported and called, each with the built-in values that are safe.
# Built-in algorithms are recognised by their class.
CODE: dict[str, set[str]] = {
    "game._target_": GAMES,
    "game.job": JOBS,
    "game.factory": {"torchcfr.deep.simulator"},
    "algo._target_": set(),
    "algo.job": JOBS,
    "algo.network": set(),
    "algo.key": set(),
}
# Hydra's other settings can import modules, run shell commands, or write and connect elsewhere.
PLAIN_HYDRA = re.compile(
    r"hydra/launcher=(basic|joblib)"
    r"|hydra/sweeper(/sampler)?=\w+"
    r"|hydra\.(launcher|sweeper|sweeper\.sampler)\.\w+(?<!_folder)=(-?[0-9.]+|true|false|null)"
    r"|hydra\.launcher\.(partition|account|qos|constraint|gres|mem_per_[cg]pu)=[\w.:-]+"
    r"|hydra\.sweeper\.(direction|study_name)=[\w-]+"
)


def foreign_code(settings: Settings) -> dict[str, str]:
    """The classes and functions of a run that are not torchcfr's, by setting."""
    named = {key: str(value) for key, value in flatten(settings) if key in CODE and value}
    return {key: name for key, name in named.items() if not _is_built_in(key, name)}


def consent(settings: Settings) -> list[str]:
    """The arguments with which `resume=` may run the code that a run's settings name."""
    code, path = foreign_code(settings), [str(folder) for folder in settings["import_path"]]
    homes = [folder for folder in path if any(_has_module(folder, name) for name in code.values())]
    folder = ["--config-dir", homes[0]] if homes else []
    return [*(quoted(key, name) for key, name in code.items()), *folder]


def sweep_consent(overrides: Sequence[str], trusted: list[str]) -> list[str]:
    """The arguments with which `resume=` may repeat a sweep's `overrides`."""
    replaced = (*FOLDERS, FIXED, "hydra.mode")
    again = [o for o in overrides if key_of(o) not in replaced and not _is_plain(o, [])]
    return [*again, *(word for folder in trusted for word in ("--config-dir", folder))]


def check_run(path: Path, saved: Settings, given: Sequence[str], trusted: list[str]) -> None:
    """Refuse the `saved` settings of a run, unless the overrides that are `given` allow them."""
    lists = [node for node in (saved, saved["game"], saved["algo"]) if "defaults" in node]
    if "hydra" in saved or lists or "${" in repr(saved):
        raise InputError(
            f"{path} has a hydra key, a defaults list or an interpolation, which no run writes and "
            "which could run code. Remove it, and put what you need of it in the command."
        )
    keys = set(map(key_of, given))
    refused = [
        name
        for key, name in foreign_code(saved).items()
        if not keys & {key, key.partition(".")[0]} and not _is_defined_in(trusted, name)
    ]
    if refused:
        raise InputError(
            f"{path} names code outside torchcfr: {', '.join(refused)}. If you trust it, add to "
            f"the command: {shlex.join(consent(saved))}"
        )


def check_sweep(path: Path, recorded: Iterable[str], trusted: list[str]) -> None:
    """Refuse a sweep's `recorded` overrides, if any could run code that is not `trusted`."""
    if refused := [override for override in recorded if not _is_plain(override, trusted)]:
        raise InputError(
            f"{path} has settings that could run code outside torchcfr. If you trust them, add to "
            f"the command: {shlex.join(refused)}"
        )


def _is_plain(override: str, trusted: list[str]) -> bool:
    """Whether `override` only sets a value, or picks a config or code that is ours or `trusted`."""
    key, value = key_of(override), override.partition("=")[2]
    if key.startswith("hydra"):
        return PLAIN_HYDRA.fullmatch(override) is not None
    # A key with @ moves a config into Hydra's own, and any other interpolation calls a resolver.
    if not re.fullmatch(r"\w[\w+-]*([./]\w[\w+-]*)*", key):
        return False
    if "$" in re.sub(r"\$\{[\w.]+\}", "", value) or key == "import_path":
        return False
    if key in CODE:
        names = [name for name in value.split(",") if name != "null"]
        return all(_is_built_in(key, name) or _is_defined_in(trusted, name) for name in names)
    # Another key without a dot may be a group, whose value is a table or the path of a config.
    return "." in key or key in PATHS or not re.search(r"\.\.|[{\\]", value)


def _is_built_in(key: str, name: str) -> bool:
    """The prefix "torchcfr." is not enough: such a name can reach any module that we import."""
    if name in CODE[key]:
        return True
    if key != "algo._target_" or not re.fullmatch(r"torchcfr\.(minimizers|deep)(\.\w+)+", name):
        return False
    with suppress(InputError):
        kind = locate(name).func
        return kind in deep.ALGORITHMS.values() or (
            isinstance(kind, type) and issubclass(kind, Minimizer)
        )
    return False


def _is_defined_in(folders: list[str], name: str) -> bool:
    """Whether a module in one of the `folders` defines `name`, and does not merely import it."""
    if not any(_has_module(folder, name) for folder in folders):
        return False
    sys.path += [folder for folder in folders if folder not in sys.path]
    file = getattr(inspect.getmodule(locate(name).func), "__file__", None)
    homes = [Path(folder, name.partition(".")[0]) for folder in folders]  # a module or a package
    return file is not None and any(Path(file).with_suffix("").is_relative_to(h) for h in homes)


def _has_module(folder: str, name: str) -> bool:
    return PathFinder.find_spec(name.partition(".")[0], [folder]) is not None
