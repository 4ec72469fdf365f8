"""Defaults follow the game's size, and what was set stays."""

import pickle
from dataclasses import dataclass

import pytest

from torchcfr import deep
from torchcfr.deep.environments import open_environment
from torchcfr.deep.environments.base import is_large


@pytest.mark.parametrize(
    ("game", "large"),
    [
        ("kuhn", False),
        ("leduc", False),
        ("tic_tac_toe", False),
        ("phantom_ttt", True),
        ("liars_dice(numdice=2)", True),
        ("connect_four", True),
    ],
)
def test_the_size_does_not_depend_on_whether_the_game_is_listed(game, large):
    assert is_large(open_environment(game, False, 100)) == large


@pytest.mark.parametrize("kind", [deep.DeepPDCFRPlus, deep.DeepCFR, deep.DeepMMD])
def test_only_a_large_game_changes_the_defaults(kind):
    assert deep.Trainer("kuhn", kind.name, max_histories=1).algo == kind()
    assert deep.Trainer("phantom_ttt", kind.name).algo == kind(**kind.large) != kind()


def test_a_setting_wins_even_if_it_is_the_small_default():
    usual = deep.DeepMMD()
    algo = pickle.loads(pickle.dumps(deep.DeepMMD(episodes=usual.episodes, batch_size=None)))
    assert algo == usual
    taken = deep.Trainer("phantom_ttt", algo).algo
    assert (taken.episodes, taken.batch_size) == (usual.episodes, usual.large["batch_size"])


def test_a_subclasss_own_default_wins():
    @dataclass(frozen=True, kw_only=True)
    class Mine(deep.DeepCFR):
        episodes: int = 3

    taken = deep.Trainer("phantom_ttt", Mine()).algo
    assert (taken.episodes, taken.steps) == (3, deep.DeepCFR.large["steps"])


def test_a_resumed_run_keeps_the_defaults_that_it_began_with(tmp_path):
    began = deep.DeepPDCFRPlus(**deep.DeepPDCFRPlus(episodes=5).hyperparameters)
    deep.Trainer("phantom_ttt", began).save(path := tmp_path / "run.npz")
    for algo in (None, "deep_pdcfr+", deep.DeepPDCFRPlus(episodes=5)):
        assert deep.Trainer("phantom_ttt", algo, start=path).algo == began


@pytest.mark.parametrize("name", ["deep_pdcfr+", "escher", "deep_mmd", "outcome_mccfr"])
def test_the_payoffs_units_change_no_strategy(load, name):
    def trained(factor):
        game = load("kuhn").replace(payoffs=load("kuhn").terminal_payoffs() * factor)
        return deep.train(game, deep.ALGORITHMS[name](episodes=50), 2).exploitability / factor

    assert trained(2.0**-200) == trained(1) == trained(2.0**200)


@pytest.mark.parametrize(("name", "key"), [("dream", "balanced"), ("escher", "backup")])
def test_a_run_from_before_a_hyperparameter_goes_on_without_it(tmp_path, monkeypatch, name, key):
    trainer = deep.Trainer("phantom_ttt", name)
    earlier = trainer.algo.hyperparameters
    assert earlier.pop(key)
    with monkeypatch.context() as patch:
        patch.setattr(type(trainer.algo), "hyperparameters", earlier)
        trainer.save(path := tmp_path / "run.npz")
    for algo in (None, type(trainer.algo)()):
        assert not getattr(deep.Trainer("phantom_ttt", algo, start=path).algo, key)
