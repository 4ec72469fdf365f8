"""The fused engine: CPU kernels that numba compiles for each rule, many iterations to a call."""

from torchcfr.engines.base import Task
from torchcfr.engines.fused.base import FusedEngine


def fused_engines(task: Task) -> list[type[FusedEngine]]:
    """One for each layout, best first. If none can run the task, numba is not even loaded."""
    if FusedEngine.obstacle(task):
        return [FusedEngine]
    from torchcfr.engines.fused.blocks.engine import BlockEngine
    from torchcfr.engines.fused.blocks.local import LocalBlockEngine
    from torchcfr.engines.fused.holdem.engine import HoldemEngine
    from torchcfr.engines.fused.holdem.local import LocalHoldemEngine
    from torchcfr.engines.fused.sparse.engine import SparseEngine
    from torchcfr.engines.fused.sparse.local import LocalSparseEngine

    if task.local:
        return [LocalHoldemEngine, LocalSparseEngine, LocalBlockEngine]
    return [HoldemEngine, SparseEngine, BlockEngine]
