"""The Triton engine: kernels for a GPU, which Triton's interpreter also runs on a CPU."""

import logging
from functools import cache
from importlib.util import find_spec

from torchcfr.engines.base import Engine, Task

log = logging.getLogger("torchcfr")

DEVICES = ("cuda",)


class Unavailable(Engine):
    name = "triton"

    @classmethod
    def obstacle(cls, task: Task) -> str:
        return "needs Triton, which comes with PyTorch's CUDA build for Linux (pip install triton)"


@cache
def _warn() -> None:
    log.warning("Triton is not installed, so only the slower torch engine runs on a GPU.")


def triton_engine() -> type[Engine]:
    if find_spec("triton") is None:
        _warn()
        return Unavailable
    from torchcfr.engines.triton.engine import TritonEngine

    return TritonEngine
