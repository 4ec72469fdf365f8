"""An enumerated game as named arrays, which numpy stores without pickling."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from torchcfr.game import Game
from torchcfr.labels import TreeLabels
from torchcfr.payoffs import SparsePayoff
from torchcfr.tree import Tree
from torchcfr.treeplex import Treeplex

TEXTS = ("move_names", "action_names")


class LazyTexts(Sequence[str]):
    """Strings stored as JSON and decoded on first use, since solving needs no names."""

    def __init__(self, encoded: np.ndarray) -> None:
        self._encoded = encoded

    @cached_property
    def _texts(self) -> list[str]:
        return json.loads(self._encoded.tobytes())

    def __getitem__(self, index: Any) -> Any:
        return self._texts[index]

    def __len__(self) -> int:
        return len(self._texts)


def tree_to_arrays(tree: Tree) -> dict[str, np.ndarray]:
    arrays = {field.name: getattr(tree, field.name) for field in fields(Tree)}
    for key in TEXTS:
        arrays[key] = np.frombuffer(json.dumps(list(arrays[key])).encode(), np.uint8)
    return arrays


def tree_from_arrays(arrays: Mapping[str, np.ndarray]) -> Tree:
    values: dict[str, Any] = {field.name: arrays[field.name] for field in fields(Tree)}
    return Tree(**values | {key: LazyTexts(values[key]) for key in TEXTS})


def game_to_arrays(game: Game) -> dict[str, np.ndarray]:
    """The tree with its layout, which belongs to one version of this package."""
    assert game.tree is not None
    assert game.node_sequences is not None
    assert isinstance(game.payoff, SparsePayoff)
    arrays = tree_to_arrays(game.tree) | {"node_sequences": game.node_sequences}
    arrays |= {key: getattr(game.payoff, key).numpy() for key in ("rows", "columns", "values")}
    for player, (treeplex, labels) in enumerate(zip(game.treeplexes, game.labels, strict=True)):
        assert isinstance(labels, TreeLabels)
        arrays[f"blocks{player}"] = treeplex.blocks
        arrays[f"parents{player}"] = treeplex.find_parents()
        arrays[f"moves{player}"] = labels.moves
        if treeplex.ties is not None:
            arrays[f"ties{player}"] = treeplex.ties
    return arrays


def game_from_arrays(arrays: Mapping[str, np.ndarray], name: str, openspiel: str) -> Game:
    tree = tree_from_arrays(arrays)
    first, second = (
        Treeplex(
            arrays[f"blocks{player}"],
            partial(np.asarray, arrays[f"parents{player}"]),
            arrays.get(f"ties{player}"),
        )
        for player in (0, 1)
    )
    rows, columns, values = (torch.from_numpy(arrays[key]) for key in ("rows", "columns", "values"))
    return Game(
        name=name,
        treeplexes=(first, second),
        payoff=SparsePayoff(rows, columns, values, (first.num_sequences, second.num_sequences)),
        labels=(TreeLabels(tree, arrays["moves0"]), TreeLabels(tree, arrays["moves1"])),
        tree=tree,
        node_sequences=arrays["node_sequences"],
        openspiel=openspiel,
    )
