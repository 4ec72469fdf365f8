"""A tree as data, for saved solutions and for the cache."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchcfr.core.tree import Tree, spans

# Listed here, not read off `Tree`, because the format must not follow a change to the class.
ARRAYS = ("move", "first_child", "utility", "player", "first_edge", "action_id", "probability")
TEXTS = ("move_names", "action_names")


def tree_to_data(tree: Tree) -> dict[str, Any]:
    texts = {key: list(getattr(tree, key)) for key in TEXTS}
    return {key: getattr(tree, key) for key in ARRAYS} | texts


def tree_from_data(data: Mapping[str, Any], check: bool = True) -> Tree:
    tree = Tree(**{key: data[key] for key in ARRAYS + TEXTS})
    if check:
        inner = np.flatnonzero(tree.move >= 0)
        children = spans(tree.first_child[inner], tree.num_actions[tree.move[inner]])
        once = np.array_equal(np.sort(children), np.arange(1, len(tree.move)))
        if not once or (tree.first_child[inner] <= inner).any():
            raise ValueError("the nodes form no tree")
    return tree
