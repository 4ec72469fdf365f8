"""From a game tree to its sequence form: the treeplexes, and the entries of the payoff.

The tree may fill the memory, so this makes few temporaries.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from torchcfr.core.sequences import blocks_of
from torchcfr.core.tree import Tree, pieces, spans
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError

Layout = tuple[list[Treeplex], np.ndarray, list[np.ndarray]]  # see `lay_out`


class UnsortedInfosets(NamedTuple):
    """A player's infosets before they are sorted into blocks, with consecutive actions."""

    moves: np.ndarray  # [J]
    parents: np.ndarray  # [J] sequences
    depths: np.ndarray  # [J]


def lay_out(tree: Tree) -> Layout:
    """Each player's treeplex, last sequence at each node [players, N] and infosets' moves [J].

    An infoset that its player reaches by several sequences (imperfect recall) becomes one infoset
    for each, and those are tied: they share their regrets, and so their strategy.
    """
    node_sequences = np.zeros((tree.num_players, len(tree.move)), tree.move.dtype)
    found = [_find_infosets(tree, player, own) for player, own in enumerate(node_sequences)]
    sides = [
        _arrange(tree, found.pop(0), own, node_sequences[player - 1])
        for player, own in enumerate(node_sequences)
    ]
    return [treeplex for treeplex, _ in sides], node_sequences, [moves for _, moves in sides]


def _arrange(
    tree: Tree, found: UnsortedInfosets, mine: np.ndarray, theirs: np.ndarray
) -> tuple[Treeplex, np.ndarray]:
    """A player's treeplex and each infoset's move [J]. The sequences `mine` [N] are renumbered."""
    moves, parents, depths = found
    actions = tree.num_actions[moves]
    firsts = 1 + actions.cumsum() - actions
    order = np.lexsort((_opponent_groups(tree, actions, mine, theirs), actions, depths))
    blocks = blocks_of(depths[order], actions[order])

    renumber, done, start = np.zeros(1 + actions.sum(), np.int64), 0, 1
    for _, count, width in blocks.tolist():
        old = firsts[order[done : done + width]] + np.arange(count)[:, None]
        renumber[old.ravel()] = np.arange(start, start + count * width)
        done, start = done + width, start + count * width
    for piece in pieces(mine):
        piece[:] = renumber[piece]

    ties = None
    if len(moves) and np.bincount(moves).max() > 1:
        _, leaders, groups = np.unique(moves, return_index=True, return_inverse=True)
        if (depths != depths[leaders[groups]]).any():
            _refuse_absent_mindedness(tree, moves, parents, firsts)
        ties = np.zeros_like(renumber)
        ties[renumber[1:]] = renumber[spans(firsts[leaders[groups]], actions)]
    return Treeplex(blocks, partial(np.asarray, renumber[parents[order]]), ties), moves[order]


def _opponent_groups(
    tree: Tree, actions: np.ndarray, mine: np.ndarray, theirs: np.ndarray
) -> np.ndarray:
    """[J] a number that infosets tend to share if they end against the same opposing sequences.

    In a card game those are the hands at one public node. Side by side, they make the payoff matrix
    a set of small dense blocks, which the fused engine multiplies a vector at a time.
    """
    count = len(actions)
    owners = np.append(count, np.arange(count).repeat(actions)).astype(mine.dtype)
    ends = [
        (owners[own[move < 0]], other[move < 0])
        for move, own, other in zip(*map(pieces, (tree.move, mine, theirs)), strict=True)
    ]
    labels = np.arange(count + 1)
    for _ in range(2):
        least = np.full(theirs.max() + 1, count)
        for infosets, opposing in ends:
            np.minimum.at(least, opposing, labels[infosets])
        for infosets, opposing in ends:
            np.minimum.at(labels, infosets, least[opposing])
    return labels[:count]


def _find_infosets(tree: Tree, player: int, sequence: np.ndarray) -> UnsortedInfosets:
    """Find a player's infosets, and put the player's last sequence at each node in `sequence` [N].

    An infoset is a pair of a move and a parent sequence. Its nodes may lie at any depth of the
    tree, so the pairs are found one move of this player at a time.
    """
    others, mine = tree.player != player, np.append(tree.player == player, False)

    def deciding(nodes: np.ndarray) -> np.ndarray:
        return nodes[mine[tree.move[nodes]]].astype(sequence.dtype)

    def pair(nodes: np.ndarray) -> np.ndarray:
        return tree.move[nodes].astype(np.int64) * size + sequence[nodes]

    entries = [np.zeros(1, np.int64)]  # the inner nodes just after the player's last move
    found, size = [np.zeros((3, 0), np.int64)], 1
    while entries:
        reached = list(map(deciding, entries))
        for parents, counts, children in tree.descend(entries, others):
            sequence[children] = sequence[parents].repeat(counts)
            reached.append(deciding(children))
        if not len(nodes := np.concatenate(reached)):
            break
        reached, entries = [], []
        pairs = _unique(np.concatenate([_unique(pair(piece)) for piece in pieces(nodes)]))
        actions = tree.num_actions[pairs // size]
        firsts = size + actions.cumsum() - actions
        for parents, counts, children in tree.families(nodes):
            sequence[children] = spans(firsts[np.searchsorted(pairs, pair(parents))], counts)
            entries.append(children[tree.move[children] >= 0].astype(sequence.dtype))
        found.append(np.stack([*np.divmod(pairs, size), np.full_like(pairs, len(found) - 1)]))
        size += int(actions.sum())
    return UnsortedInfosets(*np.concatenate(found, axis=1))


def _unique(values: np.ndarray) -> np.ndarray:
    """As `np.unique`, which from NumPy 2.3 builds a hash table many times as large."""
    values.sort()
    return values[np.append(True, values[1:] != values[:-1])]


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
