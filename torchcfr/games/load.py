"""Finding the loader for what a user calls a game."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchcfr._util.precision import plain_modes
from torchcfr._util.text import check_file
from torchcfr._util.transforms import plain_tensors
from torchcfr.core.game import Game
from torchcfr.errors import InputError, check_count
from torchcfr.games.formats.gambit import read_gambit
from torchcfr.games.formats.table import read_table
from torchcfr.games.limits import MAX_HISTORIES
from torchcfr.games.matrix import matrix_game
from torchcfr.games.openspiel.listing import list_game
from torchcfr.games.openspiel.specs import is_acpc
from torchcfr.games.phantom.game import load_phantom
from torchcfr.games.poker.game import load_poker
from torchcfr.games.presets import MATRIX_PRESETS
from torchcfr.games.public.dice import load_dice
from torchcfr.games.simulated.listing import list_simulator
from torchcfr.games.simulated.rules import as_simulator

READERS: dict[str, Callable[..., Game]] = {
    ".efg": read_gambit,
    ".nfg": read_gambit,
    ".csv": read_table,
    ".tsv": read_table,
}


def load_game(
    source: Any,
    *,
    max_histories: int | None = None,
    names: str | None = None,
    payoffs: str | None = None,
    decimal: str | None = None,
) -> Game:
    """Load a preset, an OpenSpiel string or game, or a .efg, .nfg, .csv, .tsv or .game file.

    source: a preset's name, an OpenSpiel string, a `pyspiel.Game` or a file's path; a
        `Simulator`, or the rules that `python_game` takes. A `Game` is returned as it is.
    max_histories: a game with more is refused, unless it has a builder that lists none. The default
        follows the free memory for OpenSpiel's games, and is otherwise 2,000,000.
    names: what has names in a .csv or .tsv table: "rows", "columns", "both" or "neither". This and
        the next two are inferred unless they are given.
    payoffs: whose the table holds, the "first" player's or "both" players'.
    decimal: its decimal mark, "point" or "comma".

    >>> load_game("kuhn")
    Game('kuhn', infosets=12)
    >>> load_game("kuhn_poker(players=3)").num_histories
    617
    """
    max_histories = _checked(max_histories)
    if (names, payoffs, decimal) != (None, None, None):
        if not str(source).lower().endswith((".csv", ".tsv")):
            raise InputError("names, payoffs and decimal are for .csv and .tsv files. Drop them.")
        return _load(source, max_histories, names=names, payoffs=payoffs, decimal=decimal)
    return source if isinstance(source, Game) else _load(source, max_histories)


@plain_modes
@plain_tensors()
def _load(source: Any, max_histories: int | None, **table_options: str | None) -> Game:
    budget = MAX_HISTORIES if max_histories is None else max_histories
    if table_options:
        return _load_file(source, budget, **table_options)
    if (simulator := as_simulator(source)) is not None:
        return list_simulator(simulator, budget)
    # The choice of a builder decides the order of sequences, so it never follows the free memory.
    unlisted = load_phantom(source, budget) or load_dice(source, budget)
    return unlisted or load_poker(source, max_histories) or load_listed(source, max_histories)


def load_listed(source: Any, max_histories: int | None) -> Game:
    """`load_game` without the builders that list no histories."""
    max_histories = _checked(max_histories)
    if isinstance(source, Game):
        return source
    if isinstance(source, str) and source in MATRIX_PRESETS:
        return matrix_game(MATRIX_PRESETS[source], name=source)
    is_path = isinstance(source, os.PathLike) or (isinstance(source, str) and _is_path(source))
    if is_path and not is_acpc(source):
        return _load_file(source, max_histories or MAX_HISTORIES)
    return list_game(source, max_histories)


def _checked(max_histories: int | None) -> int | None:
    return None if max_histories is None else check_count("max_histories", max_histories, least=1)


def _is_path(source: str) -> bool:
    """OpenSpiel's strings have dots and slashes only after a parenthesis."""
    head = source.partition("(")[0]
    return source.lower().endswith(tuple(READERS)) or any(sign in head for sign in "./\\")


def _load_file(source: Any, max_histories: int, **reading: Any) -> Game:
    check_file(path := Path(os.path.expanduser(source)))
    if (read := READERS.get(path.suffix.lower())) is None:
        raise InputError(
            f"The suffix of {path} is not that of a game file. Use one of {', '.join(READERS)}, "
            ".game; save a spreadsheet as CSV."
        )
    return read(path, max_histories, **reading)
