"""An enumerated game as named arrays, which numpy stores without pickling."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np
import torch

from torchcfr.core.game import Game
from torchcfr.core.labels import TreeLabels
from torchcfr.core.payoffs import SparsePayoff
from torchcfr.core.tree import Tree
from torchcfr.core.treeplex import Treeplex

TEXTS = ("move_names", "action_names")


class LazyTexts(Sequence[str]):
    """Strings that are decoded on first use, since solving needs no names."""

    def __init__(self, vocabulary: np.ndarray, words: np.ndarray) -> None:
        self._vocabulary, self._words = vocabulary, words

    @cached_property
    def _texts(self) -> list[str]:
        return list(map(json.loads(self._vocabulary.tobytes()).__getitem__, self._words.tolist()))

    def __getitem__(self, index: Any) -> Any:
        return self._texts[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)

    def __len__(self) -> int:
        return len(self._words)


def _tree_to_arrays(tree: Tree) -> dict[str, np.ndarray]:
    arrays = {field.name: getattr(tree, field.name) for field in fields(Tree)}
    for key in TEXTS:
        numbers: dict[str, int] = defaultdict(count().__next__)
        arrays[key] = np.fromiter(map(numbers.__getitem__, arrays[key]), np.int64)
        arrays[f"{key}_vocabulary"] = np.frombuffer(json.dumps(list(numbers)).encode(), np.uint8)
    return arrays


def _tree_from_arrays(arrays: Mapping[str, np.ndarray]) -> Tree:
    values: dict[str, Any] = {field.name: arrays[field.name] for field in fields(Tree)}
    for key in TEXTS:
        values[key] = LazyTexts(arrays[f"{key}_vocabulary"], values[key])
    return Tree(**values)


def game_to_arrays(game: Game) -> dict[str, np.ndarray]:
    """The tree with its layout, which belongs to one version of this package."""
    assert game.tree is not None
    assert game.node_sequences is not None
    assert isinstance(game.payoff, SparsePayoff)
    arrays = _tree_to_arrays(game.tree) | {"node_sequences": game.node_sequences}
    arrays |= {key: getattr(game.payoff, key).numpy() for key in ("rows", "columns", "values")}
    for player, (treeplex, labels) in enumerate(zip(game.treeplexes, game.labels, strict=True)):
        assert isinstance(labels, TreeLabels)
        arrays[f"blocks{player}"] = treeplex.blocks
        arrays[f"parents{player}"] = treeplex.find_parents()
        arrays[f"moves{player}"] = labels.moves
        if treeplex.ties is not None:
            arrays[f"ties{player}"] = treeplex.ties
    return {key: _cast(array, np.int64, np.int32) for key, array in arrays.items()}


def game_from_arrays(arrays: Mapping[str, np.ndarray], name: str, openspiel: str) -> Game:
    arrays = {key: _cast(array, np.int32, np.int64) for key, array in arrays.items()}
    tree = _tree_from_arrays(arrays)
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


def _cast(array: np.ndarray, source: type, target: type[np.signedinteger]) -> np.ndarray:
    """Indices take half the room on disk."""
    fits = array.dtype == source and (source is np.int32 or array.max(initial=0) < 2**31)
    return array.astype(target) if fits else array
