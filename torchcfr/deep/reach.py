"""How likely chance and the other players are to play to each infoset."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.core.policy import Policy
from torchcfr.core.scoring import reaches_of
from torchcfr.errors import InputError


def infoset_reach(policy: Policy) -> Tensor:
    """[..., J] of all players' infosets. Tied ones each have their total."""
    game, reaches = policy.game, reaches_of(policy.game, policy.strategies)
    parts = []
    for player, treeplex in enumerate(game.treeplexes):
        if (reach := game.counterfactual_reach(player, reaches)) is None:
            raise InputError(
                f"The payoff of {game.name} does not say how likely its infosets are. Give it "
                "a terminal_reach, or use action_values."
            )
        if treeplex.ties is not None:
            reach = treeplex.tie(pad(reach, (0, 1))[..., treeplex.owners])
            reach = reach[..., treeplex.first_sequences]
        parts.append(reach)
    batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*batch, -1) for part in parts], -1)
