"""How far the 169 classes' equities and frequencies on a subset of flops are from those on all.

python benchmarks/flops.py 3 10 25 100
"""

import sys

import numpy as np

from torchcfr.games.holdem.boards import Boards
from torchcfr.games.holdem.cards import parse_cards
from torchcfr.games.holdem.equities import flop_leads
from torchcfr.games.holdem.flops import flop_subset, matching_subset


def figures(flops: Boards) -> tuple[np.ndarray, np.ndarray]:
    """[169] each class's equity against a random hand, and its share of the deals."""
    cards, weights = np.array([*map(parse_cards, flops)]), np.array([*flops.values()])
    pairs, leads = (weights @ own for own in flop_leads(cards))
    return 0.5 + leads / pairs / 2, pairs / pairs.sum()


if __name__ == "__main__":
    exact, dealt = figures(flop_subset(1755))
    for count in map(int, sys.argv[1:] or [3, 10, 25, 100]):
        equity, shares = figures(matching_subset(count))
        errors = 100 * abs(equity - exact)
        print(
            f"{count} flops: equity off by {(dealt @ errors**2) ** 0.5:.2f} points (root mean "
            f"square), at most {errors.max():.2f}; frequency by {abs(shares / dealt - 1).max():.1%}"
        )
