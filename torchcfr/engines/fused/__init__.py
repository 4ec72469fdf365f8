"""The fused engine: CPU kernels that traverse a game, and call a routine at its infosets."""

from torchcfr.engines.base import Task
from torchcfr.engines.fused import blocks, holdem, sparse
from torchcfr.engines.fused.base import FusedEngine
from torchcfr.engines.sweeper import Query, Sweeper


def fused_engines(task: Task) -> list[type[FusedEngine]]:
    """One for each traversal, best first. If none can run the task, numba is not even loaded."""
    if FusedEngine.obstacle(task):
        return [FusedEngine]
    from torchcfr.engines.fused.blocks.engine import BlockEngine
    from torchcfr.engines.fused.holdem.engine import HoldemEngine
    from torchcfr.engines.fused.sparse.engine import SparseEngine

    return [HoldemEngine, SparseEngine, BlockEngine]


def fused_sweeper(query: Query) -> Sweeper | None:
    """The first that a traversal offers."""
    return holdem.offer(query) or sparse.offer(query) or blocks.offer(query)
