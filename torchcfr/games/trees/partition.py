"""Finding a tree's public states, and each player's hands at them.

A tree says what a player knows only at that player's own nodes. The public states are the finest
partition of the inner nodes in which

1. an infoset lies in one state;
2. the states form a tree, so what a player cannot tell apart later is not public before;
3. a player who moves no more knows their last sequence and the names of the actions since.

A state's *roots* are its nodes whose parents lie outside it. Two roots are the same hand of a
player if they lead to one infoset of that player's. Those that lead to none are the same hand if
the player's last sequence and earlier hand are.

Shapes: N nodes, K public states, R roots and H hands.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchcfr.core.game import Game
from torchcfr.core.tree import CHANCE, Tree, distinct, spans


class Partition(NamedTuple):
    """States are numbered by their first nodes, so each comes after its parent."""

    of_node: np.ndarray  # [N] -1 at terminals
    parents: list[int]  # [K] -1 for the first
    children: list[list[int]]  # [K]
    players: list[int | None]  # [K] who moves; None if that differs between the state's nodes
    roots: np.ndarray  # [R] their nodes, by state
    starts: np.ndarray  # [K + 1] where each state's roots are
    above: np.ndarray  # [R] the root of the state before, which each descends from

    def roots_of(self, states: Sequence[int]) -> np.ndarray:
        """The numbers of the `states`' roots."""
        firsts = self.starts.take(states)
        return spans(firsts, self.starts[1:].take(states) - firsts)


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
    of_node[inner] = firsts.argsort().argsort()[states]
    return _described(tree, of_node, inner, inner[np.sort(firsts)])


def _described(tree: Tree, of_node: np.ndarray, inner: np.ndarray, firsts: np.ndarray) -> Partition:
    """From the state of each node [N], the `inner` nodes, and each state's first node [K]."""
    states, parents = of_node[inner], [-1, *of_node[tree.parent[firsts[1:]]].tolist()]
    children: list[list[int]] = [[] for _ in parents]
    for state in range(1, len(parents)):
        children[parents[state]].append(state)

    movers = tree.player[tree.move[firsts]]
    players: list[int | None] = movers.tolist()
    for state in set(states[tree.player[tree.move[inner]] != movers[states]].tolist()):
        players[state] = None

    roots = inner[np.append(True, of_node[tree.parent[inner[1:]]] != states[1:])]
    roots = roots[of_node[roots].argsort(kind="stable")]
    numbers, before = np.full(len(of_node), -1), tree.parent[roots].clip(min=0)
    numbers[roots] = np.arange(len(roots))
    while len(climbing := np.flatnonzero(numbers[before] < 0)):
        before[climbing] = tree.parent[before[climbing]]
    starts = np.append(0, np.bincount(of_node[roots]).cumsum())
    return Partition(of_node, parents, children, players, roots, starts, numbers[before])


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


class RootHands(NamedTuple):
    of_root: np.ndarray  # [R]
    names: list[str]  # [H] of the player's next infoset, or else of the last one and its action
    sequences: np.ndarray  # [H] the last of each
    origins: np.ndarray  # [H] the hand at the state before


def find_hands(
    game: Game, player: int, roots: np.ndarray, states: np.ndarray, earlier: np.ndarray
) -> list[RootHands]:
    """The player's hands at several states, none of which follows another.

    roots, states, earlier: [R] each root's node, its state in ascending order, and its hand at the
        state before.
    """
    tree, count = game.tree, len(roots)
    assert tree is not None and game.node_sequences is not None
    last = game.node_sequences[player, roots].astype(np.int64)
    starts, moves = _next_moves(tree, player, roots)
    done = np.flatnonzero(np.bincount(starts, minlength=count) == 0)
    known = (last * (states[-1] + 1) + states) * (earlier.max() + 1) + earlier
    groups = count + np.unique(np.append(moves, -1 - known[done]), return_inverse=True)[1]
    hands = components(groups.max() + 1, np.stack([np.append(starts, done), groups]))[:count]
    _, firsts, hands = np.unique(hands, return_index=True, return_inverse=True)

    nearest = dict(zip(hands[starts[::-1]].tolist(), moves[::-1].tolist(), strict=True))
    names = [
        tree.move_names[nearest[hand]] if hand in nearest else _sequence_name(game, player, own)
        for hand, own in enumerate(last[firsts].tolist())
    ]
    keys = [*zip(states[firsts].tolist(), names, earlier[firsts].tolist(), strict=True)]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    names, firsts, hands = [names[hand] for hand in order], firsts[order], np.argsort(order)[hands]
    return [
        RootHands(
            hands[some] - own.start,
            list(distinct(names[own])),
            last[firsts[own]],
            earlier[firsts[own]],
        )
        for some, own in zip(_runs(states), _runs(states[firsts]), strict=True)
    ]


def _runs(values: np.ndarray) -> Iterator[slice]:
    """Those of equal `values`."""
    ends = [0, *(1 + np.flatnonzero(values[1:] != values[:-1])).tolist(), len(values)]
    return map(slice, ends, ends[1:])


def step_down(tree: Tree, nodes: np.ndarray, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The children of inner `nodes` [n], each with its parent's `marks` [..., n]."""
    counts = tree.num_actions[tree.move[nodes]]
    return spans(tree.first_child[nodes], counts), marks.repeat(counts, -1)


def _next_moves(tree: Tree, player: int, roots: np.ndarray) -> np.ndarray:
    """[2, n] each of the player's next nodes, nearest first: the number of its root, its move."""
    nodes, starts, found = roots, np.arange(len(roots)), []
    while len(nodes):
        moves = tree.move[nodes]
        own = (moves >= 0) & (tree.player[moves] == player)
        found.append(np.stack([starts[own], moves[own]]))
        nodes, starts = step_down(tree, nodes[onward := (moves >= 0) & ~own], starts[onward])
    return np.hstack(found)


def _sequence_name(game: Game, player: int, sequence: int) -> str:
    if not sequence:
        return ""
    treeplex, labels = game.treeplexes[player], game.labels[player]
    infoset = int(treeplex.owners[sequence])
    action = labels.actions(infoset)[treeplex.sequences_of(infoset).index(sequence)]
    return f"{labels.name(infoset)} {action}"
