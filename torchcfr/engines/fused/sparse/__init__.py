"""The tiles traversal, for payoffs that list their entries."""

from weakref import WeakKeyDictionary

from torchcfr.core.payoffs import SparsePayoff
from torchcfr.core.payoffs.base import LEAST_COMPILED
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.fused.sparse.plans import MOST_KEPT, kept_tiles
from torchcfr.engines.sweeper import Query, Sweeper

PATIENCE = 32  # so many scores in torch take a good part of the time of tiling a game
_untiled: WeakKeyDictionary[Treeplex, int] = WeakKeyDictionary()  # queries that found no tiles


def offer(query: Query) -> Sweeper | None:
    """For a large listed game whose tiles are kept, or that is judged often enough to make them.

    Since that depends on earlier calls, it leaves out best responses, where rounding breaks ties.
    """
    game, payoff = query.game, query.game.payoff
    if query.job == "best_response" or query.batch or type(payoff) is not SparsePayoff:
        return None
    plain = all(own.ties is None and not own.constrained for own in game.treeplexes)
    if not (plain and payoff.values.is_cpu and LEAST_COMPILED <= len(payoff.rows) <= MOST_KEPT):
        return None
    if not (tiled := kept_tiles(swept := query.swept)):
        count = _untiled[game.treeplexes[0]] = _untiled.get(game.treeplexes[0], 0) + 1
        if count % PATIENCE:
            return None
    from torchcfr.engines.fused.sparse.sweeper import TileSweeper

    return TileSweeper(swept, tiled=tiled)
