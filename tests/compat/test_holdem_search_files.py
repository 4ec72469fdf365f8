"""saved/subgame.npz and saved/values were written once. Never write them again."""

import shutil
from pathlib import Path

import pytest
import torch

from torchcfr import Solution, score, solve
from torchcfr.games.holdem import HANDS
from torchcfr.search.holdem import ValueData, solve_situations

SAVED = Path(__file__).parent / "saved"


def test_a_subgame_with_a_new_size_is_read_and_continued():
    saved = Solution.load(SAVED / "subgame.npz")
    node = saved.node("check/check/9s/check")
    assert (node.board, node.actions) == ("Ts3h2h5c9s", ["check", "bet 30", "allin 100"])
    assert node.strategy("QQ")["bet 30"] == pytest.approx(0.1160866588, abs=1e-9)
    torch.testing.assert_close(score(saved.game, saved).gains, saved.gains)
    resumed, whole = (solve(saved.game, "cfr+", 9, engine="torch", start=s) for s in (saved, None))
    torch.testing.assert_close(resumed.gains, whole.gains)


@pytest.mark.slow
def test_a_folder_of_values_is_read_and_continued(tmp_path):
    (item,) = ValueData(SAVED / "values")
    assert item["board"].tolist() == [35, 6, 2, 12, 31] and item["pot"] == 100
    assert item["values"][:, HANDS.index("ThTc")].tolist() == pytest.approx([100, 125], abs=0.3)
    situations = [("Ts3h2h5c9s", 100, stack, "AA,QQ", "KK") for stack in (100, 50)]
    folder = shutil.copytree(SAVED / "values", tmp_path / "values")
    data = solve_situations(situations, folder, bets={"oop": "a", "ip": ""})
    assert data.solved == 1 and torch.equal(data[0]["values"], item["values"])
