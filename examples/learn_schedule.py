"""Learn DCFR's discounts on small games, and try them on larger ones. Writes schedule.json.

γ weighs the average and leaves play alone, so its gradient through the iterations is tame. α and β
steer play, which is chaotic, so theirs is taken from pairs of perturbed solves instead.
"""

import torch

import torchcfr
from torchcfr.minimizers import LearnedDCFR

UNSEEN = ["leduc", "goofspiel_imp4", "liars_dice4", "liars_dice5", "battleship2", "battleship3"]
KUHN = torchcfr.load_game("kuhn")
DICE = torchcfr.load_game("liars_dice(numdice=1,dice_sides=3)")
SPREAD = 0.5  # of the perturbations


def training_games() -> list[torchcfr.Game]:
    """New batches of small games: two with noise on their payoffs, and random matrices."""

    def noisy(game: torchcfr.Game, members: int) -> torchcfr.Game:
        payoffs = game.terminal_payoffs()
        return game.replace(payoffs=payoffs * (1 + 0.1 * torch.randn(members, len(payoffs))))

    return [noisy(KUHN, 32), noisy(DICE, 8), torchcfr.matrix_game(torch.randn(32, 5, 5))]


def loss(games: list[torchcfr.Game], algo: LearnedDCFR, grad: str = "value") -> torch.Tensor:
    """The mean logarithm of exploitability at the schedule's horizon."""
    solutions = [torchcfr.solve(game, algo, algo.horizon, grad=grad) for game in games]
    return torch.stack([(s.exploitability + 1e-12).log().mean() for s in solutions]).mean()


def learn(steps: int = 20, iterations: int = 1000, pairs: int = 24) -> LearnedDCFR:
    torch.manual_seed(0)
    alpha_beta = torch.tensor([[1.5, 0.0]] * 5)  # DCFR's, at five points of the run
    gamma = torch.full((5, 1), 2.0, requires_grad=True)
    optimizer = torch.optim.Adam([alpha_beta, gamma], lr=0.4)
    annealing = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def schedule(shift: torch.Tensor | float = 0.0) -> LearnedDCFR:
        return LearnedDCFR(torch.cat([alpha_beta + shift, gamma.clamp(min=0)], 1), iterations)

    for step in range(steps):
        games = training_games()
        optimizer.zero_grad()
        current = loss(games, schedule(), grad="unroll")
        current.backward()
        with torch.no_grad():
            shifts = SPREAD * torch.randn(pairs, *alpha_beta.shape)
            slopes = [(loss(games, schedule(s)) - loss(games, schedule(-s))) * s for s in shifts]
            alpha_beta.grad = torch.stack(slopes).mean(0) / (2 * SPREAD**2)
        optimizer.step()
        annealing.step()
        print(f"step {step + 1}: typical exploitability {current.exp().item():.2e}", flush=True)
    with torch.no_grad():
        return schedule()


if __name__ == "__main__":
    learn().save("schedule.json")
    learned = LearnedDCFR(file="schedule.json")
    for name in ["kuhn", *UNSEEN]:
        game = torchcfr.load_game(name)
        solutions = [torchcfr.solve(game, algo, 1000) for algo in ("dcfr", "pdcfr+", learned)]
        print(name, *(f"{s.algo.name} {s.exploitability:.2e}" for s in solutions), sep="  ")
