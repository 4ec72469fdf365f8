"""Head-to-head matches and learned best responses, against OpenSpiel and exact scores."""

import pickle
from copy import deepcopy

import numpy as np
import pyspiel
import pytest
import torch
from open_spiel.python import policy as spiel_policy
from open_spiel.python.algorithms.expected_game_score import policy_value

import torchcfr
from tests.deep.test_bridge import network_for
from tests.support.public import random_policy
from torchcfr import InputError, deep
from torchcfr.deep.evaluation.bots import RunningBaseline

DICE = "liars_dice(dice_sides=2)"
QUICK = deep.DeepCFR(episodes=100, steps=5, policy_steps=5)


def by_openspiel(game, mine, theirs):
    root = game.to_openspiel().new_initial_state()
    return policy_value(root, [mine, theirs])[0], policy_value(root, [theirs, mine])[1]


@pytest.mark.parametrize("spec", ["kuhn", DICE, "first_sealed_auction(max_value=3)", "tiny_hanabi"])
def test_an_exact_match_has_openspiels_values(spec):
    game = torchcfr.load_game(spec)
    mine, theirs = random_policy(game, 0), random_policy(game, 1)
    expected = by_openspiel(game, mine.to_openspiel(), theirs.to_openspiel())
    found = deep.match(spec, mine, theirs.to_openspiel())
    assert found.seats == pytest.approx(expected)
    assert found == pytest.approx((sum(expected) / 2, 0, 0))
    assert pickle.loads(pickle.dumps(found)).seats == found.seats
    sampled = deep.match(spec, mine, theirs, episodes=10**6)
    assert sampled.mean_payoff == pytest.approx(found.mean_payoff, abs=4 * sampled.standard_error)


@pytest.mark.slow
@pytest.mark.parametrize("most", [1, None])
@pytest.mark.parametrize("spec", ["kuhn", DICE])
def test_every_kind_of_policy_is_sampled_as_it_is_scored(spec, most):
    game, bridge = torchcfr.load_game(spec), deep.Bridge(spec)
    policy, network = random_policy(game), network_for(bridge)
    trainers = [
        deep.train(spec, algo, 2, max_histories=size)
        for algo in (QUICK, deep.OutcomeMCCFR(episodes=50))
        for size in (1, None)
    ]
    sources = [None, policy, policy.to_openspiel(), network, (network, network_for(bridge, 1))]
    for source in (*sources, *trainers, torchcfr.solve(game, iterations=3, engine="torch")):
        if isinstance(source, deep.Trainer):
            spiel, ask = game.to_openspiel(), source.action_probabilities
            table = bridge.policy(spiel_policy.tabular_policy_from_callable(spiel, ask))
        else:
            table = bridge.policy(source) if source else torchcfr.uniform_policy(game)
        expected = by_openspiel(game, table.to_openspiel(), policy.to_openspiel())
        found = deep.match(spec, source, policy, episodes=40_000, max_histories=most)
        assert found.seats == pytest.approx(expected, abs=6 * found.standard_error)
        assert found.standard_error < 0.01


def random_bots(count):
    return [pyspiel.make_uniform_random_bot(seat, seat) for seat in range(count)]


class Recalling(pyspiel.Bot):
    """It always takes one action, and checks that it was told every move of the episode once."""

    def __init__(self, action):
        super().__init__()
        self.action = action

    def restart_at(self, state):
        self.history = []

    def inform_action(self, state, player, action):
        assert (state.history(), state.current_player()) == (self.history, player)
        self.history.append(action)

    def step(self, state):
        self.inform_action(state, state.current_player(), self.action)
        return self.action


def agree(sampled, exact):
    """The error of one seat is at most their number times that of the mean."""
    error = 4 * sampled.standard_error + 1e-9
    assert sampled.mean_payoff == pytest.approx(exact.mean_payoff, abs=error)
    assert sampled.seats == pytest.approx(exact.seats, abs=len(exact.seats) * error)


def test_three_players_take_each_seat_in_turn():
    game = torchcfr.load_game("kuhn_poker(players=3)")
    mine, theirs = random_policy(game), torchcfr.solve(game, iterations=10, engine="torch")
    root, tables = (
        game.to_openspiel().new_initial_state(),
        [mine.to_openspiel(), theirs.to_openspiel()],
    )
    expected = [policy_value(root, [tables[p != k] for p in range(3)])[k] for k in range(3)]
    exact = deep.match(game, mine, theirs)
    assert (exact.seats, exact.mean_payoff) == (
        pytest.approx(expected),
        pytest.approx(np.mean(expected)),
    )
    for opponent in (theirs, theirs.policy):
        agree(deep.match(game, mine, opponent, episodes=10**5), exact)
    agree(deep.match(game, theirs, mine, episodes=10**5), deep.match(game, theirs, mine))
    passing = {name: {"Pass": 1} for name in mine}
    agree(deep.match(game, Recalling(0), theirs, episodes=300), deep.match(game, passing, theirs))
    agree(deep.match(game, mine, Recalling(0), episodes=300), deep.match(game, mine, passing))


@pytest.mark.parametrize(
    ("spec", "most"),
    [
        ("kuhn", None),
        (DICE, 1),
        ("dark_hex(board_size=2,gameversion=adh)", 1),
        ("goofspiel(num_cards=3)", None),  # with imperfect recall
        ("first_sealed_auction(max_value=3)", None),
        ("nim(pile_sizes=1;2)", None),
    ],
)
def test_baselines_leave_a_match_unbiased(spec, most):
    game = torchcfr.load_game(spec, max_histories=most)
    solution, other = torchcfr.solve(game, iterations=5, engine="torch"), random_policy(game)
    for pair in ((other, solution), (solution, other)):
        agree(deep.match(game, *pair, episodes=10**5), deep.match(game, *pair))
    agree(
        deep.match(game, random_bots(2), solution, episodes=300), deep.match(game, None, solution)
    )


def test_baselines_are_those_of_the_game_that_is_played():
    game = torchcfr.load_game("kuhn")
    solution = torchcfr.solve(game, iterations=20, engine="torch")
    other = game.replace(payoffs=lambda _, payoff: 3 * payoff + 1, chance={(): [0.7, 0.2, 0.1]})
    agree(deep.match(other, solution, episodes=10**5), deep.match(other, solution))


def test_baselines_cut_the_error_on_leduc_to_a_third(load):
    solution = torchcfr.solve(game := load("leduc"), iterations=100, engine="torch")
    loose, calling = random_policy(game), {name: {"Call": 1} for name in solution.policy}
    for other, twin, episodes in (
        (calling, calling, 10**5),
        (None, None, 10**5),
        (loose, loose, 10**5),
        (random_bots(2), None, 1000),
    ):
        plain = deep.match(game, solution.policy, twin, episodes=episodes)
        sharp = deep.match(game, solution, other, episodes=episodes)
        agree(sharp, deep.match(game, solution, twin))
        assert sharp.standard_error < plain.standard_error / 3
    means, errors, _ = np.transpose(
        [deep.match(game, solution, episodes=200, seed=k) for k in range(30)]
    )
    assert means.std() == pytest.approx(errors.mean(), rel=0.4)


def test_earlier_episodes_cut_the_error_against_a_bot_that_always_calls(load):
    solution = torchcfr.solve(game := load("leduc"), iterations=100, engine="torch")
    calling = {name: {"Call": 1} for name in solution.policy}
    plain = deep.match(game, calling, solution.policy, episodes=2000)
    sharp = deep.match(game, Recalling(1), solution, episodes=2000)
    agree(sharp, deep.match(game, calling, solution))
    assert sharp.standard_error < plain.standard_error / 3


def test_a_running_baseline_keeps_the_mean_whatever_came_before():
    odds, results = {0: 0.5, 1: 0.3, 2: 0.2}, np.random.default_rng(0).normal(size=(3, 3))
    running = RunningBaseline()
    for first, second in [(0, 1), (0, 1), (1, 1), (0, 2), (0, 0), (1, 0), (0, 1), (0, 0)]:
        running.without_luck([(first, odds), (7, {}), (second, odds)], results[first, second])
    found = np.zeros((3, 3))
    for a, b in np.ndindex(3, 3):
        found[a, b] = deepcopy(running).without_luck([(a, odds), (7, {}), (b, odds)], results[a, b])
    shares = np.array([*odds.values()])
    assert shares @ found @ shares == pytest.approx(shares @ results @ shares)
    assert not np.allclose(found, results)


def test_a_constant_sum_counts_in_both_seats():
    def rules(history):
        if len(history) < 2:
            return torchcfr.Decision(len(history), "?", "ab")
        return (7, 3) if history[0] == history[1] else (2, 8)

    game = torchcfr.python_game(rules)
    always = {"?": {"a": 1}}
    assert deep.match(game, always, always).seats == pytest.approx((7, 3))
    assert deep.match(game, always, always, episodes=10).seats == pytest.approx((7, 3))
    assert deep.exploitability_bound(game, always, training=2000).estimate == pytest.approx(2.5)


def test_a_trainer_takes_an_opponent():
    trainer, bridge = deep.train("kuhn", "outcome_mccfr", 2), deep.Bridge("kuhn")
    network = network_for(bridge)
    exact = deep.match("kuhn", trainer.policy, bridge.policy(network, "regrets"))
    assert trainer.match(network, output="regrets") == pytest.approx(exact)
    mean, error, episodes = trainer.match(network, episodes=10**6, output="regrets")
    assert (mean, episodes) == (pytest.approx(exact.mean_payoff, abs=4 * error), 10**6)


def test_a_number_in_place_of_the_opponent_counts_the_episodes():
    trainer = deep.train("kuhn", "outcome_mccfr", 2)
    assert trainer.match(100) == trainer.match(episodes=100) == trainer.match(1e2)
    assert (trainer.match(100).episodes, trainer.match().episodes) == (100, 2000)


def test_a_table_by_name_is_followed_in_a_game_without_a_constant_sum():
    game = torchcfr.load_game("first_sealed_auction(max_value=3)")
    policy = random_policy(game)
    tables = [dict(policy.items(player)) for player in game.players]
    values = torchcfr.score(game, policy).values.tolist()
    for source in (tables, policy.strategies):
        found = deep.match(game, source, source, episodes=10**4)
        assert found.seats == pytest.approx(values, abs=8 * found.standard_error)


@pytest.mark.slow
def test_long_episodes_with_many_actions_are_played_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr("torchcfr.deep.environments.base.MOST_BYTES", 10**6)
    monkeypatch.setattr("torchcfr._util.memory.LEAST_CHECKED", 0)
    monkeypatch.setattr("torchcfr._util.memory.available", lambda: 2 * 10**6)
    with pytest.raises(InputError, match="Lower episodes"):
        deep.train("phantom_ttt", deep.PPO(episodes=300), 1)
    monkeypatch.setattr("torchcfr.deep.evaluation.response.FEWEST_UPDATES", 1)
    bound = deep.exploitability_bound("phantom_ttt", None, training=1000, episodes=1000)
    assert 0.3 < bound.estimate < 0.789 + 4 * bound.standard_error
    match = deep.match("phantom_ttt", None, episodes=4000)
    assert match.seats == pytest.approx((0.297, -0.297), abs=6 * match.standard_error)


def test_holdem_is_matched_with_and_without_its_symmetry():
    game = torchcfr.holdem("Ts3s2s5s9s", 100, 100, oop="AA,QQ", ip="KK", bets="a")
    network, uniform = network_for(bridge := deep.Bridge(game)), torchcfr.uniform_policy(game)
    mine, theirs = bridge.policy(network).strategies, uniform.without_symmetry().strategies
    first = torchcfr.score(bridge.game, (mine[0], theirs[1])).values[0].item()
    assert deep.match(game, network, uniform).seats[0] == pytest.approx(first)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: deep.match("kuhn", random_bots(1)[0]), "a list of 2 bots"),
        (lambda: deep.match("kuhn", random_bots(3)), "a list of 2 bots"),
        (lambda: deep.match("kuhn", Recalling(action=7)), "illegal action 7"),
        (lambda: deep.exploitability_bound("kuhn", random_bots(2)), "no probabilities"),
        (lambda: deep.match("kuhn", None, episodes=1), "episodes"),
        (lambda: deep.match("kuhn", 3), "not a policy"),
        (lambda: deep.match("kuhn", {}, max_histories=1), "a dict cannot be read"),
        (lambda: deep.match("kuhn", None, output="odds"), "kind of output"),
        (lambda: deep.match("kuhn", torch.nn.Linear(3, 2), episodes=10), "11 inputs"),
        (lambda: deep.match(DICE, deep.Trainer("kuhn", QUICK), episodes=10), "another game"),
        (lambda: deep.exploitability_bound("kuhn", None, confidence=95), "confidence"),
        (lambda: deep.exploitability_bound("kuhn", None, training=0), "training"),
        (lambda: deep.exploitability_bound("kuhn", None, episodes=5), "episodes"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_an_openspiel_policy_that_is_no_distribution_is_refused():
    table = spiel_policy.TabularPolicy(pyspiel.load_game("kuhn_poker"))
    table.action_probability_array[:] = 0.2
    with pytest.raises(InputError, match=r"sum to 0\.4"):
        deep.match("kuhn", table, max_histories=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "most"),
    [("kuhn", None), (DICE, 1), ("kuhn_poker(players=3)", 1), ("nim(pile_sizes=1;2;2)", 1)],
)
def test_learned_responses_find_most_of_the_exploitability_and_no_more(spec, most):
    game = torchcfr.load_game(spec)
    policy = random_policy(game)
    true = torchcfr.exploitability(game, policy).item()
    with torch.no_grad():
        bound = deep.exploitability_bound(
            spec, policy.to_openspiel(), training=10_000, episodes=20_000, max_histories=most
        )
    assert 0.8 * true < bound.estimate < true + 4 * bound.standard_error
    assert bound.high - bound.low == pytest.approx(2 * 1.96 * bound.standard_error, rel=1e-3)


def test_the_bound_of_an_equilibrium_is_not_above_zero():
    solution = torchcfr.solve("kuhn", target=1e-6, engine="torch")
    bound = deep.exploitability_bound("kuhn", solution, training=2000, episodes=10**8)
    assert bound.estimate < 4 * bound.standard_error < 1e-3
