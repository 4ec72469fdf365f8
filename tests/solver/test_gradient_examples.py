"""The three examples of docs/gradients.md, in reduced form."""

import runpy

import pytest
import torch

from tests.support import ROOT
from torchcfr import solve
from torchcfr.minimizers import DCFR, LearnedDCFR


def example(name):
    return runpy.run_path(ROOT / "examples" / f"{name}.py")


def test_recover_payoffs():
    found = example("recover_payoffs")["recover"]([1.5, 3.0], decisions=100_000)
    assert found == pytest.approx([1.5, 3.0], abs=0.05)


def test_fair_ante(load):
    names = example("fair_ante")
    ante = names["fair_ante"]("kuhn", steps=3)
    # The rules once more: who loses the pot loses their own ante, and 1 more after a call.
    payoffs = {
        history: ante + usual - 1 if usual > 0 else usual
        for history, usual in zip(
            load("kuhn").terminal_histories(), load("kuhn").terminal_payoffs().tolist(), strict=True
        )
    }
    assert abs(solve(load("kuhn").replace(payoffs=payoffs), target=1e-8).value) < 1e-6


def test_learn_schedule(tmp_path):
    names = example("learn_schedule")
    names["learn"](steps=4, iterations=40, pairs=4).save(tmp_path / "schedule.json")
    learned = LearnedDCFR(file=tmp_path / "schedule.json", horizon=40)
    games = names["training_games"]()
    untrained = torch.stack([solve(g, DCFR(), 40).exploitability.log().mean() for g in games])
    assert names["loss"](games, learned) < untrained.mean() - 0.05
