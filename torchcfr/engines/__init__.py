"""Engines, and the choice between them."""

from torchcfr.engines.base import Engine
from torchcfr.engines.tensor import TorchEngine
from torchcfr.errors import InputError, unknown
from torchcfr.game import Game
from torchcfr.minimizers import Minimizer

ENGINES = ("auto", "fused", "torch")


def make_engine(
    name: str,
    game: Game,
    minimizer: Minimizer,
    batch: tuple[int, ...],
    *,
    unroll: bool = False,
    compile: bool = False,
) -> Engine:
    if name not in ENGINES:
        raise unknown("engine", name, ENGINES)
    if not isinstance(compile, bool):
        raise InputError(f"compile must be true or false, not {compile!r}.")
    obstacles = {
        f"runs on the CPU, not on {game.device}": game.device.type != "cpu",
        'cannot record iterations for grad="unroll"': unroll,
        "is not what compile=true compiles": compile,
        f"cannot run {minimizer.name}, which has a step of its own": (
            type(minimizer).step is not Minimizer.step
        ),
    }
    obstacle = next((reason for reason, applies in obstacles.items() if applies), None)
    if name == "fused" and obstacle:
        raise InputError(f"The fused engine {obstacle}. Use engine=torch or engine=auto.")
    if name == "torch" or obstacle:
        return TorchEngine(game, minimizer, batch, unroll=unroll, compile=compile)

    from torchcfr.engines.fused import fused_engine

    return fused_engine(game, minimizer, batch)
