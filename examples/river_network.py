"""Train a river value network, solve a turn with it at the leaves, and score the result exactly."""

import sys
from functools import cache

import torch
from phevaluator import evaluate_cards
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchcfr
from torchcfr.games.holdem import HANDS, parse_range
from torchcfr.search.holdem import RandomSituations, ValueData, solve_situations

CARDS = [rank + suit for rank in "23456789TJQKA" for suit in "cdhs"]
TURN = {
    "board": "Qh7h4s9c",
    "oop": "TT+,AJs+,KQs,A5s-A2s:0.5,AQo+,76s:0.25",
    "ip": "JJ-44,AQs-A9s,KTs+,QTs+,JTs,T9s,98s,65s,AQo:0.5",
}


class RiverNetwork(nn.Module):
    """Each hand's value from its equity and from a summary of both ranges.

    Untrained, it gives the value of checking down. Shapes: N situations, H hands in either range.
    """

    def __init__(self, hands: Tensor, width: int = 32) -> None:
        super().__init__()
        self.hands, self.showdowns = hands, cache(self._showdowns)
        self.embed = nn.Sequential(nn.Linear(4, width), nn.ReLU(), nn.Linear(width, width))
        self.context = nn.Linear(2 * width, width)
        self.head = nn.Sequential(
            nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1)
        )
        for weights in self.head[-1].parameters():
            nn.init.zeros_(weights)

    def forward(self, boards: Tensor, depths: Tensor, ranges: Tensor) -> Tensor:
        """[N, 2, H] values in pots, of `boards` [N, 5], stack / pot [N] and `ranges` [N, 2, H]."""
        results = torch.stack([self.showdowns(*board) for board in boards.tolist()])
        won, met = (ranges[:, None] @ results).unbind(1)
        own = won / met.clamp(min=1e-6)  # each hand against its own range, from -1 to 1
        edge, depth = own.flip(1), depths.log()[:, None, None]
        features = torch.broadcast_tensors(3 * edge, 3 * own, depth, torch.tensor([[-1.0], [1.0]]))
        hidden = self.embed(torch.stack(features, -1))
        means = ranges[:, :, None] @ hidden.relu()
        hidden = hidden + self.context(torch.cat([means, means.flip(1)], -1))
        return edge / 2 + self.head(hidden)[..., 0]

    def bind(self, leaves):
        """The leaf function, which `torchcfr.cut` asks for."""

        def leaf_values(*beliefs: Tensor) -> tuple[Tensor, ...]:
            values = torch.zeros(len(leaves.pots), 2, len(HANDS))
            ranges = torch.stack([own[:, self.hands] for own in beliefs], 1).float()
            in_pots = self(leaves.boards, leaves.stacks / leaves.pots, ranges)
            values[..., self.hands] = in_pots * leaves.pots[:, None, None]
            return values.unbind(1)

        return leaf_values

    def _showdowns(self, *board: int) -> Tensor:
        """[2, H, H] what the column's hand wins against the row's, and whether the two can meet."""
        holes = [[CARDS.index(HANDS[h][:2]), CARDS.index(HANDS[h][2:])] for h in self.hands]
        ranks = [evaluate_cards(*board, *two) if set(two).isdisjoint(board) else 0 for two in holes]
        cards, ranks = nn.functional.one_hot(torch.tensor(holes), 52).sum(1), torch.tensor(ranks)
        meet = (cards @ cards.T == 0) & (ranks > 0) & (ranks[:, None] > 0)
        return torch.stack([(ranks[:, None] - ranks).sign() * meet, meet]).float()


def train(network: RiverNetwork, data: ValueData, epochs: int) -> None:
    loader = DataLoader(data, batch_size=32, shuffle=True)
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, epochs * len(loader))
    for _ in range(epochs):
        for batch in loader:
            ranges, values, mask = (
                batch[k][..., network.hands] for k in ("ranges", "values", "mask")
            )
            found = network(batch["board"], batch["stack"] / batch["pot"], ranges)
            wanted = values / batch["pot"][:, None, None]
            loss = nn.functional.huber_loss(found[mask], wanted[mask], delta=0.1)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()


def true_exploitability(game, network: RiverNetwork, iterations: int) -> float:
    """In per cent of the pot, of the network's turn strategy with each river solved after it."""
    turn = torchcfr.solve(torchcfr.cut(game, network, round=1), "dcfr", iterations)
    whole = torchcfr.solve(game.lock(dict(turn.policy)), "dcfr", 5 * iterations)
    return game.units(torchcfr.exploitability(game, whole.policy))["percent_of_pot"].item()


def main(folder: str, spot=TURN, situations=1000, epochs=50, iterations=100) -> tuple[float, float]:
    torch.manual_seed(0)
    game = torchcfr.holdem(pot=200, stack=800, **spot)
    rivers = RandomSituations(situations, pot=200, stack=(40, 900), **spot)
    data = solve_situations(rivers, folder, iterations=300, progress=True)
    network = RiverNetwork((parse_range(spot["oop"]) + parse_range(spot["ip"])).nonzero()[:, 0])
    before = true_exploitability(game, network, iterations)
    print(f"Rivers valued as if checked down: {before:.2f}% of the pot")
    train(network, data, epochs)
    after = true_exploitability(game, network, iterations)
    print(f"Rivers valued by the network: {after:.2f}% of the pot")
    return before, after


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "runs/river_values")
