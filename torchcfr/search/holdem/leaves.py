"""What the leaves of a depth limit have in hold'em, beyond those of any game of cards."""

from functools import cached_property

import torch
from torch import Tensor

from torchcfr.games.holdem.game import Holdem
from torchcfr.search.depth import split
from torchcfr.search.depth.cards import CardLeaves


class HoldemLeaves(CardLeaves):
    """L decisions on their boards. The hands are all 1,326, in the order of `HANDS`."""

    whole: Holdem

    @cached_property
    def pots(self) -> Tensor:
        """[L] the pot at each leaf, with any bets of the street."""
        pots = [self.whole.spot.pot + sum(node.spent) for node in self.nodes]
        return torch.tensor(pots, dtype=torch.float32)

    @cached_property
    def stacks(self) -> Tensor:
        """[L] the smaller of the two stacks at each leaf."""
        stacks = [self.whole.spot.stack - max(node.spent) for node in self.nodes]
        return torch.tensor(stacks, dtype=torch.float32)


split.register(Holdem, HoldemLeaves.split)
