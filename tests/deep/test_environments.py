"""Episodes from our own rules, against OpenSpiel's states and against listed trees."""

from collections import Counter
from functools import reduce

import numpy as np
import pyspiel
import pytest
import torch

import torchcfr
from tests.support.public import random_public
from torchcfr import InputError, deep
from torchcfr.core.tree import CHANCE
from torchcfr.deep.environments import OpenSpielEnvironment, open_environment
from torchcfr.deep.environments.unlisted import state_array
from torchcfr.deep.sampling import sample
from torchcfr.games.presets import LARGE_PRESETS
from torchcfr.games.simulator import TERMINAL, State

SMALL = [
    "dark_hex(board_size=2,gameversion=adh)",
    "dark_hex(board_size=2,gameversion=cdh)",
    "liars_dice(numdice=2,dice_sides=2)",
    "liars_dice(dice_sides=3,bidding_rule=reset-quantity)",
]


def uniform(infosets):
    return infosets.legal / infosets.legal.sum(1, keepdims=True)


def played(spiel, count):
    """The states along random plays, but for chance's."""
    generator, states = np.random.default_rng(0), []
    for _ in range(count):
        state = spiel.new_initial_state()
        while not state.is_terminal():
            state = state.child(generator.choice(state.legal_actions()))
            states += [] if state.is_chance_node() else [state]
    return state_array(states)


@pytest.mark.parametrize("spec", [*LARGE_PRESETS, "dark_hex(num_rows=2,num_cols=4)", *SMALL])
def test_the_rules_give_openspiels_players_tensors_and_payoffs(spec):
    env = open_environment(spec, True, 1)
    twin, states = OpenSpielEnvironment(spec, env.spiel, True), played(env.spiel, 150)
    nodes, states = env.follow(states), twin.state_of(states)
    assert env.is_same_game(twin.content)
    assert torch.equal(nodes.player, states.player) and torch.equal(nodes.payoffs, states.payoffs)
    nodes, states = (state[state.player != TERMINAL] for state in (nodes, states))
    np.testing.assert_equal(env.infoset_batch(nodes)[1:4], twin.infoset_batch(states)[1:4])
    np.testing.assert_equal(env.histories(nodes), twin.histories(states))
    seen = np.column_stack(twin.infoset_batch(states)[1:3])
    pairs = set(zip(env.keys(nodes).tolist(), map(bytes, seen), strict=True))
    assert len(pairs) == len(dict(pairs)) == len({tensor for _, tensor in pairs})


def test_a_listed_game_reads_all_players_features_as_they_are_sampled():
    env, generator = open_environment("leduc", True, None), np.random.default_rng(0)
    twin, read = OpenSpielEnvironment("leduc", env.spiel, True), []
    for _ in range(5):
        nodes = sample(env, uniform, 3, 0, 1.0, generator).visits.node
        paths = [env._tree.action_id[env._tree.path(node)].tolist() for node in nodes.data]
        states = [
            reduce(pyspiel.State.child, path, env.spiel.new_initial_state()) for path in paths
        ]
        np.testing.assert_equal(env.histories(nodes), twin.histories(twin.follow(states)))
        read.append(np.count_nonzero(env._observations[env._players >= 0, 0]))
    assert 0 < read[0] < read[-1] < 200
    assert env.observe(env.start(2), torch.tensor([0, 1])).tolist() == [[0] * 30] * 2  # chance's
    position, state = env.first_position(), env.spiel.new_initial_state()
    for action in 0, 1, 2, 2, 1, 2, 2:  # the deal, two raises, a call, the board and a raise
        position, state = (
            position.child(action),
            state.child(state.legal_actions()[action] if state.is_chance_node() else action),
        )
    for player in (0, 1) * 2:
        features = position.features(player)
        assert features.tolist() == state.information_state_tensor(player)
        features += 1  # the caller's own


@pytest.mark.parametrize("spec", ["liars_dice2x5", *SMALL])
def test_nodes_have_openspiels_names_and_the_games_infosets(spec):
    env = open_environment(spec, True, 1)
    states = state_array([state for state in played(env.spiel, 40) if not state.is_terminal()])
    nodes, game = env.follow(states), env.bridge.game
    for name, state in zip(env.names(nodes), states, strict=True):
        player, theirs = state.current_player(), state.information_state_string()
        assert game.find_infoset(name, player) == game.find_infoset(theirs, player)
        assert name == theirs or "cdh" in spec  # whose strings count what no player sees
    for player in (0, 1) * (spec in SMALL):
        infosets = np.arange(game.treeplexes[player].num_infosets)
        assert (env.observe_infosets(player, infosets)[0] == game.features(player)).all()
        assert (env.infosets(player, env.infoset_keys(player)) == infosets).all()


def law(env):
    """Under uniform play, the probability of each last infoset and payoff. Nothing is sampled."""
    nodes, shares, last, ends = env.start(1), np.ones(1), np.array([""], object), Counter()
    while True:
        players, parts = nodes.player.numpy(), []
        over, chance, acting = players == TERMINAL, players == CHANCE, players >= 0
        for name, payoffs, share in zip(last[over], nodes[over].payoffs, shares[over], strict=True):
            ends[name, *payoffs.round(decimals=9).tolist()] += share
        if over.all():
            break
        last[acting] = env.names(nodes[acting])
        for some in filter(np.any, (acting, chance)):
            odds = (nodes[some].legal if some is acting else env.chances(nodes[some])).numpy()
            odds = odds / odds.sum(1, keepdims=True)
            rows, columns = odds.nonzero()
            children = env.step(nodes[some][rows], torch.from_numpy(columns))
            parts.append((children, shares[some][rows] * odds[rows, columns], last[some][rows]))
        states, *arrays = zip(*parts, strict=True)
        nodes, (shares, last) = State.cat(states), map(np.concatenate, arrays)
    return dict(ends)


@pytest.mark.parametrize("spec", [SMALL[0], *SMALL[2:]])
def test_the_rules_have_openspiels_distribution(spec):
    expected = law(OpenSpielEnvironment(spec, pyspiel.load_game(spec), False))
    assert law(open_environment(spec, False, 1)) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(8))
def test_a_public_game_has_the_distribution_of_its_listed_twin(seed):
    public, listed = random_public(seed, hands=(3, 2) if seed % 2 else (2, 4))
    env = open_environment(public, True, None)
    assert law(env) == pytest.approx(law(open_environment(listed, False, None)))
    features = env.bridge.features.numpy()
    assert len(np.unique(features, axis=0)) == len(features)
    rows = [env.observe_infosets(p, np.arange(public.treeplexes[p].num_infosets)) for p in (0, 1)]
    both = [np.concatenate(column) for column in zip(*rows, strict=True)]
    np.testing.assert_equal(both, [features, env.bridge.legal.numpy()])


@pytest.mark.parametrize("algo", [deep.OutcomeMCCFR(), deep.DeepPDCFRPlus(episodes=500, steps=20)])
def test_a_public_game_trains_and_resumes(algo, tmp_path):
    game, twin = random_public(3)
    trainer = deep.train(game, algo, 10)
    uniform = torchcfr.exploitability(game, torchcfr.uniform_policy(game))
    assert trainer.exploitability < uniform / 2
    trainer.save(path := tmp_path / "run.npz")
    assert deep.Trainer(game, start=path).exploitability == trainer.exploitability
    with pytest.raises(InputError, match="another game"):
        deep.Trainer(random_public(4)[0] if algo.needs_features else twin, start=path)


def test_replaced_payoffs_are_sampled():
    game = torchcfr.load_game(SMALL[0], max_histories=1)
    game = game.with_payoff(game.payoff.map(lambda payoffs: payoffs * 2 + 5))
    exact, sampled = (deep.match(game, None, episodes=count) for count in (None, 20_000))
    assert sampled.seats == pytest.approx(exact.seats, abs=8 * sampled.standard_error)
    assert exact.seats[0] > 3


@pytest.mark.parametrize("most", [1, None])
@pytest.mark.parametrize("spec", ["kuhn_poker", SMALL[0], SMALL[2], "kuhn_poker(players=3)"])
def test_batched_episodes_earn_the_exact_values(spec, most):
    size, bridge = 1000, deep.Bridge(spec)
    torch.manual_seed(0)
    network = torch.nn.Linear(bridge.num_features, bridge.num_actions).requires_grad_(False)
    network.weight.normal_()
    env = deep.BatchedEnvironment(spec, size, max_histories=most)
    step, payoffs, counted = env.reset(), 0, torch.zeros(size, dtype=torch.bool)
    while not counted.all():  # each one's first episode, since short ones end more often
        logits = network(step.features).masked_fill(~step.legal, -torch.inf)
        step = env.step(logits.softmax(1).multinomial(1)[:, 0])
        assert not step.payoffs[~step.done].any()
        payoffs, counted = payoffs + step.payoffs * ~counted[:, None], counted | step.done
    error = payoffs.std(0) / size**0.5
    assert ((payoffs.mean(0) - bridge.score(network).values).abs() < 4 * error).all()
    both = zip(bridge.players.tolist(), bridge.names, strict=True)
    rows = {key: row for row, key in enumerate(both)}
    found = [rows[key] for key in zip(step.players.tolist(), env.names(), strict=True)]
    assert torch.equal(bridge.features[found], step.features)


def test_a_wrong_action_is_refused_and_moves_nothing():
    env, twin = (deep.BatchedEnvironment("phantom_ttt", 2) for _ in range(2))
    for actions in ([4, 4], [0, 4]):
        env.step(actions), twin.step(actions)
    for actions in ([4, 0], [1, 9], [1, -1], [1], [1.0, 2.0], None):
        with pytest.raises(InputError, match=r"not legal|integers"):
            env.step(actions)
    torch.testing.assert_close(env.step([1, 1]), twin.step(torch.ones(2, dtype=torch.uint8)))
    with pytest.raises(InputError, match="size must be at most"):
        deep.BatchedEnvironment("phantom_ttt", 10**9)
