"""saved/layout.npz was written once, with a tree's layout in version 1. Never write it again."""

from pathlib import Path

import pytest
import torch

from torchcfr import Solution, score, solve


def test_a_tree_is_read_by_its_layout_and_continued(load, monkeypatch):
    game = load("kuhn")
    monkeypatch.setattr("torchcfr.games.trees.game.lay_out", None)
    saved = Solution.load(Path(__file__).parent / "saved" / "layout.npz")
    assert saved.strategy("1b") == pytest.approx(
        {"Pass": 0.6172991296, "Bet": 0.3827008704}, abs=1e-9
    )
    for source in (game, saved.game):
        torch.testing.assert_close(score(source, saved).gains, saved.gains)
    resumed, whole = (solve(game, "cfr+", 45, engine="torch", start=s) for s in (saved, None))
    torch.testing.assert_close(resumed.gains, whole.gains)
