"""One player's infosets in a phantom game, and OpenSpiel's names for them.

An infoset is a list of tries, each with its result. What can follow it depends only on its *view*,
the stones that the player placed and found, and not on their order. A view is a number with one
digit in base 3 for each cell. An infoset at depth d has an action for each of the untried cells, in
their order.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from torchcfr.core.labels import Labels
from torchcfr.core.treeplex import Treeplex
from torchcfr.games.phantom.board import FOUND, OWN, SIZES, STONES, UNTRIED, Board
from torchcfr.games.phantom.codes import PLAYER_AT, after

PIECE = 1 << 16  # infosets whose temporaries stay in the cache
Try = tuple[int, bool]  # a cell, and whether the opponent had it


@dataclass(frozen=True, eq=False)
class Infosets:
    board: Board
    player: int
    cut: int  # see `find_infosets`
    treeplex: Treeplex
    views: np.ndarray  # [J]
    # [sequences, 2] the infoset after a try that places a stone and one that fails, or -1. The last
    # row stands for all the deepest sequences.
    children: np.ndarray

    def step(
        self, infosets: np.ndarray, tried: np.ndarray, cells: np.ndarray | int, fails: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sequences that try `cells` at `infosets`, and the infosets after them."""
        offsets, widths = self._levels
        depths, actions = SIZES[tried], SIZES[~tried & (1 << cells) - 1]
        sequences = offsets[depths] + actions * widths[depths] + infosets
        return sequences, self.children[np.minimum(sequences, len(self.children) - 1), int(fails)]

    def path(self, infoset: int) -> list[tuple[int, bool]]:
        """The cells that the player tried on the way to one infoset, and whether each failed."""
        known, (cells,) = self.digits[self.views[infoset]], self.tries(np.array([infoset]))
        return [(cell, bool(known[cell] == FOUND)) for cell in cells.tolist() if cell >= 0]

    def tries(self, infosets: np.ndarray) -> np.ndarray:
        """[n, cells] the cells that the player tried on the way to `infosets`, and then -1."""
        offsets, widths = self._levels
        firsts, parents = self.treeplex.block_starts[:, 1], self.treeplex.find_parents()
        depths = np.searchsorted(firsts, infosets, side="right") - 1
        tries, infosets = np.full((len(infosets), self.board.cells), -1), infosets.astype(np.int64)
        for depth in reversed(range(depths.max(initial=0))):
            rows = np.flatnonzero(depths > depth)
            place = parents[infosets[rows]] - offsets[depth] - firsts[depth]
            actions, infosets[rows] = place // widths[depth], firsts[depth] + place % widths[depth]
            tries[rows, depth] = self.untried[self.views[infosets[rows]], actions]
        return tries

    @cached_property
    def codes(self) -> np.ndarray:
        """[J] what the player knows at each infoset, as in `codes.py`."""
        offsets, widths = self._levels
        firsts, parents = self.treeplex.infoset_starts, self.treeplex.find_parents()
        codes = np.full(len(self.views), self.player << PLAYER_AT)
        for depth, (start, width) in enumerate(zip(firsts[1:], widths[1:], strict=True)):
            for first in range(start, start + width, PIECE):
                piece = slice(first, min(first + PIECE, start + width))
                place = parents[piece] - offsets[depth] - firsts[depth]
                actions, above = np.divmod(place, widths[depth])
                cells = self.untried[self.views[above := above + firsts[depth]], actions]
                placed = self.digits[self.views[piece], cells] == OWN
                codes[piece] = after(codes[above], cells, placed)
        return codes

    @property
    def digits(self) -> np.ndarray:
        return self.board.views

    @cached_property
    def untried(self) -> np.ndarray:
        return _untried(self.digits)

    @cached_property
    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        """[depths] from an infoset to its first sequence, and from one action to the next."""
        sequences, infosets = self.treeplex.block_starts.T
        return sequences - infosets, self.treeplex.widths


def find_infosets(board: Board, player: int, cut: int) -> Infosets:
    """A player's infosets, in the order that the products need.

    Those that the first `cut` turns of the game lead to stand side by side if they have one view.
    So do the infosets and sequences that any further tries lead to from them.
    """
    digits = board.views
    following = _following(board, player, digits)
    inherits = _turns(board, digits) >= (cut + 1 - player) // 2
    views, parents = [np.zeros(1, np.int16)], [np.zeros(1, np.int32)]
    children = [np.array([[0, -1]], np.int32)]
    groups, sequence, infoset = views[0], 1, 1  # an infoset's group is its view at the cut
    for actions in range(board.cells, 1, -1):
        width, below = len(groups), following[:actions, :, views[-1]]
        if not len(places := np.flatnonzero(below >= 0)):
            break
        branches, above = np.divmod(places, width)
        found = below.ravel()[places]
        groups = np.where(inherits[views[-1]][above], groups[above], found)
        order = np.argsort(groups, kind="stable")
        groups, branches, above = groups[order], branches[order], above[order]
        local = (branches >> 1) * width + above
        views.append(found[order])
        parents.append((sequence + local).astype(np.int32))
        children.append(level := np.full((actions * width, 2), -1, np.int32))
        level[local, branches & 1] = np.arange(infoset, infoset + len(local))
        sequence, infoset = sequence + len(level), infoset + len(local)
    blocks = np.array([(d, board.cells - d, len(level)) for d, level in enumerate(views)])
    treeplex = Treeplex(blocks, partial(np.asarray, np.concatenate(parents)))
    table = np.concatenate([*children, [[-1, -1]]], dtype=np.int32)
    return Infosets(board, player, cut, treeplex, np.concatenate(views), table)


def _untried(digits: np.ndarray) -> np.ndarray:
    """[views, cells] the cell of each action, and then the others."""
    return np.argsort(digits != UNTRIED, axis=1, kind="stable")


def _turns(board: Board, digits: np.ndarray) -> np.ndarray:
    """[views] the turns that the player has finished."""
    return (digits != UNTRIED if board.abrupt else digits == OWN).sum(1)


def _following(board: Board, player: int, digits: np.ndarray) -> np.ndarray:
    """[actions, 2, views] the view after a try that places or fails; -1 if no move can follow."""
    powers = 3 ** np.arange(board.cells)
    steps = powers[_untried(digits)].T[:, None, :] * np.array([OWN, FOUND])[:, None]
    views = (np.arange(len(digits)) + steps) % len(digits)  # only actions that do not exist wrap
    return np.where(_can_move(board, player, digits)[views], views, -1).astype(np.int16)


def _can_move(board: Board, player: int, digits: np.ndarray) -> np.ndarray:
    """[views] whether some unfinished board lets the player move with this view."""
    own, found = ((digits == kind) @ (1 << np.arange(board.cells)) for kind in (OWN, FOUND))
    turns = _turns(board, digits) + player  # the opponent's
    # The opponent has placed at each turn, or in the abrupt rules failed at the player's stones.
    stones = np.maximum(turns - SIZES[own] * board.abrupt, SIZES[found])
    # Read as a board, a view has all the opponent's stones found. Hide them, one at a time.
    is_open = ~board.is_over(np.stack([found, own] if player else [own, found]))
    fits = is_open[:, None] & (SIZES[found][:, None] == np.arange(board.cells + 1))
    for cell in range(board.cells):
        seen = np.flatnonzero(digits[:, cell] == FOUND)
        fits[seen - FOUND * 3**cell] |= fits[seen]
    # With a stone fewer a board is still unfinished, so the least number of stones decides.
    possible = fits[np.arange(len(digits)), np.minimum(stones, board.cells)]
    # In the abrupt rules the opponent has had a turn since the player's last try.
    return possible & (SIZES[found] <= turns - board.abrupt)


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
