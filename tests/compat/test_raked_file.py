"""saved/raked.npz was written once, in format version 2. Never write it again."""

from pathlib import Path

import pytest
import torch

from torchcfr import Solution, holdem, score, solve


def test_a_raked_spot_with_decimal_chips_is_read_and_continued():
    saved = Solution.load(Path(__file__).parent / "saved" / "raked.npz")
    spot = "Ts3s2h5h9h", 12.5, 20.25, "AA,76s", "KK", "1/3 pot", "a"
    game = holdem(*spot, rake="5%", rake_cap=1.5)
    strategy = {"fold": 0.2427988152, "call": 0.7561369594, "allin 20.25": 0.0010642254}
    assert saved.strategy("KsKd/bet 4.17") == pytest.approx(strategy, abs=1e-9)
    assert saved.values.tolist() == pytest.approx([3.9805003143, -4.8843098614], abs=1e-9)
    for source in (game, saved.game):
        torch.testing.assert_close(score(source, saved).values, saved.values)
    resumed, whole = (solve(game, "cfr+", 45, engine="torch", start=s) for s in (saved, None))
    torch.testing.assert_close(resumed.gains, whole.gains)
