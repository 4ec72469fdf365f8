"""The names of one player's infosets and actions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchcfr.core.tree import Tree


class Labels(ABC):
    """Infosets are numbered in treeplex order. Only tied infosets share a name."""

    @abstractmethod
    def name(self, infoset: int) -> str: ...

    @abstractmethod
    def actions(self, infoset: int) -> list[str]:
        """The names of its actions, in the order of `Treeplex.sequences_of`."""

    @abstractmethod
    def find(self, name: str) -> list[int]:
        """The infosets with this name: none, one, or several tied ones."""

    def action_ids(self, infoset: int) -> list[int]:
        """The numbers that the game's source gives its actions."""
        return list(range(len(self.actions(infoset))))

    def matches(self, other: "Labels", count: int) -> bool:
        """Whether `other` gives the same names to the `count` infosets and their actions."""
        return self is other or all(
            self.name(j) == other.name(j) and self.actions(j) == other.actions(j)
            for j in range(count)
        )


@dataclass(frozen=True, eq=False)
class TreeLabels(Labels):
    tree: Tree
    moves: np.ndarray  # [J] the tree's move at each infoset

    def name(self, infoset: int) -> str:
        return self.tree.move_names[self.moves[infoset]]

    def actions(self, infoset: int) -> list[str]:
        return list(self.tree.action_names[self._edges(infoset)])

    def action_ids(self, infoset: int) -> list[int]:
        return self.tree.action_id[self._edges(infoset)].tolist()

    def find(self, name: str) -> list[int]:
        return self._index.get(name, [])

    def _edges(self, infoset: int) -> slice:
        move = self.moves[infoset]
        return slice(self.tree.first_edge[move], self.tree.first_edge[move + 1])

    @cached_property
    def _index(self) -> dict[str, list[int]]:
        index: dict[str, list[int]] = {}
        for infoset in range(len(self.moves)):
            index.setdefault(self.name(infoset), []).append(infoset)
        return index


@dataclass(frozen=True, eq=False)
class MatrixLabels(Labels):
    """A player with a single infoset."""

    infoset_name: str
    action_names: tuple[str, ...]

    def name(self, infoset: int) -> str:
        return self.infoset_name

    def actions(self, infoset: int) -> list[str]:
        return list(self.action_names)

    def find(self, name: str) -> list[int]:
        return [0] if name == self.infoset_name else []
