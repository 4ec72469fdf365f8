"""Poker favours the second player. Find the ante of theirs that makes it fair."""

import torch

import torchcfr


def with_ante(game: torchcfr.Game, ante: torch.Tensor) -> torchcfr.Game:
    """The game in which the second player antes `ante`, not 1. They lose it with the pot."""
    payoffs = game.terminal_payoffs()
    # A split pot gives the first player half of the difference between the antes.
    return game.replace(payoffs=payoffs + (ante - 1) * (payoffs.sign() + 1) / 2)


def fair_ante(name: str, steps: int = 4) -> float:
    """Newton's method on the game's value, whose slope the envelope theorem gives."""
    game, ante = torchcfr.load_game(name), 1.0
    for _ in range(steps):
        guess = torch.tensor(ante, dtype=torch.float64, requires_grad=True)
        value = torchcfr.solve(with_ante(game, guess), target=1e-6).value
        (slope,) = torch.autograd.grad(value, guess)
        print(f"{name}: ante {ante:.6f}, value {value.item():+.1e}")
        ante -= (value / slope).item()
    return ante


if __name__ == "__main__":
    fair_ante("kuhn")
    fair_ante("leduc")
