"""The features of a large game, a few infosets at a time. Shapes: n infosets, F features."""

import numpy as np

from torchcfr.core.game import Game

KEPT_BYTES, PIECES = 2**31, 8  # what is kept of a listed game, and in how many pieces


class FeatureReader:
    """Rules make features quickly. A listed game walks OpenSpiel's states for them, so its
    features are made in large pieces, and as many as fit are kept."""

    def __init__(self, game: Game) -> None:
        self._game, self.width = game, game.features(0, slice(0, 1)).shape[1]
        self._rows = max(1, KEPT_BYTES // PIECES // (4 * self.width))
        self._kept: dict[tuple[int, int], np.ndarray] = {}

    def read(self, player: int, infosets: slice) -> np.ndarray:
        """[n, F]"""
        if self._game.tree is None:
            return self._game.features(player, infosets)
        start, stop, rows = infosets.start, infosets.stop, self._rows
        firsts = range(start - start % rows, stop, rows)
        parts = [self._piece(player, at)[max(start - at, 0) : stop - at] for at in firsts]
        return np.concatenate(parts)

    def _piece(self, player: int, first: int) -> np.ndarray:
        if (player, first) not in self._kept:
            if len(self._kept) == PIECES:  # each pass begins again with the earliest
                self._kept.popitem()
            piece = self._game.features(player, slice(first, first + self._rows))
            self._kept[player, first] = piece
        return self._kept[player, first]
