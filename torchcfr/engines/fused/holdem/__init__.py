"""The boards traversal, for games of cards such as hold'em."""

from torchcfr.core.payoffs.base import LEAST_COMPILED
from torchcfr.engines.base import payoff_obstacle
from torchcfr.engines.sweeper import Query, Sweeper
from torchcfr.games.public.ranked import RankedPayoff


def offer(query: Query) -> Sweeper | None:
    """For any job in a large game of cards."""
    payoff = query.game.payoff
    large = payoff.device.type == "cpu" and sum(payoff.shape) >= LEAST_COMPILED
    if not large or payoff_obstacle(payoff, RankedPayoff, "deal"):
        return None
    from torchcfr.engines.fused.holdem.sweeper import BoardSweeper

    return BoardSweeper(query.swept, query.batch)
