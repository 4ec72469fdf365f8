"""saved/compressed.npz was written once, in format version 3, saved/matched.npz in version 7, and
saved/matched_float32.npz in version 8.

Never write them again.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support.commands import assert_same_state
from torchcfr import Solution, holdem, solve

PATH = Path(__file__).parent / "saved" / "compressed.npz"
SPOT = "Ts3s2h5h9c", 100, 150, "AA,76s", "KK,88", "50%", "a"


def test_a_state_in_16_bits_is_read_and_continued():
    saved = Solution.load(PATH)
    strategy = {"fold": 0.33268246, "call": 0.66731757, "allin 150": 0}
    assert saved.strategy("KsKd/bet 50") == pytest.approx(strategy, abs=1e-7)
    assert saved.iterations == 100 and saved.state.regret[0][1] == 2.34375
    # Its answer is the strategy that auto has kept, which two more iterations do not beat.
    resumed = solve(holdem(*SPOT), "auto", 102, engine="torch", start=saved)
    assert resumed.gains.tolist() == pytest.approx([0.01953543, 7.74e-6], abs=1e-8)
    torch.testing.assert_close(resumed.gains.float(), saved.gains)


def test_it_is_written_again_in_version_3(tmp_path):
    (saved := Solution.load(PATH)).save(path := tmp_path / "again.npz")
    assert_same_state(Solution.load(path), saved)
    for written in (PATH, path):
        with np.load(written) as file:
            header = json.loads(file["header.json"])
            arrays = (header["state"][key][0]["$array"] for key in ("regret", "average"))
            assert [file[name].dtype for name in arrays] == [np.uint16, np.float16]
        assert header["version"] == 3


@pytest.mark.parametrize("name", ["matched.npz", "matched_float32.npz"])
def test_a_state_without_a_strategy_plays_its_positive_regrets(name):
    saved = Solution.load(PATH.with_name(name))
    assert saved.state.strategy == () and saved.iterations == 20
    for treeplex, regret, played in zip(
        saved.game.treeplexes, saved.state.regret, saved.current_policy.strategies, strict=True
    ):
        expected = treeplex.normalize(regret.float().relu())
        torch.testing.assert_close(played.float(), expected, rtol=0, atol=1e-3)
    resumed = solve(holdem(*SPOT), "dcfr", 60, engine="torch", start=saved)
    assert resumed.exploitability < saved.exploitability / 2
