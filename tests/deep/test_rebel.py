"""ReBeL: its search against the solver and the whole game, and its runs."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import torchcfr
from tests.support.public import random_public
from torchcfr import InputError, deep
from torchcfr.deep.rebel.play import Agent
from torchcfr.deep.rebel.search import Searcher
from torchcfr.deep.rebel.subgames import find_subgames
from torchcfr.deep.rebel.values import Encoding
from torchcfr.minimizers import DCFR
from torchcfr.search.depth import Limit

QUICK = deep.ReBeL(
    episodes=20, steps=3, search_iterations=6, play_iterations=6, playthroughs=8, hidden=[8]
)
DICE = "liars_dice(numdice=1,dice_sides=3)"


def agent_of(game, limit, algo):
    subgames = find_subgames(game, limit)
    encoding = Encoding(subgames, 1.0)
    torch.manual_seed(0)
    network = nn.Linear(encoding.inputs, encoding.outputs).requires_grad_(False)
    return Agent(subgames, Searcher(algo, encoding, network))


def same(first, second):
    return all(map(torch.equal, first.policy.strategies, second.policy.strategies))


def test_subgames_with_one_future_are_listed_once(load):
    # After an even number of 6 bids, only the last one matters, and it is not the lowest.
    dice = find_subgames(load(DICE), Limit(depth=2))
    assert sorted(len(subgame.places) for subgame in dice) == [1, 1, 2, 4, 8, 16]
    # Leduc's second round has three sizes of the pot.
    leduc = find_subgames(load("leduc"), Limit(round=1))
    assert sorted(len(subgame.places) for subgame in leduc) == [1, 1, 2, 2]


@pytest.mark.parametrize("factor", [1e-13, 1e13, 1e-200])
def test_subgames_are_told_apart_in_any_units(load, factor):
    game = load("leduc").replace(payoffs=load("leduc").terminal_payoffs() * factor)
    subgames = deep.Trainer(game, QUICK)._learner._agent.subgames
    assert sorted(len(subgame.places) for subgame in subgames) == [1, 1, 2, 2]


def test_subgames_are_told_apart_beside_a_large_payoff():
    def rules(history):
        if len(history) == 3:
            return 1e13 if history[2] else history[0] + history[1]
        return torchcfr.Decision(len(history) % 2, str(history), [0, 1])

    subgames = find_subgames(torchcfr.python_game(rules), Limit(depth=2))
    assert sorted(len(subgame.places) for subgame in subgames) == [1, 1, 1, 2]


@pytest.mark.parametrize("most_dense", [0, 10**6])
def test_a_batch_of_searches_is_the_solver_on_each_subgame(monkeypatch, most_dense):
    monkeypatch.setattr("torchcfr.deep.rebel.subgames.MOST_DENSE", most_dense)
    game, algo = random_public(2, (3, 3), depth=3)[1], DCFR()
    state = next(s for s in game.public_states() if s.player == 0 and len(s.hands[0]) == 3)
    agent = agent_of(game, Limit(where=state.__eq__), algo)
    beliefs = torch.rand(2, 4, 3).softmax(-1).unbind()
    solved = agent.search(agent.subgames[0], beliefs, torch.tensor([0.0, 1, 1, 1]).double(), 5)
    subgame = state.subgame(beliefs)
    solution = torchcfr.solve(subgame, algo, 5, engine="torch")
    last = torchcfr.solve(subgame, algo, 4, engine="torch").current_policy
    for p, belief in enumerate(subgame.beliefs):
        average = subgame.cut.spread(p, solution.policy.strategies[p], belief).float()
        torch.testing.assert_close(solved.average[p], average, atol=1e-4, rtol=0)
        stopped = subgame.cut.spread(p, last.strategies[p], belief).float()
        stopped[0] = subgame.cut.spread(p, subgame.treeplexes[p].uniform((), game.dtype), belief)[0]
        torch.testing.assert_close(solved.stopped[p], stopped, atol=1e-4, rtol=0)


def test_targets_are_the_exact_values_also_of_hands_that_are_never_held(load):
    agent = agent_of(load("kuhn"), Limit(depth=2), DCFR())
    rows = agent.self_play(50, 200, 0, 0.25, np.random.default_rng(0))
    # The one leaf follows a pass and a bet. The first player folds, or calls if that earns more.
    beliefs = ((rows["features"][:, 1:] + 1.5) / 4).square().split(3, 1)
    wins = (torch.arange(3.0)[:, None] - torch.arange(3.0)).sign()
    expected = (2 * beliefs[1] @ wins.T / (beliefs[1] @ wins.abs())).clamp(min=-1)
    known = rows["legal"][:, :3]
    assert (known & (beliefs[0] == 0)).any()
    torch.testing.assert_close(rows["target"][:, :3][known], expected[known], atol=1e-3, rtol=0)


def test_with_one_iteration_the_playthroughs_reach_every_infoset_uniformly(load):
    game = load(DICE)
    agent = agent_of(game, Limit(depth=2), DCFR())
    found = agent.mean_strategies(game, 3, 1, np.random.default_rng(0))
    torch.testing.assert_close(found, torchcfr.uniform_policy(game).strategies, atol=1e-6, rtol=0)


def test_the_policy_is_the_mean_in_sequence_form_over_the_stops(load):
    game, algo = load("kuhn"), DCFR(gamma=0)
    agent = agent_of(game, Limit(depth=2), algo)
    (leaf, root), ones = agent.subgames, (torch.ones(4, 1),) * 2
    stopped = agent.search(root, ones, (torch.arange(4.0).double() + 0.5) / 4, 4).stopped
    beliefs, totals = root.leaves.beliefs(stopped)
    below = agent.search(leaf, tuple(own[:, 0] for own in beliefs), torch.zeros(4).double(), 4)
    expected = (below.average[0] * totals[0][:, 0]).mean(0)[4:]
    strategy = agent.mean_strategies(game, 4, 4, np.random.default_rng(0))[0]
    found = game.treeplexes[0].reach(strategy)[leaf.sources[0][0]]
    torch.testing.assert_close(found.float(), expected)


def test_a_seed_reproduces_a_run_and_a_file_resumes_it(tmp_path):
    whole = deep.train(DICE, QUICK, 2, seed=1)
    deep.train(DICE, QUICK, 1, seed=1).save(path := tmp_path / "run.npz")
    assert same(whole, deep.train(DICE, "rebel", 2, start=path))
    assert not same(whole, deep.train(DICE, QUICK, 2, seed=2))
    with pytest.raises(InputError, match="depth"):
        deep.train(DICE, replace(QUICK, depth=3), 2, start=path)


def test_self_play_solves_as_long_as_play_does():
    """With shorter solves, Leduc stays far above its target."""
    algo = deep.Trainer("leduc", "rebel").algo
    assert algo.search_iterations == algo.play_iterations


def test_a_network_of_ones_own_on_a_python_game_and_its_policy_follows_its_weights():
    game = random_public(2, (3, 3), depth=3)[1]
    trainer = deep.train(game, replace(QUICK, depth=1), 1, network=nn.Linear)
    before = trainer.policy.strategies
    nn.init.normal_(trainer.networks["values"].weight, std=9)
    assert not all(map(torch.equal, before, trainer.policy.strategies))


@pytest.mark.slow
def test_it_learns_liars_dice():
    algo = deep.ReBeL(episodes=200, steps=150, search_iterations=32, play_iterations=128)
    trainer = deep.Trainer(DICE, replace(algo, playthroughs=64))
    before = trainer.exploitability
    trainer.step(3)
    assert trainer.exploitability < 0.05 < before


@pytest.mark.parametrize(
    ("game", "settings", "message"),
    [
        ("kuhn", {"depth": 3}, "no values to learn"),
        ("kuhn", {"depth": 0}, "depth of rebel"),
        ("kuhn", {"playthroughs": 10**9}, "at most"),
        ("phantom_ttt", {}, "too large"),
        ("goofspiel4", {}, "imperfect recall"),
    ],
)
def test_bad_input(game, settings, message):
    with pytest.raises(InputError, match=message):
        deep.Trainer(game, deep.ReBeL(**settings))
