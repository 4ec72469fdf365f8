"""The Triton engine: kernels for a GPU, which Triton's interpreter also runs on a CPU."""

from importlib.util import find_spec

from torchcfr.engines.base import Engine, Task

DEVICES = ("cuda",)


class Unavailable(Engine):
    name = "triton"

    @classmethod
    def obstacle(cls, task: Task) -> str:
        return "needs Triton, which comes with PyTorch's CUDA build for Linux (pip install triton)"


def triton_engine() -> type[Engine]:
    if find_spec("triton") is None:
        return Unavailable
    from torchcfr.engines.triton.engine import TritonEngine

    return TritonEngine
