"""A game tree as flat arrays: what every loader of an enumerated game produces.

Shapes: N nodes (histories), M moves, E edges. A *move* is a player's infoset or one distribution
of chance's, and an *edge* is one action of one move. Node 0 is the root. The children of a node are
consecutive and come after it. The arrays [N] of indices may be of `index_type`.
"""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

CHANCE = -1
NARROW_FROM = 4_000_000  # nodes; see `index_type`
PIECE = 2**18  # nodes at a time, where the temporaries of a whole tree would fill the memory


@dataclass(frozen=True, eq=False)
class Tree:
    move: np.ndarray  # [N] the move made at each node; -1 at terminals
    first_child: np.ndarray  # [N] 0 at terminals
    # At terminals, and 0 elsewhere: [N] the first player's in a zero-sum game, or [N, players]
    utility: np.ndarray
    player: np.ndarray  # [M] from 0, or CHANCE
    first_edge: np.ndarray  # [M + 1]
    action_id: np.ndarray  # [E] the number that the game's source gives the action
    probability: np.ndarray  # [E] of chance's edges; 1 on the players'
    move_names: Sequence[str]  # [M] no two infosets of one player share a name
    action_names: Sequence[str]  # [E] no two edges of one move share a name

    @property
    def num_players(self) -> int:
        return 2 if self.utility.ndim == 1 else self.utility.shape[1]

    @cached_property
    def num_actions(self) -> np.ndarray:
        """[M] how many edges each move has."""
        return np.diff(self.first_edge)

    @cached_property
    def terminals(self) -> np.ndarray:
        """The terminal nodes, in ascending order."""
        return np.flatnonzero(self.move < 0)

    @cached_property
    def terminal_numbers(self) -> np.ndarray:
        """[N] each terminal's place in `terminals`."""
        return (self.move < 0).cumsum(dtype=self.first_child.dtype) - 1

    @cached_property
    def utility_range(self) -> tuple[np.ndarray, np.ndarray]:
        """[1 or players] the least and the greatest at any terminal."""
        payoffs = self.utility[self.terminals].reshape(len(self.terminals), -1)
        return payoffs.min(0), payoffs.max(0)

    @cached_property
    def parent(self) -> np.ndarray:
        """[N] -1 at the root."""
        inner = np.flatnonzero(self.move >= 0)
        inner = inner[np.argsort(self.first_child[inner])]
        return np.concatenate([[-1], inner.repeat(self.num_actions[self.move[inner]])])

    @cached_property
    def edge(self) -> np.ndarray:
        """[N] the edge that leads to each node; -1 at the root."""
        above = self.parent[1:]
        branch = np.arange(1, len(self.move)) - self.first_child[above]
        return np.concatenate([[-1], self.first_edge[self.move[above]] + branch])

    @cached_property
    def generations(self) -> list[np.ndarray]:
        """The nodes at each depth, from the root's."""
        generations = [np.zeros(1, np.int64)]
        while len(inner := generations[-1][self.move[generations[-1]] >= 0]):
            generations.append(spans(self.first_child[inner], self.num_actions[self.move[inner]]))
        return generations

    def edges(self, move: int) -> slice:
        return slice(self.first_edge[move], self.first_edge[move + 1])

    def families(self, nodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """(parents, each one's number of children, those children) for inner `nodes`, in pieces."""
        for piece in pieces(nodes):
            counts = self.num_actions[self.move[piece]]
            step = max(1, PIECE * len(piece) // counts.sum())
            for start in range(0, len(piece), step):
                parents, sizes = piece[start : start + step], counts[start : start + step]
                yield parents, sizes, spans(self.first_child[parents], sizes)

    def descend(
        self, roots: Sequence[np.ndarray], through: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The `families` below the `roots`, parents first, at the moves in `through` [M]."""
        stack = list(roots)
        while stack:
            nodes = stack.pop()
            nodes = nodes[self.move[nodes] >= 0]
            for family in self.families(nodes[through[self.move[nodes]]]):
                yield family
                stack.append(family[2].astype(self.first_child.dtype))

    def chance_reach(self) -> np.ndarray:
        """[N] the probability that chance plays toward each node."""
        reach = np.ones(len(self.move))
        roots = [np.zeros(1, np.int64)] if (self.player == CHANCE).any() else []
        for nodes, counts, children in self.descend(roots, np.ones(len(self.player), bool)):
            shares = self.probability[spans(self.first_edge[self.move[nodes]], counts)]
            reach[children] = reach[nodes].repeat(counts) * shares
        return reach

    def some_nodes(self, moves: np.ndarray) -> np.ndarray:
        """One node at which each of `moves` is made."""
        nodes = np.zeros(len(self.player) + 1, np.int64)
        nodes[self.move] = np.arange(len(self.move))
        return nodes[moves]

    def ancestry(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[N] whether each node is among `nodes`, and [N] whether it is one or leads to one."""
        wanted, needed = np.zeros((2, len(self.move)), bool)
        wanted[nodes] = True
        while len(nodes := nodes[~needed[nodes]]):
            needed[nodes] = True
            nodes = self.parent[nodes[nodes > 0]]
        return wanted, needed

    def path(self, node: int) -> list[int]:
        """The edges that lead from the root to `node`."""
        edges = []
        while node > 0:
            edges.append(self.edge[node])
            node = self.parent[node]
        return edges[::-1]

    def history(self, node: int) -> tuple[str, ...]:
        """The names of the actions that lead to `node`."""
        return tuple(self.action_names[edge] for edge in self.path(node))


class TreeBuilder:
    """Grows a `Tree` from node 0, in any order that expands a node after its parent."""

    def __init__(self) -> None:
        # Typed arrays, since millions of Python objects are slow to convert and to free.
        self.utility = array("d", [0])  # [N] set it at terminals, to the first player's utility
        self._paying, self._payoffs = array("q"), array("d")  # of `pay`
        self.expansions = array("q")  # the node and the move of each, in order
        self._players, self._first_edge, self._action_ids = array("q"), array("q", [0]), array("q")
        self._chance_moves: list[tuple[int, Sequence[float]]] = []  # first edge, probabilities
        self._move_names: list[str] = []
        self._action_names: list[str] = []

    @property
    def num_nodes(self) -> int:
        return len(self.utility)

    def add_move(
        self,
        player: int,
        name: str,
        actions: Sequence[str],
        action_ids: Sequence[int] | None = None,
        probabilities: Sequence[float] | None = None,
    ) -> int:
        """Declare an infoset, or a move of `CHANCE` with `probabilities`; return its number."""
        if probabilities is not None:
            self._chance_moves.append((self._first_edge[-1], probabilities))
        self._players.append(player)
        self._move_names.append(name)
        self._action_names += distinct(actions)
        self._action_ids.fromlist(list(range(len(actions)) if action_ids is None else action_ids))
        self._first_edge.append(len(self._action_names))
        return len(self._players) - 1

    def expand(self, node: int, move: int) -> range:
        """Let `move` be made at `node`; return the children, one for each action."""
        first, count = self.num_nodes, self._first_edge[move + 1] - self._first_edge[move]
        self.utility.frombytes(bytes(8 * count))
        self.expansions.fromlist([node, move])
        return range(first, first + count)

    def pay(self, node: int, payoffs: Sequence[float]) -> None:
        """Set each player's payoff at a terminal. A tree uses either this or `utility`."""
        self._paying.append(node)
        self._payoffs.extend(payoffs)

    def build(self) -> Tree:
        utility = np.array(self.utility)
        if self._paying:
            utility = np.zeros((self.num_nodes, len(self._payoffs) // len(self._paying)))
            utility[self._paying] = np.reshape(self._payoffs, (len(self._paying), -1))
        nodes, moves = np.array(self.expansions).reshape(-1, 2).T
        counts = np.diff(self._first_edge)[moves]
        move, first_child = np.full(self.num_nodes, -1), np.zeros(self.num_nodes, np.int64)
        move[nodes], first_child[nodes] = moves, 1 + counts.cumsum() - counts
        probability = np.ones(len(self._action_names))
        for edge, shares in self._chance_moves:
            probability[edge : edge + len(shares)] = shares
        return Tree(
            move=move,
            first_child=first_child,
            utility=utility,
            player=np.array(self._players),
            first_edge=np.array(self._first_edge),
            action_id=np.array(self._action_ids),
            probability=probability,
            move_names=self._move_names,
            action_names=self._action_names,
        )


def constant_sum(payoffs: np.ndarray) -> float | None:
    """What two players' `payoffs` [..., players] add up to, if that is always the same."""
    if payoffs.shape[-1] != 2:
        return None
    sums, sizes = payoffs.sum(-1).ravel(), abs(payoffs).sum(-1).ravel()
    total = sums[least := sizes.argmin()]  # it has the least rounding
    same = abs(sums - total) <= 2 * np.finfo(float).eps * (sizes + sizes[least])
    return float(total) if same.all() else None


def distinct(names: Sequence[str]) -> Sequence[str]:
    """`names`, with " #2", " #3" and so on after those that repeat an earlier one."""
    taken = set(names)
    if len(taken) == len(names):
        return names
    counts: dict[str, int] = {}
    result = []
    for name in names:
        label = name
        while name in counts and label in taken:
            counts[name] += 1
            label = f"{name} #{counts[name]}"
        counts.setdefault(name, 1)
        taken.add(label)
        result.append(label)
    return result


def index_type(count: int) -> type:
    """The integer type for an array that has an index for each of `count` nodes.

    A large tree gets 32 bits, to save memory. Convert such indices before multiplying them.
    """
    return np.int32 if NARROW_FROM <= count < 2**31 else np.int64


def pieces(values: np.ndarray) -> Iterator[np.ndarray]:
    """`values` in slices of `PIECE`."""
    return (values[start : start + PIECE] for start in range(0, len(values), PIECE))


def ranks_within(groups: np.ndarray) -> np.ndarray:
    """[n] for each item, how many earlier items have the same number in `groups` [n]."""
    order, ranks, sizes = groups.argsort(kind="stable"), np.empty_like(groups), np.bincount(groups)
    ranks[order] = spans(np.zeros_like(sizes), sizes)
    return ranks


def spans(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges [start, start + length), one after another."""
    return np.arange(lengths.sum()) + (starts - lengths.cumsum() + lengths).repeat(lengths)
