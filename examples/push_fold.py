"""Heads-up push/fold hold'em as a public game, in which the stack may be a batch.

python examples/push_fold.py 10 15.5    # the effective stacks, in big blinds
"""

import argparse
from functools import cache

import numpy as np
import torch

import torchcfr
from torchcfr import Decision
from torchcfr.games.holdem import HANDS, preflop_equities

RANKS = "23456789TJQKA"
NAMES = [h[0] + h[2] + ("" if h[0] == h[2] else "s" if h[1] == h[3] else "o") for h in HANDS]
CLASSES, CLASS = np.unique(NAMES, return_inverse=True)


@cache
def matchups() -> tuple[np.ndarray, np.ndarray]:
    """[169, 169] the ways to deal two classes, and the first's chance to win less that to lose."""
    leads, member = 2 * preflop_equities().numpy() - 1, np.eye(len(CLASSES))[CLASS]
    deals = member.T @ np.isfinite(leads) @ member
    return deals, member.T @ np.nan_to_num(leads) @ member / deals


def push_fold(stack: float | torch.Tensor) -> torchcfr.Game:
    """The small blind goes all in or folds. `stack` may be a batch, and may carry a gradient."""
    deal, showdown = map(torch.from_numpy, matchups())
    stake = torch.as_tensor(stack, dtype=torch.float64)[..., None, None]

    def rules(history: tuple[str, ...]):
        return {
            (): Decision(0, "", ["fold", "push"]),
            ("fold",): -0.5,
            ("push",): Decision(1, "facing a push", ["fold", "call"]),
            ("push", "fold"): 1.0,
            ("push", "call"): stake * showdown,
        }[history]

    return torchcfr.public_game(rules, (CLASSES, CLASSES), deal, name="push/fold")


def share(solution: torchcfr.Solution, infoset: str, action: str) -> float:
    """Of all 1,326 hands, how many take the action at an infoset such as "{} facing a push"."""
    combos = matchups()[0].sum(1)
    plays = [solution.strategy(infoset.format(hand))[action] for hand in CLASSES]
    return float(combos @ plays / combos.sum())


def chart(solution: torchcfr.Solution, infoset: str, action: str) -> str:
    """The classes that mostly take the action, with the suited ones above the diagonal."""

    def cell(row: int, column: int) -> str:
        suffix = "" if row == column else "s" if row > column else "o"
        hand = RANKS[max(row, column)] + RANKS[min(row, column)] + suffix
        return f"{hand if solution.strategy(infoset.format(hand))[action] > 0.5 else '.':4}"

    ranks = range(12, -1, -1)
    return "\n".join("".join(cell(row, column) for column in ranks) for row in ranks)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Solve heads-up push/fold hold'em.")
    parser.add_argument("stacks", nargs="*", type=float, default=[10.0], help="in big blinds")
    stacks = parser.parse_args().stacks
    if not all(1 <= stack < torch.inf for stack in stacks):
        parser.error("a stack must be finite, and at least the big blind of 1")
    solutions = torchcfr.solve(push_fold(torch.tensor(stacks, dtype=torch.float64)), target=1e-9)
    for member, stack in enumerate(stacks):
        solution = solutions[member]
        value, error = solution.value.item(), solution.exploitability.item()
        print(f"{stack:g} big blinds: the small blind makes {value:+.6f} ± {2 * error:.0e}")
        for infoset, action in (("{}", "push"), ("{} facing a push", "call")):
            print(f"\n{share(solution, infoset, action):.1%} of hands {action}")
            print(chart(solution, infoset, action), end="\n\n")
