"""Scores that are true of the game as the user gave it, to the accuracy of float64.

Gains are differences of values, so an offset in the payoffs would take their digits. They are
found in a game without the offset, which changes no gain. Shapes: W is 1 in a zero-sum game, and
otherwise the number of players. What only decides, and needs no gradient, is in NumPy.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert, with_float64
from torchcfr._util.transforms import as_numpy
from torchcfr.core.game import Game
from torchcfr.core.scoring import score_strategies
from torchcfr.core.state import FIGURES, Pair, Scores, choose

EPS = torch.finfo(torch.float64).eps
# Payoffs are centred if their spread is below this share of their size. That subtraction is exact.
NARROW = 1 / 8
LARGE = 1e3  # a value beyond this is taken out too, where the gains are near its rounding

Strategies = Callable[[], Pair]  # gives the scored strategies in float64, if they are needed


class Certificate:
    """Turns the scores that are found in `game`, a centred copy in float64, into the user's."""

    @np.errstate(under="ignore")  # whatever the caller has set
    def __init__(self, game: Game) -> None:
        self.game = game.to(with_float64(game.device), torch.float64)  # less the offset
        self.offset: Tensor | None = None  # [..., W]
        self.largest: np.ndarray | None = None  # [...] of that game's absolute payoffs, if known
        if game.device.type == "meta" or (ends := self.game.payoff_range()) is None:
            return
        low, high = map(as_numpy, ends)
        largest = np.maximum(-low, high)
        if (narrow := high / 2 - low / 2 < NARROW / 2 * largest).any():
            offset = narrow * (low + (high / 2 - low / 2))
            if centred := self.game.rescaled(kept := ends[0].new_tensor(offset)):
                self.game, self.offset = centred, kept
                largest = np.maximum(offset - low, high - offset)
        self.largest, self._width = largest.max(-1), largest.shape[-1]

    def scaled(self, exponent: Tensor) -> Game | None:
        """`game`, with its payoffs divided by 2 to this power [...], if it can be."""
        assert self.largest is not None
        offset = exponent.new_zeros(*self.largest.shape, self._width, dtype=torch.float64)
        return self.game.rescaled(offset, exponent)

    def report(self, scores: Scores, strategies: Strategies) -> Scores:
        """The user's scores, from those in `game`."""
        if (rest := self._rest(scores)) is not None:
            near = (scores.exploitability < LARGE * EPS * rest.abs().amax(-1)).detach()
            if near.any() and (centred := self.game.rescaled(rest)):
                finer = _shifted(score_strategies(centred, strategies()), rest, self.game)
                scores = finer.map(lambda new, old: choose(near, new, old), scores)
        if self.offset is not None:
            scores = _shifted(scores, self.offset, self.game)
        if constant := self.game.constant_sum:
            values = scores.values + scores.value.new_tensor([0, constant])
            known = {"gains": scores.gains, "exploitability": scores.exploitability}
            scores = Scores(scores.value, scores.best, values=values, **known)
        return scores

    def returned(self, game: Game, figure: Tensor) -> Tensor:
        """A figure in the precision of the user's `game`; in float64 if it has a large offset."""
        return convert(figure, game.device, game.dtype) if self.offset is None else figure

    def returned_scores(self, game: Game, scores: Scores) -> Scores:
        """`returned` of each figure."""
        if game.dtype == torch.float64:
            return scores
        return Scores(**{name: self.returned(game, getattr(scores, name)) for name in FIGURES})

    def size(self, scores: Scores) -> np.ndarray:
        """[...] about how large the numbers are that were added up for `scores`. It broadcasts."""
        if self.largest is not None:
            return self.largest
        terms = self.game.payoff.term_size()
        least = as_numpy(terms) if isinstance(terms, Tensor) else terms
        return np.maximum(abs(as_numpy(scores.best)).mean(-1), least)

    @np.errstate(under="ignore")
    def rounding(self, scores: Scores, strategies: Strategies, target: float) -> np.ndarray:
        """[...] the likely error of a reported exploitability, as finely as `target` needs it."""
        figure, bound = as_numpy(scores.exploitability), EPS * self.size(scores)
        if self.largest is None or not ((figure <= target) & (figure + bound > target)).any():
            return bound
        # Only the payoffs that play comes to are added up, and pure play adds up nothing.
        with torch.no_grad():
            played, rest = strategies(), self._rest(scores, self.offset)
            game = (rest is not None and self.game.rescaled(rest)) or self.game
            sizes = score_strategies(replace(game, payoff=game.payoff.map(torch.abs)), played)
            mixed = torch.stack([((s > 0) & (s < 1)).any(-1) for s in played]).any(0)
        return EPS * as_numpy(sizes.values.abs().mean(-1)) * (as_numpy(mixed) | (figure > 0))

    def _rest(self, scores: Scores, offset: Tensor | None = None) -> Tensor | None:
        """[..., W] the large values that are left after centring; None if there are none.

        One huge penalty makes the payoffs' range wide, and so hides an offset in all the others.
        """
        if self.largest is None or not (self.largest > LARGE).any():
            return None
        values = scores.values.detach()[..., : self._width]
        values = values if offset is None else values - offset
        return rest if (rest := values.round() * (values.abs() > LARGE)).any() else None


def _shifted(scores: Scores, offset: Tensor, game: Game) -> Scores:
    shift = torch.cat([offset, -offset], -1) if game.zero_sum else offset
    values = scores.values + shift
    known = {"gains": scores.gains, "exploitability": scores.exploitability}
    return Scores(values[..., 0], scores.best + shift, values=values, **known)
