"""Kuhn poker written in Python, and how its value changes with the size of the bet."""

import torch

import torchcfr
from torchcfr import Chance, Decision

CARDS = "JQK"


def kuhn(bet=1.0):
    def rules(history):
        cards, moves = history[:2], history[2:]
        if len(cards) < 2:
            return Chance([card for card in CARDS if card not in cards])
        winner = 1 if CARDS.index(cards[0]) > CARDS.index(cards[1]) else -1
        player = len(moves) % 2
        if moves == ("check", "check"):
            return winner
        if "call" in moves:
            return winner * (1 + bet)
        if "fold" in moves:
            return 1 if player == 0 else -1  # the other player has just folded
        actions = ["fold", "call"] if "bet" in moves else ["check", "bet"]
        return Decision(player, " ".join([cards[player], *moves]), actions)

    return torchcfr.python_game(rules, name="kuhn")


if __name__ == "__main__":
    bet = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    solution = torchcfr.solve(kuhn(bet), target=1e-9)
    solution.value.backward()
    print(f"value {solution.value:.6f}, d value / d bet {bet.grad:.6f}")
    print("a queen facing a bet:", solution.strategy("Q bet"))
