"""The fused engine: CPU kernels that numba compiles for each rule, many iterations to a call."""

from torchcfr.core.game import Game
from torchcfr.core.payoffs import DensePayoff, SparsePayoff
from torchcfr.engines.base import Engine
from torchcfr.engines.fused.holdem.engine import HoldemEngine
from torchcfr.engines.fused.sparse.engine import SparseEngine
from torchcfr.errors import InputError
from torchcfr.games.holdem.payoff import HoldemPayoff
from torchcfr.minimizers import Minimizer


def fused_engine(game: Game, minimizer: Minimizer, batch: tuple[int, ...]) -> Engine:
    """The engine that has kernels for this game's kind of payoff."""
    if isinstance(game.payoff, DensePayoff | SparsePayoff):
        return SparseEngine(game, minimizer, batch)
    if isinstance(game.payoff, HoldemPayoff):
        return HoldemEngine(game, minimizer, batch)
    kind = type(game.payoff).__name__
    raise InputError(f"The fused engine has no kernels for a {kind}. Use engine=torch.")
