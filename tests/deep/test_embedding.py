"""Training inside other people's programs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch

import torchcfr
from torchcfr import deep

ALGO = deep.DeepPDCFRPlus(episodes=50, hidden=[8], steps=5, policy_steps=5, batch_size=4)


def figure(seed=0):
    return deep.train("kuhn", ALGO, 3, seed=seed).exploitability.item()


@pytest.mark.parametrize(
    "mode", [lambda: torch.autocast("cpu"), torch.inference_mode, torch.no_grad]
)
def test_the_callers_modes_change_nothing(mode):
    with mode():
        inside = figure()
    assert inside == figure()


def test_trainers_in_threads_keep_their_seeds():
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(figure, range(3))) == [figure(seed) for seed in range(3)]


def test_a_missed_target_is_flagged_and_warns():
    with pytest.warns(RuntimeWarning, match="missed the target of 1e-06") as caught:
        assert not deep.train("kuhn", ALGO, 1, 1e-6).converged
    assert len(caught) == 1
    assert deep.train("kuhn", ALGO, 1, 1.0).converged
    assert deep.train("kuhn", ALGO, 1).converged is None


def test_a_trainers_figures_are_certified(load):
    kuhn = load("kuhn")
    shifted = kuhn.replace(payoffs=kuhn.terminal_payoffs() + 1e13)
    for game in (shifted, kuhn.to(dtype="float32")):
        trainer = deep.train(game, deep.ExternalMCCFR(episodes=20), 1)
        truth = torchcfr.exploitability(kuhn, trainer.policy)
        torch.testing.assert_close(trainer.exploitability.double(), truth, rtol=0, atol=1e-7)
    halves = replace(kuhn, constant_sum=3.0)
    scores = deep.train(halves, deep.ExternalMCCFR(episodes=20), 1).scores()
    assert scores.values.sum().item() == pytest.approx(3)
