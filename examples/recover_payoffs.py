"""Recover the hidden stakes of a Kuhn poker game from the decisions that two players made."""

import torch

import torchcfr

KUHN = torchcfr.load_game("kuhn")
TEMPERATURE = 0.1  # known, since only payoffs over temperature can be told from play
CARDS = ["Deal:0", "Deal:1", "Deal:2"]
INFOSETS = [card + line for card in "012" for line in ("", "p", "b", "pb")]


def game_with(stakes: torch.Tensor) -> torchcfr.Game:
    """Kuhn poker in which a called bet wins `stakes[0]` with a queen, `stakes[1]` with a king."""

    def payoff(history: tuple[str, ...], usual: torch.Tensor) -> torch.Tensor:
        if history[-2:] != ("Bet", "Bet"):
            return usual
        return usual.sign() * stakes[CARDS.index(max(history[:2])) - 1]

    return KUHN.replace(payoffs=payoff)


class Players(torch.nn.Module):
    """A layer from the stakes to the probabilities [infoset, action] of noisily rational play."""

    def __init__(self, stakes: list[float]) -> None:
        super().__init__()
        self.stakes = torch.nn.Parameter(torch.tensor(stakes, dtype=torch.float64))

    def forward(self) -> torch.Tensor:
        policy = torchcfr.qre(game_with(self.stakes), TEMPERATURE).policy
        return torch.stack([policy.probabilities(infoset) for infoset in INFOSETS])


def recover(hidden: list[float], decisions: int = 10_000) -> list[float]:
    """Watch `decisions` at each infoset, then find the stakes that make them most likely."""
    torch.manual_seed(0)
    counts = torch.distributions.Multinomial(decisions, Players(hidden)().detach()).sample()
    model = Players([2.0, 2.0])
    optimizer = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        surprise = -(counts * model().log()).sum() / counts.sum()
        surprise.backward()
        return surprise

    optimizer.step(loss)
    return model.stakes.tolist()


if __name__ == "__main__":
    for decisions in (100, 10_000, 1_000_000):
        queen, king = recover([1.5, 3.0], decisions)
        print(f"{decisions:>9,} decisions: {queen:.3f} and {king:.3f}, for the hidden 1.5 and 3")
