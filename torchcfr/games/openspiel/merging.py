"""Joining the parts of a walk into one tree, as they come."""

import json
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np

from torchcfr._util.spiel_walk import Part, uneven_infoset
from torchcfr.core.tree import CHANCE, Tree, distinct, index_type, spans

TOLERANCE = 1e-6  # of sums of probabilities and of payoffs; some games compute in float32


class Texts(Sequence[str]):
    """Names as numbers into a vocabulary, which is read on first use: solving needs no names."""

    def __init__(self, vocabulary: Callable[[], Sequence[str]], words: np.ndarray) -> None:
        self._find_vocabulary, self._words = vocabulary, words

    @staticmethod
    def encode(texts: Sequence[str]) -> list[np.ndarray]:
        if not isinstance(texts, Texts):
            texts = Texts(partial(list, texts), np.arange(len(texts)))
        return [np.frombuffer(json.dumps(texts._vocabulary).encode(), np.uint8), texts._words]

    @classmethod
    def decode(cls, vocabulary: np.ndarray, words: np.ndarray) -> "Texts":
        return cls(partial(_from_json, vocabulary), words)

    @cached_property
    def _vocabulary(self) -> Sequence[str]:
        return self._find_vocabulary()

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(map(self._vocabulary.__getitem__, self._words[index].tolist()))
        return self._vocabulary[self._words[index]]

    def __iter__(self) -> Iterator[str]:
        return map(self._vocabulary.__getitem__, self._words.tolist())

    def __len__(self) -> int:
        return len(self._words)


def _from_json(vocabulary: np.ndarray) -> list[str]:
    return json.loads(vocabulary.tobytes())


class Merger:
    """Takes the parts in the order of the walk, and numbers all as a walk in one piece would.

    zero_sum: whether the tree holds only the first player's utility.
    total: the sum that the payoffs must have, if it is to be checked.
    """

    def __init__(self, name: str, players: int, zero_sum: bool, total: float | None) -> None:
        self._name, self._players, self._total = name, players, total
        self._first_only, self._kept = zero_sum, 1 if zero_sum else players
        # Typed arrays grow in place, and become the tree's without a copy.
        self._move, self._first_child = array("i", [-1]), array("i", [0])
        self._utility = array("d", [0] * self._kept)
        self._player, self._first_edge = array("q"), array("q", [0])
        self._action_id, self._probability, self._edge_name = array("q"), array("d"), array("i")
        self._names: list[str] = []
        self._name_numbers: dict[str, int] = defaultdict(count().__next__)  # of the actions
        self._infosets: list[dict[str, int]] = [{} for _ in range(players)]
        self._pending = [0]  # the nodes still to be walked; the last is next
        # The first terminal whose payoffs do not sum to `total`, and those payoffs.
        self.wrong_sum: tuple[int, list[float]] | None = None

    @property
    def num_nodes(self) -> int:
        return len(self._move)

    def add(self, part: Part) -> None:
        start, roots = self.num_nodes, self._pending[-part.roots :]
        numbers = np.concatenate([roots, np.arange(start, start + part.size)])
        self._pending[-part.roots :] = numbers[part.left].tolist()
        nodes, moves = _view(part.expansions).reshape(-1, 2).T
        moves = self._add_moves(part)[moves]
        counts = self._counts(moves)
        _append(self._move, np.full(part.size, -1))
        _append(self._first_child, np.zeros(part.size))
        _append(self._utility, np.zeros(part.size * self._kept))
        _view(self._move)[numbers[nodes]] = moves
        _view(self._first_child)[numbers[nodes]] = start + counts.cumsum() - counts
        ends = np.arange(len(numbers)) >= part.roots
        ends[nodes] = ends[part.left] = False
        self.pay(numbers[ends], _view(part.returns).reshape(-1, self._players))

    def pay(self, terminals: np.ndarray, returns: np.ndarray) -> None:
        """Set the payoffs [T, players] of `terminals`."""
        _view(self._utility).reshape(-1, self._kept)[terminals] = returns[:, : self._kept]
        if self._total is not None and self.wrong_sum is None:
            with np.errstate(invalid="ignore"):  # the game refuses what is not finite
                off = abs(returns.sum(1) - self._total) > TOLERANCE * abs(returns).max(1)
            if off.any():
                self.wrong_sum = int(terminals[off.argmax()]), returns[off.argmax()].tolist()

    def build(self) -> Tree:
        self._infosets.clear()
        index, utility = index_type(self.num_nodes), _view(self._utility)
        return Tree(
            move=_view(self._move).astype(index, copy=False),
            first_child=_view(self._first_child).astype(index, copy=False),
            utility=utility if self._first_only else utility.reshape(-1, self._kept),
            player=_view(self._player),
            first_edge=_view(self._first_edge),
            action_id=_view(self._action_id),
            probability=_view(self._probability),
            move_names=self._names,
            action_names=Texts(partial(list, list(self._name_numbers)), _view(self._edge_name)),
        )

    def _add_moves(self, part: Part) -> np.ndarray:
        """The tree's number for each of the part's moves. Those that are new are added."""
        names, known, numbers = self._names, len(self._names), []
        for player, name, _ in part.moves:
            number = len(names)
            if player != CHANCE:
                number = self._infosets[player].setdefault(name, number)
            if number == len(names):
                names.append(name)
            numbers.append(number)
        moves, choices = np.array(numbers), np.array([move[2] for move in part.moves])
        sizes = np.array([len(actions) for actions, _, _ in part.choices])
        starts, counts = (sizes.cumsum() - sizes)[choices], sizes[choices]
        ids = np.array([action for actions, _, _ in part.choices for action in actions])
        words = [self._name_numbers[name] for _, own, _ in part.choices for name in distinct(own)]
        shares = [p for actions, _, own in part.choices for p in own or [1.0] * len(actions)]

        new = moves >= known
        edges = spans(starts[new], counts[new])
        _append(self._player, np.array([move[0] for move in part.moves])[new])
        _append(self._first_edge, self._first_edge[-1] + counts[new].cumsum())
        _append(self._action_id, ids[edges])
        _append(self._probability, np.array(shares, float)[edges])
        _append(self._edge_name, np.array(words)[edges])

        uneven = moves[self._counts(moves) != counts]
        if not len(uneven):
            kept = _view(self._action_id)[spans(_view(self._first_edge)[moves], counts)]
            uneven = moves.repeat(counts)[kept != ids[spans(starts, counts)]]
        if len(uneven):
            raise uneven_infoset(self._name, names[uneven[0]])
        return moves

    def _counts(self, moves: np.ndarray) -> np.ndarray:
        first_edge = _view(self._first_edge)
        return first_edge[moves + 1] - first_edge[moves]


def _view(values: "array[Any]") -> np.ndarray:
    """`values` cannot grow while this exists."""
    return np.frombuffer(values, values.typecode)


def _append(values: "array[Any]", more: np.ndarray) -> None:
    values.frombytes(more.astype(values.typecode).tobytes())
