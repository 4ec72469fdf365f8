"""A player's hands at a public state of a tree.

Shapes: R *roots*, the state's nodes whose parents lie outside it, and H hands. Two roots are the
same hand if they lead to one infoset of the player's. Those that lead to none are the same hand
if the player's last sequence and earlier hand are.
"""

from typing import NamedTuple

import numpy as np

from torchcfr.core.game import Game
from torchcfr.core.tree import Tree, distinct, spans
from torchcfr.games.trees.partition import components


class RootHands(NamedTuple):
    of_root: np.ndarray  # [R]
    names: list[str]  # [H] of the player's next infoset, or else of the last one and its action
    sequences: np.ndarray  # [H] the last of each
    origins: np.ndarray  # [H] the hand at the state before


def find_hands(game: Game, player: int, roots: np.ndarray, earlier: np.ndarray) -> RootHands:
    """`earlier` [R] is each root's hand at the state before."""
    tree, count = game.tree, len(roots)
    assert tree is not None and game.node_sequences is not None
    last = game.node_sequences[player, roots].astype(np.int64)
    starts, moves = _next_moves(tree, player, roots)
    done = np.setdiff1d(np.arange(count), starts)
    keys = np.append(moves, -1 - last[done] * (earlier.max() + 1) - earlier[done])
    groups = count + np.unique(keys, return_inverse=True)[1]
    hands = components(groups.max() + 1, np.stack([np.append(starts, done), groups]))[:count]
    _, firsts, hands = np.unique(hands, return_index=True, return_inverse=True)

    nearest = dict(zip(hands[starts[::-1]].tolist(), moves[::-1].tolist(), strict=True))
    names = [
        tree.move_names[nearest[hand]] if hand in nearest else _sequence_name(game, player, own)
        for hand, own in enumerate(last[firsts].tolist())
    ]
    order = np.array(sorted(range(len(names)), key=lambda h: (names[h], earlier[firsts[h]])))
    names, firsts = list(distinct([names[hand] for hand in order])), firsts[order]
    return RootHands(order.argsort()[hands], names, last[firsts], earlier[firsts])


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
