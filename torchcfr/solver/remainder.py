"""The members of a large batch that still run, as a batch of their own.

Kernels skip the members that have met their target, but schedules, reviews and checks are tensor
operations on all of them. Shapes: `...` the whole batch, n the members that run.
"""

import math
from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.state import State
from torchcfr.engines import Task
from torchcfr.minimizers import BUILTIN

LEAST, SHARE = 256, 1 / 4  # it pays in a batch of so many, once no more than this share runs


@dataclass(frozen=True, eq=False)
class Remainder:
    active: Tensor  # [...] whether each member is in it

    @classmethod
    def of(cls, task: Task, active: Tensor | None) -> "Remainder | None":
        """None unless it pays, and only the state and the payoff's parameters hold the batch."""
        if active is None or active.numel() < LEAST or task.unroll or task.compile:
            return None
        algo, game = task.minimizer, task.game
        plain = type(algo) in BUILTIN and not algo.batch_shape and game.payoff.linear
        # A single member would run in other kernels, which may have to be compiled.
        few = plain and game.zero_sum and 1 < active.sum() <= SHARE * active.numel()
        return cls(active) if few else None

    def pick(self, tensor: Tensor) -> Tensor:
        """[..., *any] -> [n, *any]."""
        return tensor[self.active.to(tensor.device)]

    def game(self, game: Game) -> Game:
        return replace(game, payoff=game.payoff.map(self._pick_rows))

    def certificate(self, certificate: Certificate) -> Certificate:
        part = copy(certificate)
        part.game = self.game(certificate.game)
        ends = certificate.offset, certificate.largest
        part.offset, part.largest = (None if end is None else self._pick_rows(end) for end in ends)
        return part

    def merged(self, whole: State, part: State) -> State:
        """`whole`, with these members as they are in `part`."""

        def blank(own: Tensor) -> Tensor:
            # The others have yet to reach the figure that it records, or to keep that strategy.
            return own.new_full(self.active.shape + own.shape[1:], math.inf if own.ndim == 1 else 0)

        later = {key: blank(own) for key, own in part.memory.items() if key not in whole.memory}
        whole = replace(whole, t=part.t, memory={**whole.memory, **later})
        places = self.active.nonzero(as_tuple=True)
        return whole.map(lambda tensor, own: torch.index_put(tensor, places, own), part)

    def _pick_rows(self, tensor: Tensor) -> Tensor:
        return self.pick(tensor.expand(*self.active.shape, -1))
