"""Finding a tree's public states. Shapes: N nodes, K public states.

A tree says what a player knows only at that player's own nodes. The public states are the finest
partition of the inner nodes in which

1. an infoset lies in one state;
2. the states form a tree, so what a player cannot tell apart later is not public before;
3. a player who moves no more knows their last sequence and the names of the actions since.
"""

from typing import NamedTuple

import numpy as np

from torchcfr.core.tree import CHANCE, Tree


class Partition(NamedTuple):
    """States are numbered by their first nodes, so each comes after its parent."""

    of_node: np.ndarray  # [N] -1 at terminals
    parents: np.ndarray  # [K] -1 for the first
    nodes: np.ndarray  # the inner nodes, by state
    starts: np.ndarray  # [K + 1] where each state's are

    def members(self, state: int) -> np.ndarray:
        return self.nodes[self.starts[state] : self.starts[state + 1]]


def partition(tree: Tree, node_sequences: np.ndarray) -> Partition:
    inner = np.flatnonzero(tree.move >= 0)
    deciding = inner[tree.player[tree.move[inner]] != CHANCE]
    links = [_links(deciding, tree.move[deciding])]
    links += [_links(*_last_knowledge(tree, p, own)) for p, own in enumerate(node_sequences)]
    labels = components(len(tree.move), np.hstack(links))
    steps = labels[np.stack([inner[1:], tree.parent[inner[1:]]])]  # from a state to its parent
    while True:
        count = labels.max() + 1
        steps = np.stack(np.divmod(np.unique(steps[0] * count + steps[1]), count))
        steps = steps[:, steps[0] != steps[1]]
        merged = components(count, steps, strong=True)
        if merged.max() + 1 == count:
            merged = components(count, _links(steps[1], steps[0]))
        if merged.max() + 1 == count:
            break
        labels, steps = merged[labels], merged[steps]

    _, firsts, states = np.unique(labels[inner], return_index=True, return_inverse=True)
    of_node = np.full(len(tree.move), -1)
    of_node[inner] = states = firsts.argsort().argsort()[states]
    parents = np.append(-1, of_node[tree.parent[inner[np.sort(firsts)[1:]]]])
    starts = np.append(0, np.bincount(states).cumsum())
    return Partition(of_node, parents, inner[states.argsort(kind="stable")], starts)


def components(count: int, edges: np.ndarray, strong: bool = False) -> np.ndarray:
    """[count] the component of each vertex in a graph of `edges` [2, n]."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(edges.shape[1], bool), tuple(edges)), shape=(count, count))
    return connected_components(graph, connection="strong" if strong else "weak")[1].astype(int)


def _links(items: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """[2, n] edges that connect the `items` of equal `keys`."""
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    return np.stack([items, items[firsts[groups]]])


def _last_knowledge(tree: Tree, player: int, sequences: np.ndarray) -> tuple[np.ndarray, ...]:
    """The inner nodes from which the player never moves, and a number for what is known at each."""
    moves = np.append(tree.player == player, False)[tree.move]
    generations = [nodes[tree.move[nodes] >= 0] for nodes in tree.generations[1:]]
    later = moves.copy()
    for nodes in reversed(generations):
        later[tree.parent[nodes[later[nodes]]]] = True
    numbers: dict[str, int] = {}
    names = np.array([numbers.setdefault(name, len(numbers)) for name in tree.action_names], int)
    known, count = sequences.astype(np.int64), int(sequences.max()) + 1
    for nodes in generations:
        nodes = nodes[~moves[tree.parent[nodes]]]
        seen = known[tree.parent[nodes]] * len(numbers) + names[tree.edge[nodes]]
        known[nodes] = count + np.unique(seen, return_inverse=True)[1]
        count += len(nodes)
    done = np.flatnonzero(~later & (tree.move >= 0))
    return done, known[done]
