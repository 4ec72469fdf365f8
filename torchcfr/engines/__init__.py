"""Engines, and the choice between them."""

from torchcfr.engines.base import Engine, Task
from torchcfr.engines.eager import TorchEngine
from torchcfr.engines.fused import fused_engines
from torchcfr.errors import InputError, unknown

ENGINES = ("auto", "fused", "torch")


def choose_engine(name: str, task: Task) -> type[Engine]:
    """The first engine of this name that can run the task; for "auto", that also suits it."""
    if name not in ENGINES:
        raise unknown("engine", name, ENGINES)
    for key in ("compile", "compress"):
        if not isinstance(value := getattr(task, key), bool):
            raise InputError(f"{key} must be true or false, not {value!r}.")
    engines: list[type[Engine]] = [*([] if name == "torch" else fused_engines(task)), TorchEngine]
    if task.compress:
        return _compressing(engines, task)
    for engine in engines:
        wanted = name == engine.name or (name == "auto" and engine.suits(task))
        if wanted and (obstacle := engine.obstacle(task)) is None:
            task.check_memory()
            return engine
    raise InputError(f"The {name} engine {obstacle}. Use engine=torch or engine=auto.")


def _compressing(engines: list[type[Engine]], task: Task) -> type[Engine]:
    for engine in engines:
        if engine.compresses and engine.obstacle(task) is None:
            return engine
    raise InputError(
        "compress=true is for a hold'em spot without a tremble, on the fused engine in float32, "
        "with a plain rule such as auto's or dcfr's, and with F16C on an x86 processor. "
        "Leave it out."
    )
