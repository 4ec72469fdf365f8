"""What a network sees of an OpenSpiel game: its information-state tensors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchcfr.core.game import Game
from torchcfr.core.tree import Tree
from torchcfr.errors import InputError


def with_tensors(spiel: Any, name: str) -> Any:
    """A `pyspiel.Game` that has tensors. None stands for a game from another source."""
    if spiel is None or not spiel.get_type().provides_information_state_tensor:
        raise InputError(
            f"{name} has no information-state tensors for a network to read. Choose an OpenSpiel "
            "game that has them, such as leduc, or a tabular algorithm."
        )
    return spiel


def tensor_source(game: Game) -> Any:
    """The `pyspiel.Game` that gives the tensors of `game`."""
    return with_tensors(game.openspiel and game.to_openspiel(), game.name)


def states_at(spiel: Any, tree: Tree, nodes: np.ndarray) -> Iterator[tuple[int, Any]]:
    """Each of `nodes` with its OpenSpiel state, in any order. Only their ancestors are visited."""
    wanted = np.zeros(len(tree.move), bool)
    wanted[nodes] = True
    needed = wanted.copy()
    for generation in tree.generations[:0:-1]:
        needed[tree.parent[generation[needed[generation]]]] = True
    below: dict[int, list[tuple[int, int]]] = {}
    children = np.flatnonzero(needed)[1:]
    steps = tree.parent[children], children, tree.action_id[tree.edge[children]]
    for parent, child, action in np.stack(steps, 1).tolist():
        below.setdefault(parent, []).append((child, action))
    stack = [(0, spiel.new_initial_state())]
    while stack:
        node, state = stack.pop()
        if wanted[node]:
            yield node, state
        stack += [(child, state.child(action)) for child, action in below.get(node, ())]


def move_features(spiel: Any, tree: Tree, moves: np.ndarray) -> np.ndarray:
    """[len(moves), F] the acting player's tensor at each of the tree's `moves`."""
    some_node = np.zeros(len(tree.player) + 1, np.int64)  # of each move
    some_node[tree.move] = np.arange(len(tree.move))
    nodes, rows = np.unique(some_node[moves], return_inverse=True)
    features = np.empty((len(nodes), spiel.information_state_tensor_size()), np.float32)
    for node, state in states_at(spiel, tree, nodes):
        features[nodes.searchsorted(node)] = state.information_state_tensor()
    return features[rows]
