"""Opening an OpenSpiel game, if its histories can be listed, and what its string says of it."""

import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import Any

import pyspiel

from torchcfr.errors import InputError, unknown
from torchcfr.games.openspiel.specs import short_name, spec_of
from torchcfr.games.presets import PRESETS

TURN_BASED = "turn_based_simultaneous_game"
_STDERR = threading.RLock()  # two threads that both moved it would not put it back


def open_game(source: Any) -> Any:
    """The turn-based `pyspiel.Game` of a preset, a string, a .game file or a game."""
    game = source if (spec := spec_of(source)) is None else _parse(spec)
    if not isinstance(game, pyspiel.Game):
        raise InputError(
            f"A {type(source).__name__} is not a game. Give a preset's name, an OpenSpiel string, "
            "a pyspiel.Game or a file's path; for a payoff matrix, use torchcfr.matrix_game."
        )
    kind, kinds = game.get_type(), pyspiel.GameType
    name = kind.short_name
    if kind.dynamics == kinds.Dynamics.MEAN_FIELD:
        raise InputError(
            f"{name} is a mean-field game, which has no tree of histories. "
            "Choose a game with a fixed number of players."
        )
    if kind.chance_mode == kinds.ChanceMode.SAMPLED_STOCHASTIC:
        raise InputError(
            f"{name} samples its chance moves inside the game, so they cannot be listed. "
            "Choose a game with explicit chance outcomes."
        )
    if not is_compiled(game) and not hasattr(game, "__deepcopy__"):
        # Copying a state that holds its game would load that again from a string, which may fail
        # or lack its parameters.
        game.__deepcopy__ = partial(_itself, game)
    if kind.dynamics == kinds.Dynamics.SIMULTANEOUS:
        return pyspiel.convert_to_turn_based(game)
    return game


def loadable_string(game: Any, spec: str | None) -> str:
    """A string for the `game` that `open_game` made of `spec`: its own, unless that says less."""
    if spec is None:
        return str(game)
    if game.get_type().short_name == TURN_BASED and not spec.startswith(TURN_BASED):
        spec = f"{TURN_BASED}(game={spec if '(' in spec else spec + '()'})"
    with suppress(InputError):
        if _includes(_parameters(str(game)), _parameters(spec)):
            return str(game)
    return spec


def is_reproducible(spec: str) -> bool:
    """Whether this string loads as the same game in any process with this version of OpenSpiel.

    Python code and files may change, and `add_noise` draws a payoff when it is first asked for.
    """
    if "file" in spec or "add_noise" in spec:
        return False
    try:
        with silent_stderr():
            return all(is_compiled(pyspiel.load_game(*game)) for game in _games(_parameters(spec)))
    except Exception:  # a game in Python may raise anything
        return False


def is_compiled(game: Any) -> bool:
    return type(game).__module__.startswith("pyspiel")


def one_line(error: Exception) -> str:
    text = re.sub(r"\s+", " ", str(error)).partition("Available games are")[0]
    return text.strip(" .")[:400]


@contextmanager
def silent_stderr() -> Iterator[None]:
    """OpenSpiel's C++ prints each error before it raises it."""
    with _STDERR, tempfile.TemporaryFile() as sink:
        sys.stderr.flush()
        saved = os.dup(2)
        try:
            os.dup2(sink.fileno(), 2)
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)


def _parse(spec: str) -> Any:
    if set(re.findall(r"\bpython_\w+", spec)) - set(pyspiel.registered_names()):
        with suppress(ImportError):  # the games that OpenSpiel ships in Python register on import
            import_module("open_spiel.python.games")
    if spec.partition("(")[0].strip() not in pyspiel.registered_names():
        error = unknown("game", short_name(spec), PRESETS)
        raise InputError(f"{error} An OpenSpiel string or a file's path works too.")
    with _reading(spec):
        return pyspiel.load_game(spec)


def _parameters(spec: str) -> dict[str, Any]:
    with _reading(spec):
        return pyspiel.game_parameters_from_string(spec)


@contextmanager
def _reading(spec: str) -> Iterator[None]:
    try:
        with silent_stderr():
            yield
    except (pyspiel.SpielError, ValueError, LookupError, RuntimeError) as error:
        raise InputError(
            f"OpenSpiel cannot load {short_name(spec)!r}: {one_line(error)}. Check the string."
        ) from None


def _games(parameters: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and parameters of a game, and of those that it wraps."""
    yield parameters["name"], {key: value for key, value in parameters.items() if key != "name"}
    for value in parameters.values():
        if isinstance(value, Mapping):
            yield from _games(value)


def _includes(whole: Any, part: Any) -> bool:
    if not (isinstance(whole, Mapping) and isinstance(part, Mapping)):
        return whole == part
    return all(key in whole and _includes(whole[key], value) for key, value in part.items())


def _itself(game: Any, memo: object) -> Any:
    return game


if hasattr(os, "register_at_fork"):  # a child must not inherit the lock, or the silence
    os.register_at_fork(
        before=_STDERR.acquire, after_in_parent=_STDERR.release, after_in_child=_STDERR.release
    )
