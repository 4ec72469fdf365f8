"""The levels traversal, for any payoff operator and any number of players."""

from torchcfr.engines.sweeper import Query, Sweeper


def offer(query: Query) -> Sweeper | None:
    if not query.is_huge_score:
        return None
    from torchcfr.engines.fused.blocks.sweeper import LevelSweeper

    return LevelSweeper(query.swept, query.batch, query.dtype)
