"""A kind of game from outside the package: a payoff operator and labels, and nothing else."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch.nn.functional import pad

import torchcfr
from torchcfr import Chance, Decision
from torchcfr.core.labels import Labels
from torchcfr.core.payoffs import Payoff, opposing
from torchcfr.core.treeplex import Treeplex

ACTIONS = ("pass", "bet"), ("fold", "call")


@dataclass(frozen=True, eq=False)
class OneBet(Payoff):
    """Each player holds one of n cards. The first passes or bets, and the second folds or calls."""

    deal: torch.Tensor  # [..., n × n] the probability of each pair of cards
    n: int

    @property
    def shape(self):
        return 1 + 2 * self.n, 1 + 2 * self.n

    @property
    def parameters(self):
        return (self.deal,)

    def map(self, function):
        return replace(self, deal=function(self.deal))

    def utility(self, player, reaches):
        cards = torch.arange(self.n, dtype=self.dtype, device=self.device)
        wins = (cards[:, None] - cards).sign()
        return (1 - 2 * player) * self._sum(player, reaches, wins, 1, 2 * wins)

    def terminal_reach(self, player, reaches):
        return self._sum(player, reaches, 1, 1, 1)

    def _sum(self, player, reaches, *payoffs):
        other, n = opposing(player, reaches), self.n
        passed, folded, called = (self.deal.unflatten(-1, (n, n)) * payoff for payoff in payoffs)
        empty, first, second = other[..., :1], other[..., 1 : n + 1], other[..., n + 1 :]
        if player == 0:
            bet = (folded * first[..., None, :] + called * second[..., None, :]).sum(-1)
            return pad(torch.cat([passed.sum(-1) * empty, bet], -1), (1, 0))
        unasked = (passed.sum(-1) * first).sum(-1, keepdim=True)
        return torch.cat(
            [unasked, *((p * second[..., None]).sum(-2) for p in (folded, called))], -1
        )


@dataclass(frozen=True)
class Cards(Labels):
    player: int

    def name(self, infoset):
        return f"{self.player}:{infoset}"

    def actions(self, infoset):
        return list(ACTIONS[self.player])

    def find(self, name):
        return [int(name[2:])] if name.startswith(f"{self.player}:") else []


def random_deal(seed, n=4, batch=()):
    deal = torch.rand(*batch, n * n, generator=torch.manual_seed(seed), dtype=torch.float64)
    return deal / deal.sum(-1, keepdim=True)


def one_bet(deal, operator=OneBet):
    n = round(deal.shape[-1] ** 0.5)
    treeplex = Treeplex([(0, 2, n)], [0] * n)
    return torchcfr.Game("one bet", (treeplex, treeplex), operator(deal, n), (Cards(0), Cards(1)))


def one_bet_tree(deal):
    """The same game, history by history."""
    n = round(deal.shape[-1] ** 0.5)

    def rules(history):
        if not history:
            return Chance(dict(enumerate(deal.unbind(-1))))
        (first, second), moves = divmod(history[0], n), history[1:]
        if moves in ((), ("bet",)):
            player = len(moves)
            return Decision(player, f"{player}:{(first, second)[player]}", ACTIONS[player])
        wins = float(np.sign(first - second))
        return {"pass": wins, "fold": 1.0, "call": 2 * wins}[moves[-1]]

    return torchcfr.python_game(rules)
