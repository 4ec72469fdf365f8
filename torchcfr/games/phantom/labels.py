"""OpenSpiel's names, tensors and states of a phantom game's infosets, made on demand."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from torchcfr.core.labels import Labels
from torchcfr.games.phantom.board import STONES, UNTRIED
from torchcfr.games.phantom.infosets import Infosets

Try = tuple[int, bool]  # a cell, and whether the opponent had it


@dataclass(frozen=True, eq=False)
class PhantomLabels(Labels):
    infosets: Infosets

    def name(self, infoset: int) -> str:
        return next(self._names(self.infosets.path(infoset)))

    def spellings(self, infoset: int) -> list[str]:
        return list(self._names(self.infosets.path(infoset)))

    def actions(self, infoset: int) -> list[str]:
        board, player = self.infosets.board, self.infosets.player
        return [board.action_name(player, cell) for cell in self.action_ids(infoset)]

    def action_ids(self, infoset: int) -> list[int]:
        view = self.infosets.digits[self.infosets.views[infoset]].tolist()
        return [cell for cell, known in enumerate(view) if known == UNTRIED]

    def action_id_rows(self, infosets: slice) -> np.ndarray:
        views = self.infosets.views[infosets]
        return self.infosets.untried[:, : len(self.action_ids(infosets.start or 0))][views]

    def find(self, name: str) -> list[int]:
        board, player = self.infosets.board, self.infosets.player
        view, path = name.replace("\n", ""), []
        infoset, tried = np.zeros((2, 1), np.int64)
        for cell in map(int, re.findall(r",([0-9]) ", name)):
            if cell >= board.cells or tried[0] >> cell & 1:
                return []
            path.append((cell, fails := view[cell : cell + 1] != STONES[player]))
            infoset, tried = self.infosets.step(infoset, tried, cell, fails)[1], tried | 1 << cell
            if infoset[0] < 0:
                return []
        return infoset.tolist() if name in self._names(path) else []

    def matches(self, other: Labels, count: int) -> bool:
        if not isinstance(other, PhantomLabels):
            return super().matches(other, count)
        mine, theirs = ((i.board, i.player, i.cut) for i in (self.infosets, other.infosets))
        return mine == theirs

    def history(self, infoset: int) -> list[int]:
        """Both players' actions in one history of the infoset, the one that its name counts."""
        board, player = self.infosets.board, self.infosets.player
        path = self.infosets.path(infoset)
        own, found = ([cell for cell, fails in path if fails == kind] for kind in (False, True))
        # The opponent places what will be found, then what is never found, and then loses turns.
        unseen = player if board.abrupt else len(own) + player - len(found)
        hidden = next(
            cells
            for cells in combinations(self.action_ids(infoset), unseen)
            if not board.wins[1 - player, sum(1 << cell for cell in (*found, *cells))]
        )
        opposing = iter([*found, *hidden, *own])
        history = [next(opposing)] if player else []
        for cell, fails in path:
            history += [cell] if fails and not board.abrupt else [cell, next(opposing)]
        return history

    def _names(self, path: list[Try]) -> Iterator[str]:
        """Each of OpenSpiel's strings for the infoset."""
        board, player = self.infosets.board, self.infosets.player
        signs = ["."] * board.cells
        for cell, fails in path:
            signs[cell] = STONES[player ^ fails]
        view = re.sub(f"(.{{{board.columns}}})", "\\1\n", "".join(signs))
        tries = "".join(f"{player},{cell} " for cell, _ in path)
        failed = sum(fails for _, fails in path)
        return (view + line + tries for line in board.headers(player, len(path) - failed, failed))
