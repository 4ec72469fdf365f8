"""Opening an OpenSpiel game, if CFR applies to it."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import pyspiel

from torchcfr.errors import InputError, unknown
from torchcfr.games.presets import PRESETS, SPECS


def open_game(source: Any) -> Any:
    """The turn-based `pyspiel.Game` of a preset, a string or a game, if CFR applies to it."""
    game = _parse(SPECS.get(source, source)) if isinstance(source, str) else source
    if not isinstance(game, pyspiel.Game):
        raise InputError(
            f"A {type(source).__name__} is not a game. Give a preset's name, an OpenSpiel string, "
            "a pyspiel.Game or a file's path; for a payoff matrix, use torchcfr.matrix_game."
        )
    kind, kinds = game.get_type(), pyspiel.GameType
    name = kind.short_name
    if game.num_players() != 2:
        raise InputError(
            f"{game} has {game.num_players()} player(s), and torchcfr solves two-player games. "
            "Choose another game, or set players=2 if it has that parameter."
        )
    if kind.utility not in (kinds.Utility.ZERO_SUM, kinds.Utility.CONSTANT_SUM):
        raise InputError(
            f"{name} is general-sum, where CFR need not reach an equilibrium. "
            "Choose a zero-sum or constant-sum game."
        )
    if kind.chance_mode == kinds.ChanceMode.SAMPLED_STOCHASTIC:
        raise InputError(
            f"{name} samples its chance moves inside the game, so they cannot be listed. "
            "Choose a game with explicit chance outcomes."
        )
    if kind.dynamics == kinds.Dynamics.SIMULTANEOUS:
        return pyspiel.convert_to_turn_based(game)
    return game


def is_native(spec: str) -> bool:
    """Whether all the games that an OpenSpiel string names are written in C++."""
    for name in set(re.findall(r"[^\s(),=]+", spec)) & set(pyspiel.registered_names()):
        # A wrapper, such as misere, does not load without its parameters.
        with suppress(InputError):
            if not is_compiled(_parse(name)):
                return False
    return True


def is_compiled(game: Any) -> bool:
    return type(game).__module__.startswith("pyspiel")


def _parse(spec: str) -> Any:
    short_name = spec.partition("(")[0].strip()
    if set(re.findall(r"\bpython_\w+", spec)) - set(pyspiel.registered_names()):
        with suppress(ImportError):  # the games that OpenSpiel ships in Python register on import
            import_module("open_spiel.python.games")
    if short_name not in pyspiel.registered_names():
        error = unknown("game", spec, PRESETS)
        raise InputError(f"{error} An OpenSpiel string or a file's path works too.")
    try:
        with _silent_stderr():
            return pyspiel.load_game(spec)
    except (pyspiel.SpielError, ValueError, IndexError, RuntimeError) as error:
        reason = one_line(error)
        raise InputError(f"OpenSpiel cannot load {spec!r}: {reason}. Check the string.") from None


def one_line(error: Exception) -> str:
    return re.sub(r"\s+", " ", str(error)).strip(" .")[:400]


@contextmanager
def _silent_stderr() -> Iterator[None]:
    """OpenSpiel's C++ prints each error before it raises it."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with tempfile.TemporaryFile() as sink:
            os.dup2(sink.fileno(), 2)
            yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
