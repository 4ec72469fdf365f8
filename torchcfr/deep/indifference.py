"""The infosets at which a network need not be asked, since no score depends on the answer.

An infoset is *idle* if all ways to play on from it earn the same against every opposing strategy,
as where one cell is left to find. Each earns a linear function of the opponent's sequence form, so
it is enough that they agree against one random strategy.
Shapes: J a player's infosets, S its sequences.
"""

import math

import numpy as np
import torch

from torchcfr._util.guards import has_tangents
from torchcfr.core.game import Game
from torchcfr.core.treeplex import Treeplex

ROUNDING = 1e-14  # of a value, relative to it
LEAST_REACH = 1e-9  # a difference after a rarer sequence could pass for rounding


def decisive(game: Game, player: int) -> np.ndarray | None:
    """[J] whether each infoset is not idle; None in a game where that cannot be told."""
    tables = game.payoff.parameters
    if not game.zero_sum or game.batch_shape or has_tangents(tables):
        return None
    opposing, treeplex = game.treeplexes[1 - player], game.treeplexes[player]
    rarest = math.prod(1 / (2 * max(shapes)[0]) for shapes in opposing.shapes)
    if rarest < LEAST_REACH or any(table.requires_grad for table in tables):
        return None
    reach = torch.from_numpy(_random_reach(opposing))
    values = game.to("cpu", torch.float64).payoff.utility(player, (reach, reach)).numpy()
    parents, matters = treeplex.find_parents(), np.zeros(treeplex.num_infosets, bool)
    for sequences, infosets in reversed(_spans(treeplex)):
        block = values[sequences].reshape(-1, infosets.stop - infosets.start)
        low, high = block.min(0), block.max(0)
        # NaN marks the sequences that lead to a decisive infoset.
        matters[infosets] = ~(high - low <= ROUNDING * np.maximum(high, -low))
        np.add.at(values, parents[infosets], np.where(matters[infosets], np.nan, high))
    return matters


def _random_reach(treeplex: Treeplex) -> np.ndarray:
    """[S] of a strategy that gives no action less than half of another's probability."""
    reach = np.random.default_rng(0).random(treeplex.num_sequences)
    reach[0], parents = 1, treeplex.find_parents()
    for sequences, infosets in _spans(treeplex):
        block = reach[sequences].reshape(-1, infosets.stop - infosets.start)
        block += 1
        block *= reach[parents[infosets]] / block.sum(0)
    return reach


def _spans(treeplex: Treeplex) -> list[tuple[slice, slice]]:
    """The sequences and the infosets of each block."""
    both = zip(treeplex.blocks.tolist(), treeplex.block_starts.tolist(), strict=True)
    return [(slice(s, s + k * n), slice(j, j + n)) for (_, k, n), (s, j) in both]
