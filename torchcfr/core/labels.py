"""The names of one player's infosets and actions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchcfr.core.tree import Tree


class Labels(ABC):
    """Infosets are numbered in treeplex order. Only tied infosets share a name."""

    listed = False  # whether the names are stored, so that it is quick to go through them all

    @abstractmethod
    def name(self, infoset: int) -> str: ...

    @abstractmethod
    def actions(self, infoset: int) -> list[str]:
        """The names of its actions, in the order of `Treeplex.sequences_of`."""

    @abstractmethod
    def find(self, name: str) -> list[int]:
        """The infosets with this name: none, one, or several tied ones."""

    def spellings(self, infoset: int) -> list[str]:
        """Its name, and any others by which `find` finds it."""
        return [self.name(infoset)]

    def action_ids(self, infoset: int) -> list[int]:
        """The numbers that the game's source gives its actions."""
        return list(range(len(self.actions(infoset))))

    def action_id_rows(self, infosets: slice) -> np.ndarray:
        """[n, k] the `action_ids` of consecutive infosets of one block of the treeplex."""
        return np.array([*map(self.action_ids, range(infosets.start, infosets.stop))])

    def matches(self, other: "Labels", count: int) -> bool:
        """Whether `other` gives the same names to the `count` infosets and their actions."""
        return self is other or all(
            self.name(j) == other.name(j) and self.actions(j) == other.actions(j)
            for j in range(count)
        )


@dataclass(frozen=True, eq=False)
class ListedLabels(Labels):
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
        index: dict[str, list[int]] = {}
        for infoset, name in enumerate(self.names):
            index.setdefault(name, []).append(infoset)
        return index


class TreeLabels(Labels):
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
        tree, moves = self.tree, self.moves[infosets]
        return tree.action_id[tree.first_edge[moves, None] + np.arange(tree.num_actions[moves[0]])]

    def find(self, name: str) -> list[int]:
        return self._names.find(name)

    @cached_property
    def _names(self) -> ListedLabels:
        return ListedLabels(list(map(self.name, range(len(self.moves)))), ())
