"""A run on disk: its settings, networks, optimizers and buffers. Loading runs no code."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from torchcfr._util.archive import read_archive, write_archive
from torchcfr.deep.algorithm import Algorithm
from torchcfr.deep.environments import Environment, as_states
from torchcfr.deep.environments.poker import PokerEnvironment
from torchcfr.deep.networks import Rows
from torchcfr.deep.registry import ALGORITHMS, as_algorithm
from torchcfr.errors import InputError

KIND, VERSION = "torchcfr deep run", 2

# The hyperparameters that give the saved tensors their shape or meaning.
FIXED = ("hidden", "capacity", "balanced", "minimizer", "depth")


class OwnAlgorithm(SimpleNamespace):
    """What a file holds of a user's class: its name, `needs_features` and hyperparameters."""


@dataclass(frozen=True)
class Checkpoint:
    """The fields of the file (docs/format.md), and the checks that a run may continue from it."""

    game: str  # its name
    identity: str  # its OpenSpiel string or a digest
    algo: Any  # an `Algorithm`, or once loaded perhaps an `OwnAlgorithm`
    own_network: bool
    seed: int
    iterations: int
    episodes: int
    seconds: float
    losses: dict[str, float]
    state: dict[str, Rows]
    content: dict[str, str]  # the game's digests; the earliest files have none

    def save(self, path: str | os.PathLike[str]) -> None:
        content = {item.name: getattr(self, item.name) for item in fields(self)}
        content["algo"] = _describe(self.algo)
        write_archive(path, KIND, VERSION, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: torch.device) -> "Checkpoint":
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"start must be the path of a saved run, not a {type(path).__name__}.")
        with read_archive(path, KIND, VERSION) as saved:
            saved.setdefault("content", {})
            content = {item.name: saved[item.name] for item in fields(cls)}
            content["algo"] = _from_description(saved["algo"])
            content["state"] = {
                group: {name: _on(device, array) for name, array in arrays.items()}
                for group, arrays in saved["state"].items()
            }
            return cls(**content)

    def check_game(self, env: Environment) -> None:
        """Refuse another game. One run may list the game and the next sample it."""
        if not (env.is_same_game(self.content) if self.content else self.identity == env.identity):
            alike = " with other rules or payoffs" * (self.game == env.name)
            stored = ", or in Python with game=None" * self.holds_game
            raise InputError(
                f"The saved run is of another game, {self.game[:400]}{alike}. "
                f"Resume it with that game{stored}."
            )

    @property
    def holds_game(self) -> bool:
        """Whether the `identity` is an OpenSpiel string, and not a digest."""
        return self.identity.endswith(")")

    def stored_game(self) -> str:
        """The OpenSpiel string, with which a run can go on after the game's file is gone."""
        if not self.holds_game:
            raise InputError(
                f"The saved run does not hold its game, {self.game[:400]}. Resume it with that "
                "game, from the file or the code that made it."
            )
        return self.identity

    def environment(self, env: Environment) -> Environment:
        """`env`, or the same game on OpenSpiel's states if the saved run has the keys of those."""
        self.check_game(env)
        if self.algo.needs_features and self.content.get("features", "") != env.features_digest:
            raise InputError(
                "The networks of the saved run read other features. Resume it with the features "
                "and the history_length that it began with."
            )
        if (suits := content_of(env).get("suits")) and self.content.get("suits", suits) != suits:
            raise InputError(
                f"The saved run is of this poker with its suits {self.content['suits']}. Resume it "
                "with the game that it began with."
            )
        # Networks need no keys, but a built poker's default network works only in its environment.
        portable = self.algo.needs_features and not isinstance(env, PokerEnvironment)
        if portable or ("rules" in self.content) == ("rules" in env.content):
            return env
        if "rules" in env.content:
            return as_states(env)
        raise InputError(
            f"The saved run has tables for {self.game[:400]} as its rules build it, and not as it "
            "is listed. Resume it with the max_histories that it began with."
        )

    def algorithm(self, algo: str | Algorithm | None) -> Algorithm:
        """The algorithm to go on with. A name alone keeps the saved hyperparameters."""
        if isinstance(self.algo, OwnAlgorithm):
            if not isinstance(algo, Algorithm) or _is_built_in(algo):
                raise InputError(
                    f"The saved run is of your own algorithm {self.algo.name}, and a file holds "
                    "no code. Give that algorithm again, as algo=."
                )
            return algo
        return self.algo if algo is None or algo == self.algo.name else as_algorithm(algo)

    def check_algorithm(self, algo: Algorithm, keys: Sequence[str] = ("name", *FIXED)) -> None:
        old, new = map(_settings, (self.algo, algo))
        for key in keys:
            if (saved := old.get(key)) != (given := new.get(key)):
                raise InputError(
                    f"The saved run has the algorithm's {key} {saved}, not {given}. "
                    "Resume it with that, or start a new run."
                )


def _is_built_in(algo: Algorithm) -> bool:
    return ALGORITHMS.get(algo.name) is type(algo)


def _describe(algo: Algorithm) -> dict[str, Any]:
    if _is_built_in(algo):
        return {"name": algo.name, "hyperparameters": algo.hyperparameters}
    plain = {key: value for key, value in algo.hyperparameters.items() if _is_plain(value)}
    own = {"builtin": False, "needs_features": algo.needs_features}
    return {"name": algo.name, "hyperparameters": plain} | own


def _settings(algo: Algorithm | OwnAlgorithm) -> dict[str, Any]:
    if isinstance(algo, OwnAlgorithm):
        return vars(algo)
    return {"name": algo.name, **_describe(algo)["hyperparameters"]}


def _from_description(saved: dict[str, Any]) -> Algorithm | OwnAlgorithm:
    if saved.get("builtin", True):
        return ALGORITHMS[saved["name"]](**saved["hyperparameters"])
    values = {
        k: tuple(v) if isinstance(v, list) else v for k, v in saved["hyperparameters"].items()
    }
    return OwnAlgorithm(name=saved["name"], needs_features=saved["needs_features"], **values)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


def _on(device: torch.device, value: Any) -> Any:
    """A user's optimizer may keep plain numbers beside its tensors."""
    return torch.from_numpy(value).to(device) if isinstance(value, np.ndarray) else value


def content_of(env: Environment) -> dict[str, str]:
    """The game's digests, and what else gives saved arrays their meaning: features and symmetry."""
    content = env.content | ({"features": env.features_digest} if env.features_digest else {})
    if isinstance(env, PokerEnvironment):
        content["suits"] = "merged" if env.game.has_symmetry else "told apart"
    return content
