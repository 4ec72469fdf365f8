"""These runs in saved/ were written once, in format version 1. Never write them again."""

from pathlib import Path

import pytest
import torch

import torchcfr
from torchcfr import deep

SAVED = Path(__file__).parent / "saved"

# The exploitability of the average and of the current policy, after 3 iterations on Kuhn.
RUNS = {
    "deep_cfr": (0.466736, 0.404897),
    "deep_pdcfr+": (0.455751, 0.664378),
    "outcome_mccfr": (0.458258, 0.143801),
    "dream": (0.461242, 0.282924),
    "escher": (0.459301, 0.666667),
    "deep_mmd": (0.304222, 0.304222),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_version_1_run_is_read_and_continued(load, name):
    game = load("kuhn")
    if name == "outcome_mccfr":  # such a game is recognised by its content
        game = game.replace(payoffs=torch.arange(30.0) % 7)
    trainer = deep.Trainer(game, start=SAVED / f"{name}.npz")
    assert (trainer.algo.name, trainer.seed, trainer.iterations) == (name, 5, 3)
    policies = trainer.policy, trainer.current_policy
    scores = [torchcfr.exploitability(game, policy).item() for policy in policies]
    assert scores == pytest.approx(RUNS[name], abs=1e-4)
    trainer.step(2)
    assert trainer.episodes == 300
    assert trainer.exploitability.item() != pytest.approx(scores[0], abs=1e-4)
