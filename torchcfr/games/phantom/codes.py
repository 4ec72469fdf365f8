"""All that a player of a phantom game knows, as one number, and the rules on arrays of those.

From its lowest bit, a *code* has the cells tried, the own stones, each try as its cell + 1 in four
bits, and the player. Saved runs hold codes, so this layout must not change.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from torchcfr.games.phantom.board import FOUND, MAX_CELLS, OWN, SIZES, Board

CELLS = (1 << MAX_CELLS) - 1
STONES_AT, TRIES_AT, PLAYER_AT = MAX_CELLS, 2 * MAX_CELLS, 6 * MAX_CELLS
GROUP = 3  # tries whose features come from one table


def player_of(codes: np.ndarray) -> np.ndarray:
    return codes >> PLAYER_AT


def stones_of(codes: np.ndarray) -> np.ndarray:
    return codes >> STONES_AT & CELLS


def after(codes: np.ndarray, cells: np.ndarray, placed: np.ndarray) -> np.ndarray:
    """The codes after trying `cells`, where that `placed` a stone or did not."""
    cells = cells.astype(np.int64, copy=False)
    tried = 1 << cells
    step = cells + 1 << TRIES_AT + 4 * SIZES[codes & CELLS]
    return codes | tried | tried * placed << STONES_AT | step


@dataclass(frozen=True, eq=False)
class Decoder:
    """OpenSpiel's tensor is the view, and then each try as one of `cells` bits."""

    board: Board

    @cached_property
    def num_features(self) -> int:
        board = self.board
        return board.view_features(0, board.views[:1]).shape[1] + board.cells**2

    def features(self, codes: np.ndarray) -> np.ndarray:
        """[n, F] in float32."""
        own, ternary = stones_of(codes), self._ternary
        views = OWN * ternary[own] + FOUND * ternary[codes & CELLS ^ own]
        words = self._view_bits.take(views + player_of(codes) * len(self.board.views), 0)
        for group, table in enumerate(self._try_bits):
            words |= table.take(codes >> TRIES_AT + 4 * GROUP * group & len(table) - 1, 0)
        return np.unpackbits(words.view(np.uint8), 1, self.num_features).astype(np.float32)

    def legal(self, codes: np.ndarray) -> np.ndarray:
        """[n, cells]"""
        return self._untried.take(codes & CELLS, 0)

    @cached_property
    def _untried(self) -> np.ndarray:
        return np.arange(CELLS + 1)[:, None] >> np.arange(self.board.cells) & 1 == 0

    @cached_property
    def _ternary(self) -> np.ndarray:
        """[sets of cells] the view with a digit 1 at each."""
        return ~self._untried @ 3 ** np.arange(self.board.cells)

    @cached_property
    def _view_bits(self) -> np.ndarray:
        """[2 × views, words]"""
        both = [self.board.view_features(player, self.board.views) for player in (0, 1)]
        return self._packed(np.concatenate(both), 0)

    @cached_property
    def _try_bits(self) -> list[np.ndarray]:
        """For each group of tries, [its codes, words]."""
        cells = self.board.cells
        tries = np.arange(16**GROUP)[:, None] >> 4 * np.arange(GROUP) & 15
        bits = (tries[..., None] == np.arange(1, cells + 1)).reshape(len(tries), -1)
        starts = range(self.num_features - cells**2, self.num_features, GROUP * cells)
        return [self._packed(bits[:, : self.num_features - start], start) for start in starts]

    def _packed(self, bits: np.ndarray, start: int) -> np.ndarray:
        rows = np.zeros((len(bits), -(-self.num_features // 64) * 64), bool)
        rows[:, start : start + bits.shape[1]] = bits
        return np.packbits(rows, 1).view(np.uint64)


decoder = cache(Decoder)
