"""One player's logit response to fixed utilities, and how it moves with them.

Utilities are in units of the temperature. The response maximises xᵀu − ψ(x), where
ψ(x) = Σ_s x_s log σ_s is the negative entropy of the player's whole plan. Its derivative dx/du is
the covariance of the plan's sequences, which is `flow` after `advantages`. At a locked action σ is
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
        logs, locks, slack = [], treeplex.lock_tensor, treeplex.bounds(utility.dtype)[1]
        for depth in range(len(treeplex.levels), 0, -1):
            level, below = treeplex.levels[depth - 1], values[depth]
            chosen = below
            if treeplex.partly_locked:
                chosen = below.where(treeplex.free.split(treeplex.level_sizes)[depth], -torch.inf)
            best = level.largest(chosen.detach())
            shifted = chosen - take(best, level.infosets)
            excess = sum_into(best.shape[-1], level.infosets, shifted.exp()).log()
            log, value = shifted - take(excess, level.infosets), best + excess
            if locks is not None:
                fixed = locks.split(treeplex.level_sizes)[depth]
                rest = level.largest(slack.split(treeplex.level_sizes)[depth])  # of the free ones
                scale, own = (p.masked_fill(p <= 0, 1).log() for p in (rest, fixed))
                log = torch.where(fixed < 0, log + take(scale, level.infosets), own)
                forced = sum_into(len(rest), level.infosets, fixed.clamp(min=0) * (below - own))
                value = forced + rest * (value - scale)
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
        if self.treeplex.partly_locked:  # those are of the mixtures that choosing really plays
            slack = self.treeplex.bounds(values.dtype)[1]
            regrets = regrets / slack.masked_fill(slack == 0, 1)
        return regrets if locks is None else regrets * (locks < 0)

    def flow(self, advantages: Tensor) -> Tensor:
        """[..., S] the change of `reach` for a small change of `log_strategy`."""
        return self.reach * self.treeplex.paths(advantages, torch.add)[-1]
