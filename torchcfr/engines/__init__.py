"""Engines, and the choice between them. Each runs the same iteration on the same state.

    torch     eager.py   whole-tensor operations on any device; read its `iterate` first
    fused     fused/     CPU kernels, with a folder for each traversal of a game
    triton    triton/    CUDA kernels

The compiled ones trace the minimizer's rule (`Task.programs`), and call it at each infoset.
They also offer their kernels for judging any policy (sweeper.py), which evaluate.py takes up.
"""

import logging
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING

from torchcfr._util.devices import with_float64
from torchcfr.engines.base import CompileError, Engine, Task
from torchcfr.engines.eager import TorchEngine
from torchcfr.engines.fused import fused_engines, fused_sweeper
from torchcfr.engines.sweeper import Query, Sweeper
from torchcfr.engines.triton import DEVICES
from torchcfr.errors import InputError, unknown

if TYPE_CHECKING:
    from torchcfr.engines.triton.engine import GpuEngine

log = logging.getLogger("torchcfr")

ENGINES = ("auto", "fused", "triton", "torch")


def choose_engine(name: str, task: Task) -> type[Engine]:
    """The first engine of this name that can run the task; for "auto", that also suits it."""
    if name not in ENGINES:
        raise unknown("engine", name, ENGINES)
    for key in ("compile", "compress"):
        if not isinstance(value := getattr(task, key), bool):
            raise InputError(f"{key} must be true or false, not {value!r}.")
    engines: list[type[Engine]] = [TorchEngine]
    if name == "triton" or (name == "auto" and task.game.device.type in DEVICES):
        engines[:0] = [triton_engine(task)]
    elif name != "torch":
        engines[:0] = fused_engines(task)
    if task.compress:
        return _compressing(engines, task)
    for engine in engines:
        wanted = name == engine.name or (name == "auto" and engine.suits(task))
        if wanted and (obstacle := engine.obstacle(task)) is None:
            return engine
    raise InputError(f"The {name} engine {obstacle}. Use engine=torch or engine=auto.")


def start_engine(name: str, kind: type[Engine], task: Task) -> Engine:
    """The `kind` chosen for `name`; for "auto", the torch engine if that does not compile."""
    try:
        return kind(task)
    except CompileError as error:
        if name != "auto":
            raise
        log.warning("%s That is what engine=auto does now.", error)
        return TorchEngine(task)


def choose_sweeper(query: Query) -> Sweeper | None:
    """What the compiled engine offers on the device where the game is scored, if anything."""
    device = with_float64(query.game.device).type
    if device in DEVICES and query.is_huge_score:  # for less, Triton is not even loaded
        return triton_engine().offer(query)
    return fused_sweeper(query) if device == "cpu" else None


def _compressing(engines: list[type[Engine]], task: Task) -> type[Engine]:
    for engine in engines:
        if engine.compresses and engine.obstacle(task) is None:
            return engine
    raise InputError(
        "compress=true is for a hold'em spot without a tremble or a locked frequency or weight, "
        "on the fused engine in float32, with a plain rule such as auto's or dcfr's, and with F16C "
        "on an x86 processor. Leave it out."
    )


class Unavailable(Engine):
    name = "triton"

    @classmethod
    def obstacle(cls, task: Task) -> str:
        return "needs Triton, which comes with PyTorch's CUDA build for Linux (pip install triton)"

    @classmethod
    def offer(cls, query: Query) -> None:
        return None


@cache
def _warn() -> None:
    log.warning("Triton is not installed, so only the slower torch engine runs on a GPU.")


def triton_engine(task: Task | None = None) -> "type[GpuEngine | Unavailable]":
    """That for small games if there is a `task` that fits it, and otherwise the general one."""
    if find_spec("triton") is None:
        _warn()
        return Unavailable
    from torchcfr.engines.triton.engine import TritonEngine
    from torchcfr.engines.triton.resident import ResidentEngine, fits

    return ResidentEngine if task and fits(task) else TritonEngine
