"""Kuhn poker for any number of players, as a simulator: checked, solved and trained on."""

import torch
from torch.nn.functional import one_hot

import torchcfr
from torchcfr import CHANCE, TERMINAL, Simulator, State, deep


class Kuhn(Simulator):
    """Each antes 1 and gets a card. In turn they pass or bet 1, until all have answered a bet."""

    def __init__(self, players=2, cards=3, device="cpu"):
        self.players, self.cards, self.device = players, cards, device

    def start(self, count):
        # The moves so far: each one's card, and then the passes (0) and bets (1). −1 is none yet.
        return self.state(torch.full((count, 3 * self.players - 1), -1, device=self.device))

    def step(self, state, actions):
        made = (state.data >= 0).sum(1, keepdim=True)
        return self.state(state.data.scatter(1, made, actions[:, None]))

    def chances(self, state):
        dealt = one_hot(state.data[:, : self.players] + 1, self.cards + 1).sum(1)
        return 1 - dealt[:, 1:]

    def observe(self, state, players):
        card = state.data.gather(1, players[:, None])[:, 0]
        bets = one_hot(state.data[:, self.players :] + 1, 3)[..., 1:]
        return torch.cat([one_hot(card, self.cards), bets.flatten(1)], 1)

    def names(self, state):  # optional
        rows = zip(state.data.tolist(), state.player.tolist(), strict=True)
        return [
            str(moves[player]) + "".join("pb"[move] for move in moves[self.players :] if move >= 0)
            for moves, player in rows
        ]

    def state(self, moves):
        cards, bets = moves[:, : self.players], moves[:, self.players :]
        turn = (moves >= 0).sum(1) - self.players
        over = turn == self.players + (bets == 1).int().argmax(1)  # a round from the first bet
        player = torch.where(turn < 0, CHANCE, torch.where(over, TERMINAL, turn % self.players))
        stakes = 1 + (bets == 1)[:, : self.players].long()
        stakes[:, :-1] += (bets == 1)[:, self.players :]
        winner = one_hot((stakes * self.cards + cards).argmax(1), self.players)
        legal = torch.ones(len(moves), 2, dtype=torch.bool, device=self.device)
        return State(moves, player, legal, winner * stakes.sum(1, keepdim=True) - stakes)


if __name__ == "__main__":
    print(torchcfr.check_simulator(Kuhn()))
    print(torchcfr.solve(Kuhn(), target=1e-6).value)  # −1/18
    print(deep.train(Kuhn(players=3, cards=4), "deep_mmd", 100))  # with its exact exploitability
    large = deep.train(Kuhn(players=6, cards=13), "deep_mmd", 20)  # too large to list
    print(large.match())
