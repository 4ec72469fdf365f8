"""A policy at OpenSpiel's states, as its bots and evaluators ask for it."""

import copy
import pickle

import numpy as np
import pyspiel
import pytest
from open_spiel.python.algorithms import evaluate_bots, expected_game_score, exploitability
from open_spiel.python.bots.policy import PolicyBot

import torchcfr
from tests.support.public import random_policy
from torchcfr.core.policy import Policy
from torchcfr.errors import InputError


@pytest.mark.parametrize(
    ("spec", "max_histories"),
    [
        ("kuhn_poker(players=3)", None),
        ("liars_dice(numdice=2,dice_sides=2)", 1),
        ("dark_hex(board_size=2,gameversion=adh)", 1),
        ("dark_hex(board_size=2,gameversion=cdh)", 1),
        ("goofspiel(num_cards=3,imp_info=True)", None),
        ("oshi_zumo(coins=3,size=1,horizon=3)", None),
        ("nim(pile_sizes=1;2)", None),
    ],
)
def test_openspiel_finds_the_values_that_we_do(spec, max_histories):
    policy = random_policy(game := torchcfr.load_game(spec, max_histories=max_histories))
    for spiel in (pyspiel.load_game(spec), game.to_openspiel()):
        given = policy if spiel.get_type().dynamics.name == "SIMULTANEOUS" else [policy] * 3
        values = expected_game_score.policy_value(spiel.new_initial_state(), given)
        assert values == pytest.approx(torchcfr.score(game, policy).values.tolist(), abs=1e-12)


def test_a_solution_is_scored_and_played_by_openspiel():
    solution = torchcfr.solve("kuhn", iterations=20, engine="torch")
    spiel = pyspiel.load_game("kuhn_poker(players=2)")
    assert exploitability.nash_conv(spiel, solution) == pytest.approx(solution.nash_conv.item())
    generator = np.random.RandomState(0)
    bots = [PolicyBot(player, generator, solution) for player in (0, 1)]
    assert abs(evaluate_bots.evaluate_bots(spiel.new_initial_state(), bots, generator)[0]) in (1, 2)
    for twin in (copy.deepcopy(solution.policy), pickle.loads(pickle.dumps(solution.policy))):
        assert exploitability.nash_conv(spiel, twin) == pytest.approx(solution.nash_conv.item())


def test_a_state_without_an_answer_is_refused():
    policy = random_policy(torchcfr.load_game("kuhn"))
    root = policy.game.to_openspiel().new_initial_state()
    dealt = root.child(0).child(1)
    three = pyspiel.load_game("kuhn_poker(players=3)").new_initial_state()
    batch = Policy(policy.game, tuple(own.expand(2, -1) for own in policy.strategies))
    joint = pyspiel.load_game("matrix_rps").new_initial_state()
    for source, asked, message in [
        (policy, ["0"], "Give an OpenSpiel state"),
        (policy, [root], "has no action"),
        (policy, [dealt, 1], "has no action"),
        (policy, [dealt.child(0).child(0)], "has no action"),
        (policy, [three.child(0).child(1).child(2)], r"a state of kuhn_poker\(players=3\)"),
        (batch, [dealt], "a batch"),
        (random_policy(torchcfr.load_game("matrix_rps")), [joint], "with player_id"),
        (random_policy(torchcfr.load_game("nfg2")), [dealt], "not an OpenSpiel game"),
    ]:
        with pytest.raises(InputError, match=message):
            source.action_probabilities(*asked)
