"""The files in saved/ were written once, in format version 1. Never write them again."""

from pathlib import Path

import pytest
import torch

import torchcfr
from tests.support import ROOT
from torchcfr import Solution, solve
from torchcfr.minimizers import ALGORITHMS, DCFR

SAVED = Path(__file__).parent / "saved"
MATRICES = [[[1, 0, 5], [0, 2, 0]], [[3, -1, 2], [-2, 4, 1]]]

# Name -> how the run was made, an infoset of it, and its strategy there after 40 iterations.
RUNS = {
    "tree": (
        lambda: (torchcfr.load_game("kuhn"), "pdcfr+"),
        "1b",
        {"Pass": 0.6666847484, "Bet": 0.3333152516},
    ),
    "replaced": (
        lambda: (
            torchcfr.load_game("kuhn")
            .replace(chance={(): [0.5, 0.3, 0.2]})
            .lock({"2": [0.25, 0.75]}),
            "apcfr+",
        ),
        "1b",
        {"Pass": 0.6647909138, "Bet": 0.3352090862},
    ),
    "matrices": (
        lambda: (
            torchcfr.matrix_game(MATRICES, rows=["up", "down"]),
            DCFR(gamma=torch.tensor([1.0, 3.0])),
        ),
        "row",
        {"up": [0.6670041429, 0.6254679425], "down": [0.3329958571, 0.3745320575]},
    ),
    "river": (
        lambda: (
            torchcfr.holdem("Ts3h2h5c9s", 100, 200, "AA,76s,QhJh:0.5", "KK,A4s", "50%,a", "a"),
            "cfr+",
        ),
        "KsKh/bet 50",
        {"fold": 0.546298401, "call": 0.306881065, "allin 200": 0.146820534},
    ),
    "turn": (  # with a deal, and clubs and diamonds alike
        lambda: (torchcfr.holdem("Ts3s2h5h", 100, 150, "AA,76s", "KK", "50%", "a"), "cfr+"),
        "KsKh/check/check/7c/bet 50",
        {"fold": 0.8336565472, "call": 0.160449928, "allin 150": 0.0058935248},
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_version_1_solution_is_read_and_continued(name):
    make, infoset, strategy = RUNS[name]
    saved, (game, algo) = Solution.load(SAVED / f"{name}.npz"), make()
    assert saved.iterations == 40
    assert saved.strategy(infoset) == {a: pytest.approx(p, abs=1e-9) for a, p in strategy.items()}
    for source in (game, saved.game):
        torch.testing.assert_close(torchcfr.exploitability(source, saved), saved.exploitability)
    resumed, whole = (solve(game, algo, 45, engine="torch", start=s) for s in (saved, None))
    torch.testing.assert_close(resumed.gains, whole.gains)


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_a_version_1_strategy_is_read(suffix):
    policy = torchcfr.load_policy("kuhn", SAVED / f"tree.{suffix}")
    assert policy["1b"] == pytest.approx(RUNS["tree"][2], abs=1e-9)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_the_format_lists_all_that_an_algorithm_keeps(name):
    """Saved files hold these keys, so a change to them needs a new version."""
    state = solve("nfg3", name, 100, engine="torch").state
    rows = (ROOT / "docs" / "format.md").read_text("utf-8").splitlines()
    cells = [row.split("|")[3] for row in rows if row.startswith(f"| `{name}` | `state.")]
    assert {*state.extras[0], *state.memory} == set("".join(cells).split("`")[1::2])
