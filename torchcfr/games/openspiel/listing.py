"""An OpenSpiel game with all its histories listed, and the way back to OpenSpiel's own object.

A string is not a game's identity: some strings do not load, and some load as another game. So an
object stands for a tree only if the tree came from it, or if walking it gives that tree again.
"""

import time
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from torchcfr.core.tree import Tree
from torchcfr.errors import InputError, TooLargeError
from torchcfr.games.openspiel import cache
from torchcfr.games.openspiel.specs import short_name, spec_of
from torchcfr.games.trees.game import TreeGame, tree_game
from torchcfr.games.trees.stored import ARRAYS, TEXTS

CACHE_AFTER_SECONDS = 0.02
# The `pyspiel.Game` of each tree, or a string that is known to load as it. They are kept here and
# not in the game, because pickling reduces one to its string.
_SOURCES: WeakKeyDictionary[Tree, Any] = WeakKeyDictionary()


def list_game(source: Any, max_histories: int | None) -> TreeGame:
    """From the cache, or by a walk. `source` is anything that `open_game` takes."""
    name, spec = short_name(source), spec_of(source)
    cached = None if spec is None else cache.read(spec, name, max_histories)
    if cached is not None:
        _SOURCES[cached.tree] = spec
        return cached.announce_ties()

    from torchcfr.games.openspiel.opening import is_reproducible, loadable_string, open_game
    from torchcfr.games.openspiel.walk import walk

    start = time.perf_counter()
    spiel = open_game(spec or source)
    string = loadable_string(spiel, spec)
    reproducible = is_reproducible(string)
    tree = walk(spiel, name, max_histories, string if reproducible else None)
    game = replace(tree_game(tree, name, string), pyspiel_game=None if spec else spiel)
    if tree.utility.ndim == 1:
        game = replace(game, constant_sum=spiel.utility_sum() or 0.0)
    _SOURCES[game.tree] = spiel
    if spec and reproducible and time.perf_counter() - start > CACHE_AFTER_SECONDS:
        cache.write(spec, game)
    return game


def source_of(game: TreeGame) -> Any:
    """The turn-based `pyspiel.Game` whose walk is the game's tree."""
    from torchcfr.games.openspiel.opening import open_game

    if (source := _SOURCES.get(game.tree)) is None:
        source = _find_source(game)
    _SOURCES[game.tree] = spiel = open_game(source)
    return spiel


def _find_source(game: TreeGame) -> Any:
    """For a game from a file or a pickle. In early files, only the name may load."""
    reason = "OpenSpiel cannot load its string"
    for source in (game.pyspiel_game, game.openspiel, game.name):
        try:
            tree = list_game(source, game.num_histories).tree
        except TooLargeError:
            tree = None
        except InputError:
            continue
        if tree is not None and _same(tree, game.tree):
            return _SOURCES[tree]
        reason = "its string now loads as another game"
    raise InputError(
        f"The OpenSpiel game of {game.name} is not at hand: {reason}. Load the game from its "
        "pyspiel.Game, and solve that with start=solution."
    )


def _same(first: Tree, second: Tree) -> bool:
    arrays = (np.array_equal(getattr(first, key), getattr(second, key)) for key in ARRAYS)
    texts = (all(map(str.__eq__, getattr(first, key), getattr(second, key))) for key in TEXTS)
    return all(arrays) and all(texts)
