"""The entries of a tree's payoff, made with few temporaries: the tree may fill the memory."""

import numpy as np

from torchcfr.core.tree import Tree


def payoff_entries(tree: Tree, sequences: np.ndarray, columns: int) -> list[np.ndarray]:
    """Each player's sequences and the values, from the last `sequences` [players, N] at each node.

    A zero-sum game, whose matrix has `columns`, gets one entry at each position, sorted by row.
    """
    values = tree.chance_reach()
    if tree.utility.ndim > 1:
        paying = (values != 0) & tree.utility.any(1)
        values = values[paying, None] * tree.utility[paying]
        return [*(own[paying].astype(np.int64) for own in sequences), values.ravel()]
    values *= tree.utility
    values = values[paying := values != 0]
    positions = sequences[0][paying].astype(np.int64)
    positions *= columns
    positions += sequences[1][paying]
    values = values[positions.argsort(kind="stable")]
    positions.sort()
    if not (differ := positions[1:] != positions[:-1]).all():
        positions, slots = positions[np.append(True, differ)], np.zeros(len(values), np.int64)
        slots[1:] = differ
        values = np.bincount(slots.cumsum(out=slots), values)
        del slots
    return [positions // columns, np.remainder(positions, columns, out=positions), values]
