"""The game that the iterations play: without an offset, and of a size that their precision holds.

Scaling is by a power of 2, and so exact. The state's memory has its "exponent" [...], if any.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchcfr._util.devices import with_float64
from torchcfr.core.certificate import Certificate
from torchcfr.core.game import Game
from torchcfr.core.state import State
from torchcfr.minimizers import Minimizer
from torchcfr.results.solution import Solution

EXPONENT = "exponent"
# Beyond 2 to these powers, squares of regrets overflow, or small reach times a payoff underflows.
LIMITS = {torch.float32: 40, torch.float64: 300}


def placed(
    given: Game, device: torch.device | str | None, dtype: torch.dtype | str | None
) -> tuple[Game, Game]:
    """The game on the device and in the precision of the solve, and one that has lost no digit."""
    game = given.to(device, dtype)
    if game.dtype.itemsize >= given.dtype.itemsize:
        return game, game
    # A copy, so that `solution.game` can be told from the user's own object when a run continues.
    return game, replace(given.to(with_float64(game.device)))


def played_game(game: Game, certificate: Certificate, exponent: Tensor | None) -> Game:
    """`game`, which is the certificate's in the precision of the solve, as it is to be played."""
    if exponent is None and certificate.offset is None:
        return game
    centred, nothing = certificate.game, torch.zeros_like(certificate.largest)  # type: ignore[arg-type]
    scaled = centred if exponent is None else centred.rescaled(nothing, exponent)
    return (scaled or centred).to(game.device, game.dtype)


def with_exponent(state: State, exponent: Tensor | None) -> State:
    if exponent is None:
        return state
    kept = exponent.expand(state.regret[0].shape[:-1]).to(state.regret[0].device, copy=True)
    return replace(state, memory={**state.memory, EXPONENT: kept})


def exponent_of(
    certificate: Certificate, algo: Minimizer, dtype: torch.dtype, start: object
) -> Tensor | None:
    """[...] the power of 2 to divide each game's payoffs by; None if all can stay."""
    if isinstance(start, Solution):  # its regrets are in its own units
        kept = start.state.memory.get(EXPONENT)
        return (
            None
            if kept is None or certificate.largest is None
            else kept.to(certificate.game.device)
        )
    if certificate.largest is None:
        return None
    exponent = certificate.largest.amax(-1).frexp().exponent.long()
    extreme = exponent.abs() > LIMITS[dtype]
    # Just inside the limit, so that the small payoffs beside one huge one keep their digits.
    exponent = extreme * (exponent - (exponent > 0) * LIMITS[dtype])
    if not (extreme.any() and algo.scale_free):
        return None
    return exponent if certificate.game.rescaled(certificate.largest * 0) else None
