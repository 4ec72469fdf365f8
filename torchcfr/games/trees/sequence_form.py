"""From a game tree to its sequence form."""

from functools import partial
from typing import NamedTuple

import numpy as np

from torchcfr.core.tree import Tree, spans
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError


class Found(NamedTuple):
    """A player's infosets before they are sorted into blocks, with consecutive actions."""

    moves: np.ndarray  # [J]
    parents: np.ndarray  # [J] sequences
    depths: np.ndarray  # [J]
    node_sequences: np.ndarray  # [N] the player's last sequence at each node


def lay_out(tree: Tree) -> tuple[list[Treeplex], np.ndarray, list[np.ndarray]]:
    """Each player's treeplex, last sequence at each node [players, N] and infosets' moves [J].

    An infoset that its player reaches by several sequences (imperfect recall) becomes one infoset
    for each, and those are tied: they share their regrets, and so their strategy.
    """
    found = [_discover(tree, player) for player in range(tree.num_players)]
    sides = (_arrange(tree, mine, found[player - 1]) for player, mine in enumerate(found))
    treeplexes, node_sequences, moves = map(list, zip(*sides, strict=True))
    return treeplexes, np.stack(node_sequences), moves


def _arrange(tree: Tree, mine: Found, theirs: Found) -> tuple[Treeplex, np.ndarray, np.ndarray]:
    """A player's treeplex, the last sequence at each node [N], and each infoset's move [J]."""
    moves, parents, depths, node_sequences = mine
    actions = tree.num_actions[moves]
    firsts = 1 + actions.cumsum() - actions
    owners = np.append(len(moves), np.arange(len(moves)).repeat(actions))
    ends = owners[node_sequences[tree.terminals]], theirs.node_sequences[tree.terminals]
    order = np.lexsort((_neighbourhoods(*ends, len(moves)), actions, depths))
    blocks = _blocks(depths[order], actions[order])

    unsorted = Treeplex(blocks, partial(np.asarray, parents))
    widths = unsorted.widths.repeat(unsorted.widths)
    starts = unsorted.first_sequences
    branches = spans(np.zeros_like(order), actions[order])
    sequences = starts.repeat(actions[order]) + branches * widths.repeat(actions[order])
    renumber = np.zeros(unsorted.num_sequences, np.int64)
    renumber[spans(firsts[order], actions[order])] = sequences

    ties = None
    _, leaders, groups = np.unique(moves, return_index=True, return_inverse=True)
    if len(leaders) < len(moves):
        _refuse_absent_mindedness(tree, moves, parents, firsts)
        ties = np.zeros_like(renumber)
        ties[renumber[1:]] = renumber[spans(firsts[leaders[groups]], actions)]
    treeplex = Treeplex(blocks, partial(np.asarray, renumber[parents[order]]), ties)
    return treeplex, renumber[node_sequences], moves[order]


def _neighbourhoods(infosets: np.ndarray, opposing: np.ndarray, count: int) -> np.ndarray:
    """[J] a number that infosets tend to share if they end against the same opposing sequences.

    In a card game those are the hands at one public node. Side by side, they make the payoff matrix
    a set of small dense blocks, which the fused engine multiplies a vector at a time.
    """
    labels = np.arange(count + 1)
    for _ in range(2):
        least = np.full(opposing.max() + 1, count)
        np.minimum.at(least, opposing, labels[infosets])
        np.minimum.at(labels, infosets, least[opposing])
    return labels[:count]


def _discover(tree: Tree, player: int) -> Found:
    """Find a player's infosets.

    An infoset is a pair of a move and a parent sequence. Its nodes may lie at any depth of the
    tree, so the pairs are found one move of this player at a time.
    """
    mine = np.append(tree.player == player, False)[tree.move]
    entry = np.zeros(len(tree.move), np.int64)  # the node just after the player's last move
    depth = np.zeros(len(tree.move), np.int64)  # the number of the player's moves before a node
    for nodes in tree.generations[1:]:
        above = tree.parent[nodes]
        entry[nodes] = np.where(mine[above], nodes, entry[above])
        depth[nodes] = depth[above] + mine[above]

    deciding = np.flatnonzero(mine)
    deciding = deciding[np.argsort(depth[deciding], kind="stable")]
    sequence = np.zeros(len(tree.move), np.int64)  # set at entries
    found, size = [np.zeros((3, 0), np.int64)], 1
    for level, nodes in enumerate(np.split(deciding, np.bincount(depth[deciding]).cumsum())[:-1]):
        pairs = np.unique(tree.move[nodes] * size + sequence[entry[nodes]], return_inverse=True)
        (moves, parents), infosets = np.divmod(pairs[0], size), pairs[1]
        actions = tree.num_actions[moves]
        firsts = size + actions.cumsum() - actions
        children = spans(tree.first_child[nodes], actions[infosets])
        sequence[children] = spans(firsts[infosets], actions[infosets])
        found.append(np.stack([moves, parents, np.full_like(moves, level)]))
        size += actions.sum()
    moves, parents, depths = np.concatenate(found, axis=1)
    return Found(moves, parents, depths, sequence[entry])


def _blocks(depths: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Blocks for infosets that are sorted by depth and action count."""
    starts = np.flatnonzero(np.diff(depths, prepend=-1) | np.diff(actions, prepend=-1))
    counts = np.diff(starts, append=len(depths))
    return np.stack([depths[starts], actions[starts], counts], axis=1)


def _refuse_absent_mindedness(
    tree: Tree, moves: np.ndarray, parents: np.ndarray, firsts: np.ndarray
) -> None:
    """One infoset twice on a path makes payoffs nonlinear in its strategy: no sequence form."""
    below: dict[int, list[int]] = {}
    for infoset, above in enumerate((np.searchsorted(firsts, parents, side="right") - 1).tolist()):
        below.setdefault(above, []).append(infoset)
    on_path: set[int] = set()
    stack = [(infoset, True) for infoset in below[-1]]
    while stack:
        infoset, entering = stack.pop()
        move = moves[infoset]
        if not entering:
            on_path.remove(move)
        elif move in on_path:
            raise InputError(
                f"The infoset {tree.move_names[move]!r} lies twice on one path (an absent-minded "
                "player), which has no sequence form. Give each visit an infoset of its own."
            )
        else:
            on_path.add(move)
            stack += [(infoset, False), *((child, True) for child in below.get(infoset, ()))]
