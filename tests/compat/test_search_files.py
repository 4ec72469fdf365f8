"""A solve with a depth limit and a run of ReBeL, each written once. Never write them again."""

from pathlib import Path

import torch

from torchcfr import Solution, cut, deep, solve

SAVED = Path(__file__).parent / "saved"
REBEL = deep.ReBeL(
    episodes=10, steps=3, search_iterations=4, play_iterations=4, playthroughs=4, hidden=[4]
)


def limited():
    return cut("kuhn", lambda first, second: (3 * first - 1, second.flip(-1)), depth=2)


def test_a_solve_with_a_depth_limit_says_so_and_continues():
    saved = Solution.load(SAVED / "depth_limited.npz")
    assert saved.iterations == 5 and "depth limit" in saved.note
    resumed, whole = (solve(limited(), "dcfr", 8, engine="torch", start=s) for s in (saved, None))
    torch.testing.assert_close(resumed.gains, whole.gains)


def test_a_run_of_rebel_continues():
    resumed = deep.train("kuhn", "rebel", 2, start=SAVED / "rebel.npz")
    whole = deep.train("kuhn", REBEL, 2)
    torch.testing.assert_close(*(run.networks["values"].state_dict() for run in (resumed, whole)))
