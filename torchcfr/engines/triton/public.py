"""The product of a public game: the opponent's reach at each terminal, times its matrix."""

import numpy as np
from torch import Tensor

from torchcfr.core.tree import spans
from torchcfr.engines.triton.dots import dots, plan_dots
from torchcfr.engines.triton.launch import Step
from torchcfr.engines.triton.products import Buffers
from torchcfr.engines.triton.sums import plan_sums, sums
from torchcfr.games.public.matrices import MatrixPayoff, first_sequences


def public(payoff: MatrixPayoff, player: int, buffers: Buffers) -> list[Step]:
    layout, reach, device = payoff.layout, buffers.reaches[1 - player], payoff.device
    own, opposing = layout.hands[player], layout.hands[1 - player]
    matrices = buffers.rows((-payoff._matrices if player else payoff._matrices.mT).flatten(-3))
    rows = layout.side(player).terminals
    targets = first_sequences(rows, own)
    faced = first_sequences(layout.side(1 - player).terminals, opposing)

    def terminals(some: np.ndarray, out: Tensor, targets: np.ndarray) -> Step:
        counts = np.diff(some.searchsorted(layout.starts))
        sizes = np.tile([opposing, own], (len(counts), 1))
        return dots(plan_dots(device, sizes, counts, faced[some], targets), out, reach, matrices)

    # What a row's only terminal pays is its utility. The others' is set aside, and added up.
    alone = (np.bincount(rows)[rows] == 1) & (rows > 0)
    others = np.flatnonzero(~alone)
    spare, places = buffers.spare(len(others) * own), np.arange(len(others)) * own
    terms = np.where(rows[others] == 0, own, 1)  # the empty sequence earns what all hands do
    lengths = (own // terms).repeat(terms)
    plan = plan_sums(device, targets[others].repeat(terms), [spans(places, terms)], lengths)
    return [
        terminals(np.flatnonzero(alone), buffers.out, targets[alone]),
        terminals(others, spare, places),
        sums(plan, buffers.out, [spare]),
    ]
