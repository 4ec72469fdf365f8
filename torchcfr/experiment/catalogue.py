"""The `game` and `algo` groups: made from the library's tables, and turned back into objects."""

import inspect
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import MISSING

from torchcfr import deep, minimizers
from torchcfr.core.game import Game
from torchcfr.deep.mccfr.algorithm import MCCFR
from torchcfr.errors import InputError
from torchcfr.games.load import load_game
from torchcfr.games.presets import PRESETS
from torchcfr.games.simulator import Simulator

HYDRA_1_3 = hydra.__version__.startswith("1.3.")  # Python 3.14 needs 1.4
# The keys of a `game` or `algo` config that are not arguments of its target.
RESERVED = ("_target_", "name", "job")
DEEP_JOB = "torchcfr.experiment.deep.DeepJob"


def store_config(
    name: str, node: Any, group: str | None = None, package: str | None = None
) -> None:
    """Give Hydra a config that is in no file, in place of any earlier one of that name."""
    replace: dict[str, Any] = {} if HYDRA_1_3 else {"replace": True}
    ConfigStore.instance().store(name, node, group, package, **replace)


def register(conf: Path) -> None:
    """Put the library's games and algorithms in their groups, unless `conf` has a file for them.

    Such a file takes the library's values from the config NAME_defaults.
    """

    def store(group: str, name: str, node: dict[str, Any], package: str | None = None) -> None:
        store_config(f"{name}_defaults", node)
        if not (conf / group / f"{name}.yaml").is_file():
            store_config(name, node, group, package)

    games: dict[str, dict[str, Any]]
    games = {name: {"_target_": "torchcfr.load_game", "source": name} for name in PRESETS}
    games["openspiel"] = {"_target_": f"{__name__}.openspiel_game", "spec": MISSING}
    games["simulator"] = {"_target_": f"{__name__}.simulator_game", "factory": MISSING}
    games["file"] = {"_target_": f"{__name__}.file_game", "path": MISSING}
    games["file"] |= {"names": None, "payoffs": None, "decimal": None}
    for name, node in games.items():
        store("game", name, {**node, "max_histories": None})
    for name, kind in minimizers.ALGORITHMS.items():
        store("algo", name, _defaults("torchcfr.minimizers", kind))
    for name, method in deep.ALGORITHMS.items():
        node = _defaults("torchcfr.deep", method) | {"job": DEEP_JOB}
        node |= dict.fromkeys(method.large)  # null follows the game's size
        algo = node | ({"network": None} if "hidden" in node else {})
        store("algo", name, {"iterations": method.iterations, "seed": 0, "algo": algo}, "_global_")


def _defaults(module: str, kind: type) -> dict[str, Any]:
    plain = int | float | str | tuple | None
    defaults = {f.name: f.default for f in fields(kind) if isinstance(f.default, plain)}
    return {"_target_": f"{module}.{kind.__name__}", **defaults}


def openspiel_game(spec: str, max_histories: int | None) -> Game:
    return load_game(str(spec), max_histories=max_histories)


def simulator_game(factory: str, max_histories: int | None, **options: Any) -> Game:
    return load_game(make_simulator(factory, **options), max_histories=max_histories)


def make_simulator(factory: str, max_histories: object = None, **options: Any) -> Simulator:
    """What a user's class or function returns for the config's other keys."""
    made = build({"game": {"_target_": factory, "name": "simulator", **options}}, "game")
    if not isinstance(made, Simulator):
        raise InputError(
            f"{factory} returns a {type(made).__name__}. Name a subclass of Simulator, or a "
            "function that returns one, such as RulesSimulator(rules, features)."
        )
    return made


def file_game(
    path: str,
    max_histories: int | None,
    names: Any = None,
    payoffs: Any = None,
    decimal: Any = None,
) -> Game:
    reading = {"names": names, "payoffs": payoffs, "decimal": decimal}
    return load_game(Path(str(path)), max_histories=max_histories, **reading)


def arguments(node: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a `game` or `algo` config that go to its `_target_`."""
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


def build_algorithm(node: Mapping[str, Any]) -> Any:
    """The algorithm of an `algo` config. `network` is the trainer's, and `key` names a function."""
    node = {key: value for key, value in node.items() if key != "network"}
    if node.get("key") is not None and issubclass(locate(node["_target_"]).func, MCCFR):
        node["key"] = locate(str(node["key"]))
    return build({"algo": node}, "algo")


def locate(path: str) -> Any:
    """The class or function of a dotted path, as a `partial` without arguments."""
    # Hydra 1.4 asks which targets are trusted. Those of a resumed run have passed trust.py.
    trusted: dict[str, Any] = {} if HYDRA_1_3 else {"_execution_whitelist_": str(path)}
    try:
        return instantiate({"_target_": str(path)}, _partial_=True, **trusted)
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise InputError(
            f"Cannot import {path}: {str(cause).splitlines()[0].rstrip('.')}. Check the name, and "
            "that its module is in the current folder, in --config-dir or installed."
        ) from None
