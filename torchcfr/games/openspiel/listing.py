"""An OpenSpiel game with all its histories listed, and the way back to OpenSpiel's own object.

A string is not a game's identity: some strings do not load, and some load as another game. So an
object stands for a tree only if the tree came from it, or if walking it gives that tree again.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from torchcfr.core.game import Game
from torchcfr.core.tree import Tree, spans
from torchcfr.errors import InputError, TooLargeError
from torchcfr.games.limits import feature_table
from torchcfr.games.openspiel import cache
from torchcfr.games.openspiel.specs import short_name, spec_of, tensor_at, with_tensors
from torchcfr.games.trees.game import ARRAYS, TEXTS, TreeGame, states_at, tree_game

CACHE_AFTER_SECONDS = 0.02
# The `pyspiel.Game` of each tree, or a string that is known to load as it. They are kept here and
# not in the game, because pickling reduces one to its string.
_SOURCES: WeakKeyDictionary[Tree, Any] = WeakKeyDictionary()


class OpenSpielGame(TreeGame):
    """A tree that came from OpenSpiel, and can give back OpenSpiel's game and states."""

    kind = TreeGame.kind  # a file has it as a tree with an "openspiel" string, so this reads all

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        game = TreeGame.from_data(data)
        return game if game.openspiel is None else cls.of(game)

    def to_openspiel(self) -> Any:
        from torchcfr.games.openspiel.opening import open_game

        if (source := _SOURCES.get(self.tree)) is None:
            source = _find_source(self)
        _SOURCES[self.tree] = spiel = open_game(source)
        return spiel

    def features(self, player: int, infosets: slice = slice(None)) -> np.ndarray:
        count = len(range(self.treeplexes[player].num_infosets)[infosets])
        spiel = with_tensors(self.to_openspiel(), self.name)
        features = feature_table(count, spiel.information_state_tensor_size())
        for row, state in self.openspiel_states(player, infosets):
            features[row] = tensor_at(state, player)
        return features

    def openspiel_states(self, player: int, infosets: slice) -> Iterator[tuple[int, Any]]:
        nodes = self.tree.some_nodes(self.labels[player].moves[infosets])
        rows: dict[int, list[int]] = {}
        for row, node in enumerate(nodes.tolist()):
            rows.setdefault(node, []).append(row)
        states = states_at(self.to_openspiel(), self.tree, np.array(list(rows), np.int64))
        return ((row, state) for node, state in states for row in rows[node])

    def first_states(self) -> dict[str, Any]:
        """OpenSpiel sorts histories as texts, so that 10 comes before 2."""
        tree, nodes, firsts = self.tree, np.zeros(1, np.int64), []
        owners = np.arange(len(tree.player)).repeat(tree.num_actions)
        by_text = np.lexsort((tree.action_id.astype(str), owners))
        while len(nodes := nodes[tree.move[nodes] >= 0]):  # those of one depth, in that order
            moves = tree.move[nodes]
            firsts.append(nodes[np.unique(moves, return_index=True)[1]])
            starts, counts = tree.first_edge[moves], tree.num_actions[moves]
            edges = by_text[spans(starts, counts)]
            nodes = (tree.first_child[nodes] - starts).repeat(counts) + edges
        states = states_at(self.to_openspiel(), tree, np.concatenate([nodes, *firsts]))
        return {state.history_str(): state for _, state in states}


def list_game(source: Any, max_histories: int | None, name: str = "") -> OpenSpielGame:
    """From the cache, or by a walk. `source` is anything that `open_game` takes."""
    name, spec = name or short_name(source), spec_of(source)
    cached = None if spec is None else cache.read(spec, name, max_histories)
    if cached is not None:
        _SOURCES[cached.tree] = spec
        return OpenSpielGame.of(cached).announce_ties()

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
    return OpenSpielGame.of(game)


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
