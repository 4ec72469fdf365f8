"""The user's beliefs, checked and copied with their gradients."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcfr._util.devices import convert, with_float64
from torchcfr._util.inputs import real_tensor, show
from torchcfr._util.transforms import anywhere
from torchcfr.core.state import Pair
from torchcfr.core.subgames.payoff import BeliefPayoff, meet_by
from torchcfr.errors import InputError, common_batch

if TYPE_CHECKING:
    from torchcfr.core.subgames.states import PublicState

# Beliefs whose hands meet more rarely than this are scaled up, or float32 would lose them.
RARE = 1e-12


def check_beliefs(state: "PublicState", beliefs: Any, payoff: BeliefPayoff | None = None) -> Pair:
    """[..., H] each player's, as the weights of a `BeliefPayoff`: by default, one of the state's.

    They sum to 1, unless their hands meet only rarely.
    """
    like, deal = (
        (state.game.payoff, state.deal()) if payoff is None else (payoff.rooted, payoff.deal)
    )
    if not isinstance(beliefs, tuple | list) or len(beliefs) != 2:
        raise InputError(
            f"beliefs is {show(beliefs)}. Give a pair: for each player, a tensor [..., hands]."
        )
    first, second = (_shares(state, player, beliefs[player]) for player in (0, 1))
    if first.ndim > 1 or second.ndim > 1:
        batches = {"player 0's beliefs": first.shape[:-1], "player 1's": second.shape[:-1]}
        common_batch({"the game": like.batch_shape} | batches)
    exact = partial(convert, device=with_float64(like.device), dtype=torch.float64)
    first, second = exact(first), exact(second)
    met = (first * meet_by(deal.map(exact), 0, second)).sum(-1, keepdim=True).detach()
    if not met.is_meta and anywhere((1 / met).isinf()):
        raise InputError(
            f"The beliefs {state.where} are on hands that never meet there. Give weight to a pair "
            "of hands that chance can deal together."
        )
    scale = torch.where(met < RARE, met.rsqrt(), 1)
    return tuple(convert(scale * own, like.device, like.dtype) for own in (first, second))


def _shares(state: "PublicState", player: int, belief: Any) -> Tensor:
    weights, count = real_tensor(belief, f"Player {player}'s belief"), len(state.hands[player])
    if weights.shape[-1:] != (count,) or not weights.numel():
        raise InputError(
            f"Player {player}'s belief has shape {list(weights.shape)}. Give shape [..., {count}], "
            "with a weight for each of that player's hands in the public state's `hands`."
        )
    # Dividing by the largest first keeps the sum finite.
    least, largest = weights.detach().aminmax(dim=-1, keepdim=True)
    if not weights.is_meta and anywhere((least < 0) | (largest == 0)):
        if anywhere(least < 0):
            raise InputError(f"Player {player}'s belief has a negative weight. Make it 0 or more.")
        raise InputError(
            f"Player {player}'s belief {state.where} is all zero, so that player never plays to "
            "there. Give beliefs with some weight, or a policy that does."
        )
    weights = weights / largest
    return weights / weights.sum(-1, keepdim=True)
