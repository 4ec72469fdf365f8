"""Finding the loader for what a user calls a game."""

import time
from dataclasses import replace
from typing import Any

from torchcfr.errors import check_count
from torchcfr.game import Game
from torchcfr.games import cache
from torchcfr.games.matrix import matrix_game
from torchcfr.games.presets import MATRIX_PRESETS, OPENSPIEL_PRESETS
from torchcfr.games.sequence_form import announce_ties, tree_game

MAX_HISTORIES = 2_000_000
CACHE_AFTER_SECONDS = 0.02


def load_game(source: Any, *, max_histories: int = MAX_HISTORIES) -> Game:
    """Load a preset, an OpenSpiel string, a `pyspiel.Game` or a file.

    A game with more than `max_histories` histories is refused.
    """
    max_histories = check_count("max_histories", max_histories, least=1)
    if isinstance(source, Game):
        return source
    if isinstance(source, str) and source in MATRIX_PRESETS:
        return matrix_game(MATRIX_PRESETS[source], name=source)
    return _load_openspiel(source, max_histories)


def _load_openspiel(source: Any, max_histories: int) -> Game:
    name = str(source)
    spec = OPENSPIEL_PRESETS.get(name, name)
    # An object's string need not describe it, and a game that reads a file changes with the file.
    cacheable = isinstance(source, str) and "file" not in spec
    if cacheable and (game := cache.read(spec, name)) and game.num_histories <= max_histories:
        announce_ties(game)
        return game

    from torchcfr.games.openspiel import open_game, walk

    start = time.perf_counter()
    turn_based = open_game(source)
    game = tree_game(walk(turn_based, name, max_histories), name, str(turn_based))
    game = replace(
        game,
        pyspiel_game=None if isinstance(source, str) else turn_based,
        constant_sum=turn_based.utility_sum() or 0.0,
    )
    cacheable = cacheable and game.constant_sum == 0  # an entry does not hold the sum
    # Games written in Python can be edited without a change of any version.
    native = type(turn_based).__module__.startswith("pyspiel") and "python_" not in spec
    if cacheable and native and time.perf_counter() - start > CACHE_AFTER_SECONDS:
        cache.write(spec, game)
    return game
