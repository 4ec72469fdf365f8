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
    if not isinstance(task.compile, bool):
        raise InputError(f"compile must be true or false, not {task.compile!r}.")
    engines: list[type[Engine]] = [*([] if name == "torch" else fused_engines(task)), TorchEngine]
    for engine in engines:
        wanted = name == engine.name or (name == "auto" and engine.suits(task))
        if wanted and (obstacle := engine.obstacle(task)) is None:
            task.check_memory()
            return engine
    raise InputError(f"The {name} engine {obstacle}. Use engine=torch or engine=auto.")
