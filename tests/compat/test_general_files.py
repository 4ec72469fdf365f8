"""These files in saved/ were written once, in format version 2. Never write them again."""

from pathlib import Path

import pytest
import torch

from tests.support.kinds import one_bet
from torchcfr import Solution, load_game, matrix_game, score, solve
from torchcfr.minimizers import DCFR

SAVED = Path(__file__).parent / "saved"
KUHN = "kuhn_poker(players=3)"
DEAL = torch.arange(1, 10, dtype=torch.float64) / 45

# Name -> the game and the algorithm, and the players' values after 40 iterations.
RUNS = {
    "bimatrix": (
        lambda: matrix_game([[3, 0], [1, 2.5]], [[0, 2], [1.5, 0.1]], rows=["up", "down"]),
        DCFR(alternating=False),
        [1.6453162039, 0.8557714803],
    ),
    "three_players": (
        lambda: load_game(KUHN).lock({"2pb": [0.25, 0.75]}),
        "cfr+",
        [-0.0229866665, -0.0097507634, 0.0327374299],
    ),
    "three_replaced": (
        lambda: load_game(KUHN).replace(chance={(): [0.4, 0.3, 0.2, 0.1]}),
        "auto",
        [-0.5509533985, 0.2348764397, 0.3160769589],
    ),
    "operator": (lambda: one_bet(DEAL), "dcfr", [0.2221880535, -0.2221880535]),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_version_2_solution_is_read_and_continued(name):
    (make, algo, values), saved = RUNS[name], Solution.load(SAVED / f"{name}.npz")
    assert saved.iterations == 40
    assert saved.values.tolist() == pytest.approx(values, abs=1e-9)
    for game in (make(), *[saved.game] * (name != "operator")):
        torch.testing.assert_close(score(game, saved).gains, saved.gains)
    resumed = solve(make(), algo, 45, engine="torch", start=saved)
    whole = solve(make(), algo, 45, engine="torch", start=solve(make(), algo, 40, engine="torch"))
    torch.testing.assert_close((resumed.gains, resumed.figures), (whole.gains, whole.figures))
