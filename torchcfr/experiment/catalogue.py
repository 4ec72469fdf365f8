"""The `game` and `algo` groups: made from the library's tables, and turned back into objects."""

import inspect
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import MISSING

from torchcfr.core.game import Game
from torchcfr.errors import InputError
from torchcfr.games.load import MAX_HISTORIES, load_game
from torchcfr.games.presets import PRESETS
from torchcfr.minimizers import ALGORITHMS

# The keys of a `game` or `algo` config that are not arguments of its target.
RESERVED = ("_target_", "name", "job")


def register() -> None:
    """Put the presets and the algorithms, with their default hyperparameters, in their groups."""
    games = {name: {"_target_": "torchcfr.load_game", "source": name} for name in PRESETS}
    games["openspiel"] = {"_target_": f"{__name__}.openspiel_game", "spec": MISSING}
    games["file"] = {"_target_": f"{__name__}.file_game", "path": MISSING}
    store = ConfigStore.instance()
    for name, node in games.items():
        store.store(name, {**node, "max_histories": MAX_HISTORIES}, group="game")
    for name, kind in ALGORITHMS.items():
        plain = int | float | str | None
        defaults = {f.name: f.default for f in fields(kind) if isinstance(f.default, plain)}
        target = f"torchcfr.minimizers.{kind.__name__}"
        store.store(name, {"_target_": target, **defaults}, group="algo")


def openspiel_game(spec: str, max_histories: int) -> Game:
    return load_game(str(spec), max_histories=max_histories)


def file_game(path: str, max_histories: int) -> Game:
    return load_game(Path(str(path)), max_histories=max_histories)


def arguments(node: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in node.items() if key not in RESERVED}


def build(config: Mapping[str, Any], group: str) -> Any:
    """Call the `_target_` of the `game` or `algo` config with its other keys."""
    node = config[group]
    if "_target_" not in node:
        raise InputError(f"{group}={node['name']} has no _target_. Name its class or function.")
    target = locate(node["_target_"])
    if inspect.isabstract(kind := target.func):
        missing = ", ".join(sorted(kind.__abstractmethods__))
        raise InputError(f"{group}={node['name']}: {kind.__name__} lacks {missing}. Define it.")
    try:
        inspect.signature(target).bind(**arguments(node))
    except (TypeError, ValueError) as error:
        raise InputError(f"{group}={node['name']}: {error}. Check its keys.") from None
    return target(**arguments(node))


def locate(path: str) -> Any:
    """The class or function of a dotted path."""
    try:
        return instantiate({"_target_": path}, _partial_=True)
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise InputError(
            f"Cannot import {path}: {str(cause).splitlines()[0].rstrip('.')}. Check the name, and "
            "that its module is in the current folder, in --config-dir or installed."
        ) from None
