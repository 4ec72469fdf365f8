"""Fit how noisily people bid, and how much they enjoy winning, to the log of an auction.

Two bidders each learn a private value and make one sealed bid. The higher bid wins and is paid.
People tend to bid more than an equilibrium does. Noise is one explanation, and a joy of winning is
another. The likelihood of the agent quantal response equilibrium tells them apart.
"""

import math

import torch

import torchcfr
from torchcfr import Chance, Decision

VALUES, BIDS = [2, 4, 6], range(7)


def first_price(joy: float) -> torchcfr.Game:
    """The auction in which the winner earns the value, less the bid, plus `joy`."""

    def rules(history: tuple[int, ...]) -> Chance | Decision | tuple[float, ...]:
        values, bids = history[:2], history[2:]
        if len(values) < 2:
            return Chance(VALUES)
        if (bidder := len(bids)) < 2:
            return Decision(bidder, f"value {values[bidder]}", list(BIDS))
        wins = [(bid == max(bids)) / bids.count(max(bids)) for bid in bids]  # a coin breaks a tie
        return tuple(wins[i] * (values[i] - bids[i] + joy) for i in (0, 1))

    return torchcfr.python_game(rules, name="auction")


AUCTION = first_price(joy=0)
MONEY = AUCTION.terminal_payoffs()
WINS = first_price(joy=1).terminal_payoffs() - MONEY


def bidding(parameters: torch.Tensor) -> torch.Tensor:
    """[value, bid] the probability of each bid, given (log temperature, joy). Bidders are alike."""
    log_temperature, joy = parameters
    game = AUCTION.replace(payoffs=MONEY + joy * WINS)
    policy = torchcfr.qre(game, log_temperature.exp(), agent=True).policy
    return torch.stack([policy.probabilities(f"value {value}", player=0) for value in VALUES])


def simulate(temperature: float, joy: float, rows: int) -> torch.Tensor:
    """[rows, 2] a log: the place of a bidder's value in VALUES, and the bid."""
    random = torch.Generator().manual_seed(0)
    hidden = torch.tensor([math.log(temperature), joy], dtype=torch.float64)
    values = torch.randint(len(VALUES), (rows,), generator=random)
    bids = torch.multinomial(bidding(hidden)[values], 1, generator=random)[:, 0]
    return torch.stack([values, bids], 1)


def fit(log: torch.Tensor) -> tuple[list[float], list[float]]:
    """The likeliest temperature and joy, and their standard errors."""

    def surprise(parameters: torch.Tensor) -> torch.Tensor:
        return -bidding(parameters)[log[:, 0], log[:, 1]].log().mean()

    parameters = torch.zeros(2, dtype=torch.float64, requires_grad=True)  # temperature 1, no joy
    optimizer = torch.optim.LBFGS([parameters], line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        (value := surprise(parameters)).backward()
        return value.detach()

    optimizer.step(loss)
    information = len(log) * torch.autograd.functional.hessian(surprise, parameters)
    relative_error, joy_error = information.inverse().diagonal().sqrt().tolist()
    log_temperature, joy = parameters.tolist()
    temperature = math.exp(log_temperature)
    return [temperature, joy], [temperature * relative_error, joy_error]


if __name__ == "__main__":
    for rows in (200, 2_000, 200_000):
        (temperature, joy), errors = fit(simulate(temperature=0.3, joy=0.8, rows=rows))
        print(
            f"{rows:>7,} bids: temperature {temperature:.3f} ± {errors[0]:.3f} and joy {joy:.3f} ± "
            f"{errors[1]:.3f}, for the hidden 0.3 and 0.8"
        )
