"""Finding the loader for what a user calls a game."""

import logging
import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchcfr._util.precision import plain_modes
from torchcfr._util.text import check_file
from torchcfr._util.transforms import lasting
from torchcfr.core.game import Game
from torchcfr.errors import InputError, check_count
from torchcfr.games.formats.gambit import read_gambit
from torchcfr.games.formats.table import read_table
from torchcfr.games.limits import MAX_HISTORIES
from torchcfr.games.matrix import matrix_game
from torchcfr.games.openspiel import cache
from torchcfr.games.phantom.load import load_phantom
from torchcfr.games.presets import MATRIX_PRESETS, OPENSPIEL_PRESETS
from torchcfr.games.public.load import load_dice
from torchcfr.games.trees.game import tree_game

log = logging.getLogger("torchcfr")

READERS: dict[str, Callable[..., Game]] = {
    ".efg": read_gambit,
    ".nfg": read_gambit,
    ".csv": read_table,
    ".tsv": read_table,
}
CACHE_AFTER_SECONDS = 0.02
# With a payoff this many times the typical one, the first regrets outweigh all later ones.
OUTLIER = 1e12


@plain_modes
@lasting()
def load_game(
    source: Any,
    *,
    max_histories: int = MAX_HISTORIES,
    names: str | None = None,
    payoffs: str | None = None,
    decimal: str | None = None,
) -> Game:
    """Load a preset, an OpenSpiel string, a `pyspiel.Game` or a .efg, .nfg, .csv or .tsv file.

    A game with more than `max_histories` histories is refused, unless it has a builder that lists
    none. The others settle how a .csv or .tsv table is read, which is otherwise inferred:

    names: what has names, "rows", "columns", "both" or "neither".
    payoffs: whose the table holds, the "first" player's or "both" players'.
    decimal: the decimal mark, "point" or "comma".
    """
    max_histories = check_count("max_histories", max_histories, least=1)
    if (names, payoffs, decimal) != (None, None, None):
        if not str(source).lower().endswith((".csv", ".tsv")):
            raise InputError("names, payoffs and decimal are for .csv and .tsv files. Drop them.")
        path = Path(os.path.expanduser(source))
        return _load_file(path, max_histories, names=names, payoffs=payoffs, decimal=decimal)
    if isinstance(source, Game):
        return source
    if isinstance(source, str) and source in MATRIX_PRESETS:
        return matrix_game(MATRIX_PRESETS[source], name=source)
    if isinstance(source, os.PathLike) or (isinstance(source, str) and _is_path(source)):
        return _load_file(Path(os.path.expanduser(source)), max_histories)
    unlisted = load_phantom(source, max_histories) or load_dice(source, max_histories)
    return unlisted or _load_openspiel(source, max_histories)


def _is_path(source: str) -> bool:
    """OpenSpiel's strings have dots and slashes only after a parenthesis."""
    head = source.partition("(")[0]
    return source.lower().endswith(tuple(READERS)) or any(sign in head for sign in "./\\")


def _load_file(path: Path, max_histories: int, **reading: Any) -> Game:
    check_file(path)
    if (read := READERS.get(path.suffix.lower())) is None:
        raise InputError(
            f"The suffix of {path} is not that of a game file. Use one of {', '.join(READERS)}; "
            "save a spreadsheet as CSV."
        )
    game = read(path, max_histories, **reading)
    sizes = game.payoff.parameters[0].abs()
    if sizes.any() and (ratio := (sizes.max() / sizes[sizes > 0].median()).item()) > OUTLIER:
        log.warning(
            f"The largest payoff of {game.name} is {ratio:.0e} times the median, and CFR may stall "
            "on its first regrets. If it does, forget faster: pdcfr+ with alpha=0.5, gamma=10."
        )
    return game


def _load_openspiel(source: Any, max_histories: int) -> Game:
    name = str(source)
    spec = OPENSPIEL_PRESETS.get(name, name)
    # An object's string need not describe it, and a game that reads a file changes with the file.
    cacheable = isinstance(source, str) and "file" not in spec
    if cacheable and (game := cache.read(spec, name)) and game.num_histories <= max_histories:
        return game.announce_ties()

    from torchcfr.games.openspiel.opening import open_game
    from torchcfr.games.openspiel.walk import walk

    start = time.perf_counter()
    turn_based = open_game(source)
    game = tree_game(walk(turn_based, name, max_histories), name, str(turn_based))
    game = replace(
        game,
        pyspiel_game=None if isinstance(source, str) else turn_based,
        constant_sum=turn_based.utility_sum() or 0.0,
    )
    cacheable = cacheable and game.constant_sum == 0  # an entry does not hold the sum
    if cacheable and time.perf_counter() - start > CACHE_AFTER_SECONDS:
        cache.write(spec, game)
    return game
