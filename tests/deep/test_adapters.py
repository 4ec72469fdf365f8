"""The adapters, by their libraries' own tests and by what they pay."""

import re
import runpy
import sys

import numpy as np
import pytest
import torch

import torchcfr
from examples.own_simulator import Kuhn
from tests.support import ROOT
from torchcfr import deep

adapters = pytest.importorskip("torchcfr.deep.adapters", exc_type=ImportError)
GAMES = pytest.mark.parametrize("game", ["kuhn", "phantom_ttt", "hanabi", Kuhn(3, 4)])


@GAMES
@pytest.mark.filterwarnings("ignore::UserWarning:pettingzoo")  # advice, as on its own classic games
def test_pettingzoo_accepts_the_adapter(game):
    from pettingzoo.test import api_test, seed_test

    api_test(adapters.PettingZooEnv(game), num_cycles=30)
    seed_test(lambda: adapters.PettingZooEnv(game), num_cycles=10)


@GAMES
def test_gymnasium_accepts_the_adapter(game):
    from gymnasium.utils.env_checker import check_env

    check_env(adapters.GymnasiumEnv(game, seat=1), skip_render_check=True)


def test_pettingzoo_pays_as_the_cards_say():
    env = adapters.PettingZooEnv(Kuhn())
    for seed in range(6):
        env.reset(seed)
        first, second = (env.observe(agent)["observation"][:3].argmax() for agent in env.agents)
        earned = {}
        for agent in env.agent_iter():
            _, earned[agent], over, *_ = env.last()
            env.step(None if over else 1)
        assert earned == {"player_0": (won := 2 * np.sign(first - second)), "player_1": -won}


def test_gymnasium_plays_the_opponent_and_ends_at_an_illegal_action():
    folding = {name: {"Pass": 1} for name in torchcfr.uniform_policy(torchcfr.load_game("kuhn"))}
    env = adapters.GymnasiumEnv("kuhn", folding)
    for seed in range(6):
        env.reset(seed=seed)
        assert env.step(1)[1:3] == (1, True)
    env = adapters.GymnasiumEnv("leduc")
    assert env.reset()[1]["action_mask"].tolist() == [0, 1, 1]
    _, reward, over, _, info = env.step(0)
    assert (reward, over, info["illegal"]) == (-13, True, True)
    with pytest.raises(torchcfr.InputError, match="seats 0 to 1"):
        deep.BatchedEnvironment("kuhn", 1, seat=2)


@pytest.mark.parametrize("game", ["leduc", "kuhn_poker(players=3)"])
def test_a_listed_game_plays_as_openspiel_states_do(game):
    def play(**options):
        env, seen = adapters.GymnasiumEnv(game, seat=1, **options), []
        for seed in range(20):
            features, over = env.reset(seed=seed)[0], False
            while not over:
                legal = np.flatnonzero(env.action_masks())
                seen += [features.tolist(), legal.tolist()]
                features[:] = 7  # it is the caller's
                features, reward, over, *_ = env.step(legal[seed % len(legal)])
            seen.append(reward)
        return seen

    assert play() == play(max_histories=10)


def test_gymnasium_follows_an_opponent_that_learns_on():
    logits = torch.zeros(2)
    env = adapters.GymnasiumEnv("kuhn", lambda features: logits.expand(len(features), 2))
    for calls, stake in (-99, 1), (99, 2):
        logits[1] = calls
        for seed in range(6):
            env.reset(seed=seed)
            assert abs(env.step(1)[1]) == stake


@pytest.mark.slow
def test_the_example_with_an_outside_library_learns(monkeypatch, capsys):
    pytest.importorskip("sb3_contrib")
    monkeypatch.setattr(sys, "argv", ["", "1024"])
    runpy.run_path(str(ROOT / "examples" / "train_with_sb3.py"))
    before, after, best = map(float, re.findall(r"-?\d\.\d+", capsys.readouterr().out))
    assert before < after <= best
