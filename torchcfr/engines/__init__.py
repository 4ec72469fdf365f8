"""Engines, and the choice between them."""

import math
from collections.abc import Callable
from functools import partial

from torchcfr.core.game import Game
from torchcfr.core.payoffs import DensePayoff
from torchcfr.engines.base import Engine
from torchcfr.engines.eager import TorchEngine
from torchcfr.errors import InputError, unknown
from torchcfr.minimizers import Minimizer

ENGINES = ("auto", "fused", "torch")
LARGE_MATRIX = 100_000  # entries


def choose_engine(
    name: str,
    game: Game,
    minimizer: Minimizer,
    batch: tuple[int, ...],
    *,
    unroll: bool = False,
    compile: bool = False,
) -> Callable[[], Engine]:
    """Check that the solve can run, and return what makes its engine."""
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
    # Kernels vectorise across infosets or members. One large matrix has neither, and BLAS wins.
    blas = isinstance(game.payoff, DensePayoff) and not batch
    blas = blas and math.prod(game.payoff.shape) > LARGE_MATRIX
    fused = name == "fused" or (name == "auto" and not obstacle and not blas)
    game.check_memory(math.prod(batch), fused=fused)
    if not fused:
        return partial(TorchEngine, game, minimizer, batch, unroll=unroll, compile=compile)

    from torchcfr.engines.fused import fused_engine

    return partial(fused_engine, game, minimizer, batch)
