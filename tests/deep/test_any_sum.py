"""The deep CFR family and NFSP, with three players and without a constant sum."""

import numpy as np
import pyspiel
import pytest
import torch
from open_spiel.python.algorithms.exploitability import nash_conv

import torchcfr
from torchcfr import deep
from torchcfr.deep.buffers import merge, take

MANY = 10**14  # episodes, so that no noise is left
GAMES = ["kuhn_poker(players=3)", "first_sealed_auction(max_value=3)"]


def table(trainer, player, rows):
    """[J, A] the weighted targets of one episode, in the bridge's order."""
    rows, env = merge(rows), trainer._learner.env
    full = torch.zeros(len(env.infoset_keys(player)), env.num_actions, dtype=torch.float64)
    full[env.infosets(player, rows["key"].numpy())] = rows["target"] * rows["weight"][:, None]
    return full / MANY


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize(
    "algo",
    [
        deep.DeepCFR(episodes=MANY, steps=2, policy_steps=1),
        deep.DREAM(episodes=MANY, steps=2, policy_steps=1),
        deep.ESCHER(episodes=MANY, steps=2, value_steps=1, backup=True, balanced=False),
    ],
    ids=lambda algo: algo.name,
)
def test_each_player_learns_its_own_regrets_and_its_own_reach(name, algo):
    trainer = deep.train(game := torchcfr.load_game(name), algo, 2)
    learner, bridge, current = trainer._learner, deep.Bridge(game), trainer.current_policy
    uniform = torch.zeros(bridge.legal.shape, dtype=torch.float64)
    for player in game.players:
        other = (player + 1) % len(game.players)
        advantages, strategies = algo.collect(learner, player, other)
        exact = bridge.regrets(current)[bridge.players == player] / learner.env.scale
        torch.testing.assert_close(table(trainer, player, advantages), exact, atol=1e-5, rtol=0)
        if len(game.players) > 2:  # the factor beside the own reach must not follow the strategies
            exact = bridge.reach(current) * bridge.counterfactual_reach(uniform)[:, None]
            sampled = table(trainer, other, strategies)
            torch.testing.assert_close(sampled, exact[bridge.players == other], atol=1e-5, rtol=0)


def test_the_baseline_learns_each_players_values():
    algo = deep.DREAM(episodes=MANY, steps=1, policy_steps=1, baseline_steps=150, capacity=100)
    learner = deep.train(GAMES[1], algo, 1)._learner
    rows = learner.buffers["transitions"].rows
    rows = take(rows, rows["next_player"] < 0)
    moves = torch.hstack([rows["features"], rows["action"][:, None]])
    keys = moves.unique(dim=0, return_inverse=True)[1]
    means = merge(rows | {"key": keys, "target": rows["reward"].double()})  # chance breaks ties
    values = learner.models["baseline"](means["features"]).view(len(means["key"]), 2, -1)
    taken = values[np.arange(len(values)), :, means["action"]]
    assert (taken - means["target"]).abs().mean() < means["target"].abs().mean() / 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["deep_cfr", "deep_pdcfr+", "nfsp"])
def test_three_player_kuhn_nears_an_equilibrium(name):
    trainer = deep.train(GAMES[0], name, 60, target=0.05)  # uniform play has 0.6875
    measured = nash_conv(pyspiel.load_game(GAMES[0]), trainer.policy.to_openspiel()) / 3
    assert measured == pytest.approx(trainer.exploitability.item()) and measured <= 0.05
