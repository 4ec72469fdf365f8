"""The names of infosets and actions, and finding them by name.

Where players share a name, an infoset's key is (player, name).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchcfr._util.inputs import as_name
from torchcfr.core.tree import Tree, spans
from torchcfr.errors import InputError, unknown

if TYPE_CHECKING:
    from torchcfr.core.game import Game

MOST_KEYS = 2_000_000  # infosets that iterating over a policy may give
PIECE = 4096  # infosets that are named at a time, for a reader who may stop early

Found = tuple[int, list[int]]  # a player, and an infoset's numbers: several if it is tied


class Labels(ABC):
    """The names of one player's infosets and of their actions.

    Infosets are numbered as in the treeplex. Only tied infosets share a name.
    """

    listed = False  # whether the names are stored, so that it is quick to go through them all
    recalls_more = False  # whether the names tell apart states that OpenSpiel's strings do not
    tells_player = False  # whether no other player can have an infoset of the same name

    @abstractmethod
    def name(self, infoset: int) -> str:
        """The name of the infoset of this number."""

    @abstractmethod
    def actions(self, infoset: int) -> list[str]:
        """The names of the infoset's actions, in the order of their sequences."""

    @abstractmethod
    def find(self, name: str) -> list[int]:
        """The infosets with this name: none, one, or several tied ones."""

    def spellings(self, infoset: int) -> list[str]:
        """The infoset's name, and any others by which `find` finds it."""
        return [self.name(infoset)]

    def name_at(self, state: Any, name: str) -> str:
        """The name of the infoset at an OpenSpiel `state`, which OpenSpiel calls `name`."""
        return name

    def openspiel_name(self, infoset: int) -> str:
        """OpenSpiel's name for the infoset. With `recalls_more`, several infosets may share it."""
        return self.name(infoset)

    def action_ids(self, infoset: int) -> list[int]:
        """The numbers that the game's source gives the infoset's actions."""
        return list(range(len(self.actions(infoset))))

    def action_id_rows(self, infosets: slice) -> np.ndarray:
        """[n, k] the `action_ids` of consecutive infosets of one block of the treeplex."""
        return np.array([*map(self.action_ids, range(infosets.start, infosets.stop))])

    def name_rows(self, infosets: slice) -> tuple[np.ndarray, np.ndarray]:
        """The names [n] of consecutive infosets of one block, and their actions' names [n, k]."""
        numbers = range(infosets.start, infosets.stop)
        return texts(map(self.name, numbers)), np.array([*map(self.actions, numbers)], object)

    def matches(self, other: "Labels", count: int) -> bool:
        """Whether `other` gives the same names to the `count` infosets and their actions."""
        return self is other or all(
            self.name(j) == other.name(j) and self.actions(j) == other.actions(j)
            for j in range(count)
        )


@dataclass(frozen=True, eq=False)
class ListedLabels(Labels):
    """Names that are given as lists: one for each infoset, and one list for each one's actions."""

    listed = True

    names: Sequence[str]  # [J]
    action_names: Sequence[Sequence[str]]  # [J]

    def name(self, infoset: int) -> str:
        return self.names[infoset]

    def actions(self, infoset: int) -> list[str]:
        return list(self.action_names[infoset])

    def find(self, name: str) -> list[int]:
        return self._index.get(name, [])

    @cached_property
    def _index(self) -> dict[str, list[int]]:
        return _by_name(self.names)


class TreeLabels(Labels):
    """The names that an enumerated tree has."""

    listed = True

    def __init__(self, tree: Tree, moves: np.ndarray) -> None:
        self.tree, self.moves = tree, moves  # [J] the tree's move at each infoset

    def name(self, infoset: int) -> str:
        return self.tree.move_names[self.moves[infoset]]

    def actions(self, infoset: int) -> list[str]:
        return list(self.tree.action_names[self.tree.edges(self.moves[infoset])])

    def action_ids(self, infoset: int) -> list[int]:
        return self.tree.action_id[self.tree.edges(self.moves[infoset])].tolist()

    def action_id_rows(self, infosets: slice) -> np.ndarray:
        return self.tree.action_id[self._edges(infosets)]

    def name_rows(self, infosets: slice) -> tuple[np.ndarray, np.ndarray]:
        return self._names[infosets], self._action_names[self._edges(infosets)]

    def find(self, name: str) -> list[int]:
        return self._index.get(name, [])

    def matches(self, other: Labels, count: int) -> bool:
        if self is other or not isinstance(other, TreeLabels):
            return super().matches(other, count)
        return all(map(np.array_equal, self._columns(), other._columns()))

    def _columns(self) -> tuple[np.ndarray, ...]:
        """All that `matches` compares: infosets' names, action counts, and actions' names."""
        counts = self.tree.num_actions[self.moves]
        edges = spans(self.tree.first_edge[self.moves], counts)
        return self._names, counts, self._action_names[edges]

    def _edges(self, infosets: slice) -> np.ndarray:
        tree, moves = self.tree, self.moves[infosets]
        return tree.first_edge[moves, None] + np.arange(tree.num_actions[moves[0]])

    @cached_property
    def _names(self) -> np.ndarray:
        return texts(self.tree.move_names)[self.moves]

    @cached_property
    def _index(self) -> dict[str, list[int]]:
        return _by_name(self._names)

    @cached_property
    def _action_names(self) -> np.ndarray:
        return texts(self.tree.action_names)


def _by_name(names: Iterable[str]) -> dict[str, list[int]]:
    """Each name -> the infosets that have it."""
    index: dict[str, list[int]] = {}
    for infoset, name in enumerate(names):
        index.setdefault(name, []).append(infoset)
    return index


def texts(strings: Iterable[Any]) -> np.ndarray:
    """The strings as an array of objects, which NumPy can index, compare and concatenate."""
    return np.fromiter(strings, object)


def named_pieces(
    game: "Game", player: int, tied: bool = False
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """A few thousand infosets at a time: names [n], actions' names [n, k] and sequences [n, k].

    tied: whether each of a set of tied infosets comes, and not only the first.
    """
    own = game.treeplexes[player]
    for _, count, width, sequence, first in np.c_[own.blocks, own.block_starts].tolist():
        for start in range(0, width, PIECE):
            stop = min(start + PIECE, width)
            names, actions = game.labels[player].name_rows(slice(first + start, first + stop))
            sequences = sequence + np.arange(start, stop)[:, None] + width * np.arange(count)
            kept = ... if tied or own.ties is None else own.ties[sequences[:, 0]] == sequences[:, 0]
            yield names[kept], actions[kept], sequences[kept]


def all_names(game: "Game", player: int) -> list[str]:
    """[J] the name of each of the player's infosets."""
    return [name for names, _, _ in named_pieces(game, player, tied=True) for name in names]


class Listing(NamedTuple):
    """A player's D infosets and S sequences by name. Of tied infosets, only the first is listed."""

    infosets: np.ndarray  # [D] their numbers
    names: np.ndarray  # [D]
    counts: np.ndarray  # [D] how many actions each has
    firsts: np.ndarray  # [D] the sequence of each one's first action
    strides: np.ndarray  # [D] the step from one action's sequence to the next's
    actions: np.ndarray  # [S] the name of each sequence's last action

    @classmethod
    def of(cls, game: "Game", player: int) -> "Listing":
        own = game.treeplexes[player]
        blocks = map(slice, own.infoset_starts.tolist(), own.widths.cumsum().tolist())
        rows = [*map(game.labels[player].name_rows, blocks)]
        names = np.concatenate([texts([]), *(names for names, _ in rows)])
        actions = np.concatenate([texts([""]), *(actions.T.ravel() for _, actions in rows)])
        counts, strides = own.action_counts.repeat(own.widths), own.widths.repeat(own.widths)
        whole = cls(np.arange(len(names)), names, counts, own.first_sequences, strides, actions)
        return whole if own.ties is None else whole.pick(own.ties[whole.firsts] == whole.firsts)

    def pick(self, index: Any) -> "Listing":
        """The listing of the infosets at `index`."""
        return Listing._make([*(column[index] for column in self[:-1]), self.actions])

    def sequences(self) -> np.ndarray:
        """The sequences of the first infoset, then those of the second, and so on."""
        steps = spans(np.zeros_like(self.counts), self.counts)
        return self.firsts.repeat(self.counts) + steps * self.strides.repeat(self.counts)

    def rows(self, values: np.ndarray) -> Iterator[dict[str, Any]]:
        """For each infoset, {action: its entry of `values` [S]}."""
        sequences = self.sequences()
        return as_rows(self.actions[sequences], values[sequences], self.counts.tolist())


def as_rows(
    actions: np.ndarray, values: np.ndarray, counts: Iterable[int]
) -> Iterator[dict[str, Any]]:
    """{action: value} for each infoset, from `actions` [n] and `values` [n, ...] in that order."""
    pairs = zip(actions.tolist(), values.tolist(), strict=True)
    return (dict(islice(pairs, count)) for count in counts)


class Key(NamedTuple):
    """A policy's key for an infoset whose name several players use."""

    player: int
    infoset: str


class UnknownInfosetError(InputError, KeyError):
    __str__ = InputError.__str__  # a KeyError's would put the message in quotes


def find_all(game: "Game", key: Any, player: int | None = None) -> list[Found]:
    """The players who have an infoset `key`, which is a name or a pair (player, name).

    A Python game may name an infoset by a pair, so a pair is first tried as a name.
    """
    players = game.players if player is None else [game.check_player(player)]
    name = as_name(key)
    found = [(p, infosets) for p in players if (infosets := game.labels[p].find(name))]
    if not found and isinstance(key, tuple) and len(key) == 2 and key[0] in players:
        infosets = game.labels[owner := int(key[0])].find(as_name(key[1]))
        return [(owner, infosets)] if infosets else []
    return found


def find_one(game: "Game", key: Any, player: int | None = None) -> Found:
    """As `find_all`, but anything other than one player's infoset is an error."""
    found, name = find_all(game, key, player), as_name(key)
    if len(found) > 1:
        who = "Both" if len(game.players) == 2 else "Several"
        raise InputError(
            f"{who} players have an infoset {name!r}. Say which player you mean, with player= or "
            f"as ({found[0][0]}, {name!r})."
        )
    if not found and (others := find_all(game, key)):
        raise UnknownInfosetError(
            f"The infoset {name!r} is player {others[0][0]}'s, not player {player}'s. Leave out "
            "player=, or that infoset."
        )
    if not found:
        players = game.players if player is None else [int(player)]
        counts = {p: game.treeplexes[p].num_infosets for p in players}
        names = (game.labels[p].name(j) for p in players for j in range(min(counts[p], 1000)))
        some = [*map(repr, dict.fromkeys(names))]
        total = sum(counts.values()) if max(counts.values()) > 1000 else len(some)
        error = unknown("infoset", name, some, most=5, total=total)
        raise UnknownInfosetError(*error.args)
    return found[0]


def own_rows(table: Mapping[Any, Any], player: int) -> dict[str, Any]:
    """`table` with names as keys, where this player's keys (player, name) count as their names."""
    if type(table) is dict and {*map(type, table)} == {str}:
        return table
    pairs = (key for key in table if isinstance(key, tuple) and len(key) == 2 and key[0] == player)
    rows = {as_name(key[1]): table[key] for key in pairs}
    return rows | {as_name(key): row for key, row in table.items()}


def by_action_name(row: Any, labels: Labels, infoset: int) -> Any:
    """OpenSpiel's row [(action's number, probability), ...] by name. Other rows are kept."""
    if not (isinstance(row, list | tuple) and row and all(map(_is_numbered, row))):
        return row
    names = dict(zip(labels.action_ids(infoset), labels.actions(infoset), strict=True))
    # OpenSpiel lists illegal actions too, with a probability of 0.
    return {names.get(k, f"number {k}"): share for k, share in row if share or k in names}


def _is_numbered(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], Integral)


def all_keys(game: "Game", remedy: str) -> Iterator[str | Key]:
    """Each infoset's key, player by player. Too many are refused at once, with the `remedy`."""
    if game.num_infosets > MOST_KEYS:
        raise InputError(
            f"{game.name} has {game.num_infosets:,} infosets, too many to list. {remedy}"
        )

    def keys(player: int) -> Iterator[str | Key]:
        others = [own for p, own in enumerate(game.labels) if p != player and not own.tells_player]
        for names, _, _ in named_pieces(game, player):
            shared = {name for own in others for name in filter(own.find, names)}
            yield from (Key(player, name) if name in shared else name for name in names)

    return chain.from_iterable(map(keys, game.players))
