"""One player's logit response to fixed utilities, and how it moves with them.

Utilities are in units of the temperature. The response maximises xᵀu − ψ(x), where
ψ(x) = Σ_s x_s log σ_s is the negative entropy of the player's whole plan. Its derivative dx/du is
the covariance of the plan's sequences, which is `flow` after `advantages`. At a locked infoset σ is
given, and counts in ψ like any other.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchcfr._util.indexing import added, sum_into, take
from torchcfr.core.treeplex import Treeplex


class Response(NamedTuple):
    treeplex: Treeplex
    log_strategy: Tensor  # [..., S]; 0 where a lock is 0
    paths: list[Tensor]  # as `Treeplex.paths`

    @classmethod
    def to(cls, treeplex: Treeplex, utility: Tensor, agent: bool = False) -> Self:
        """A softmax at each infoset, whose value is then the log-sum-exp of its actions.

        An `agent` chooses at one infoset alone, so no value is passed to the action before it.
        """
        values = list(utility.split(treeplex.level_sizes, -1))
        logs, locks = [], treeplex.lock_tensor
        for depth in range(len(treeplex.levels), 0, -1):
            level, below = treeplex.levels[depth - 1], values[depth]
            best = level.largest(below.detach())
            shifted = below - take(best, level.infosets)
            excess = sum_into(best.shape[-1], level.infosets, shifted.exp()).log()
            log, value = shifted - take(excess, level.infosets), best + excess
            if locks is not None:
                fixed = locks.split(treeplex.level_sizes)[depth]
                log = torch.where(fixed < 0, log, fixed.masked_fill(fixed <= 0, 1).log())
                forced = sum_into(best.shape[-1], level.infosets, fixed * (below - log))
                value = torch.where(level.largest(fixed) < 0, value, forced)
            logs.append(log)
            if not agent:
                values[depth - 1] = added(values[depth - 1], -1, level.infoset_parents, value)
        # Times 0, so that a player without a move stays in the autograd graph.
        log_strategy = torch.cat([values[0] * 0, *reversed(logs)], -1)
        strategy = log_strategy.exp()
        strategy = strategy if locks is None else torch.where(locks < 0, strategy, locks)
        return cls(treeplex, log_strategy, treeplex.paths(strategy))

    @property
    def strategy(self) -> Tensor:
        return self.paths[0]

    @property
    def reach(self) -> Tensor:
        return self.paths[-1]

    @property
    def entropy(self) -> Tensor:
        """[...] −ψ(x)."""
        return -(self.reach * self.log_strategy).sum(-1)

    def advantages(self, utility: Tensor) -> Tensor:
        """[..., S] how much more each action earns than its infoset, under `strategy`.

        For a small change of the utilities, that is the change of `log_strategy`.
        """
        return self.centred(self.treeplex.back_up(utility, self.paths))

    def centred(self, values: Tensor) -> Tensor:
        """[..., S] `values` less their mean at each infoset, and 0 where play cannot change."""
        regrets, locks = self.treeplex.regrets(values, self.strategy), self.treeplex.lock_tensor
        return regrets if locks is None else regrets * (locks < 0)

    def flow(self, advantages: Tensor) -> Tensor:
        """[..., S] the change of `reach` for a small change of `log_strategy`."""
        return self.reach * self.treeplex.paths(advantages, torch.add)[-1]
