"""Sampling methods on built pokers, against the listed games and OpenSpiel's own states."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from tests.games.poker.test_poker import SMALL, built, poker
from tests.support.public import random_policy
from torchcfr import InputError, deep, load_game, score
from torchcfr.deep.buffers import merge
from torchcfr.deep.environments import OpenSpielEnvironment, open_environment
from torchcfr.deep.environments.poker import PokerEnvironment
from torchcfr.deep.networks import mlp
from torchcfr.deep.neural import Seeds
from torchcfr.deep.poker.algorithm import GAIN
from torchcfr.games.load import load_listed
from torchcfr.games.simulator import CHANCE, TERMINAL

small = pytest.mark.parametrize("spec", SMALL.values(), ids=SMALL)
QUICK = deep.DeepPDCFRPlus(episodes=50, steps=2, policy_steps=2, hidden=[8])


@pytest.fixture(autouse=True)
def in_small_chunks(monkeypatch):
    """As a large poker goes: a few boards at a time, and never with all its suits told apart."""
    monkeypatch.setattr("torchcfr.games.poker.rounds.CELLS", 150)
    monkeypatch.setattr("torchcfr.deep.poker.scoring.MOST_EXPANDED", 0)
    monkeypatch.setattr("torchcfr.deep.trainer.CHEAP_SCORE", 0)


def scrambled(trainer):
    generator = torch.Generator().manual_seed(0)
    for network in trainer.networks.values():
        for weights in network.parameters():
            weights.data = torch.randn(weights.shape, generator=generator) / 2
    return trainer


def policies(trainer):
    return trainer.networks["policy0"], trainer.networks["policy1"]


def figures(scores):
    return [scores.value.item(), *scores.best.tolist()]


def check_episodes(game, count):
    env, generator = open_environment(game, True, None), np.random.default_rng(0)
    state, twins = env.start(count), [env.spiel.new_initial_state() for _ in range(count)]
    while twins:
        actions = []
        for row, twin in enumerate(twins):
            assert state.player[row] == twin.current_player()
            if twin.is_terminal():
                assert state.payoffs[row].tolist() == twin.returns()
                continue
            one = state[row : row + 1]
            if twin.is_chance_node():
                shares = env.chances(one)[0].tolist()
                assert [(c, p) for c, p in enumerate(shares) if p] == twin.chance_outcomes()
            else:
                assert one.legal[0].nonzero()[:, 0].tolist() == twin.legal_actions()
                assert env.histories(one)[0].tolist() == [
                    *twin.information_state_tensor(0),
                    *twin.information_state_tensor(1),
                ]
                labels = game.labels[twin.current_player()]
                assert env.names(one) == [
                    name := labels.name_at(twin, twin.information_state_string())
                ]
                assert env.infoset_numbers(game, one).tolist() == labels.find(name)
            legal = twin.legal_actions()  # folds are rare, so that many hands are shown
            actions.append(
                int(generator.choice(legal[generator.random() < 0.8 < len(legal) - 1 :]))
            )
        live = state.player.numpy() != TERMINAL
        twins = [t.child(a) for t, a in zip(np.array(twins)[live], actions, strict=True)]
        state = env.step(state[live], torch.tensor(actions, dtype=torch.int64))


@small
def test_episodes_are_openspiels(spec):
    check_episodes(built(spec), 12)


@pytest.mark.slow
def test_flop_holdem_has_openspiels_episodes_and_an_independent_programs_score(monkeypatch):
    monkeypatch.undo()
    check_episodes(game := load_game("flop_holdem"), 40)
    scores = deep.Trainer(game).scores()  # its networks start uniform
    assert scores.value.item() == pytest.approx(-17.438271605, abs=1e-8)
    assert scores.exploitability.item() == pytest.approx(148.802635259, abs=1e-8)


@small
@pytest.mark.parametrize("network", [None, lambda i, o: mlp(i, o, [8])], ids=["ours", "a user's"])
def test_networks_score_as_in_the_listed_game(spec, network):
    trainer = scrambled(deep.Trainer(game := built(spec), QUICK, network=network))
    listed = deep.Bridge(load_listed(spec, None)).score(policies(trainer))
    expected = pytest.approx(figures(listed), abs=1e-5)
    assert figures(trainer.scores()) == expected
    assert figures(deep.Bridge(game).score(policies(trainer))) == expected
    assert figures(score(trainer.policy.game, trainer.policy)) == expected
    assert trainer.policy.game.has_symmetry == (game.has_symmetry and network is None)


def test_a_method_that_plays_by_suit_is_scored_truly():
    @dataclass(frozen=True, kw_only=True)
    class Clubs(deep.DeepCFR):
        def average(self, learner, player, rows):
            calls = rows["features"][:, 2:8:2].sum(1, keepdim=True) * torch.tensor([0, 9, 0])
            return (1 + calls) * rows["legal"] / ((1 + calls) * rows["legal"]).sum(1, keepdim=True)

    both = (deep.Trainer(game, Clubs()).scores() for game in (built(), SMALL["blinds"]))
    assert figures(next(both)) == pytest.approx(figures(next(both)), abs=1e-6)


def test_a_network_refuses_another_pokers_tensors():
    networks = policies(deep.Trainer(built(), QUICK))
    with pytest.raises(InputError, match="another poker"):
        deep.Bridge(load_game(poker(numBoardCards="1 0"))).score(networks)


def test_a_network_takes_one_tensor_or_any_batch():
    network = scrambled(deep.Trainer(built(), QUICK)).networks["policy0"]
    rows = deep.Bridge(SMALL["blinds"]).features[:6]
    torch.testing.assert_close(network(rows[4]), network(rows)[4])
    torch.testing.assert_close(network(rows.view(3, 2, -1)), network(rows).view(3, 2, -1))
    with pytest.raises(InputError, match="features"):
        network(rows[:, 1:])


@pytest.mark.parametrize("kind", ["other rules", "a subgame", "no symmetry"])
def test_a_run_from_another_pokers_network_is_scored_truly(kind):
    network = scrambled(deep.Trainer(game := built(), QUICK)).networks["policy0"]
    other = {
        "other rules": built(poker(firstPlayer="2 1")),
        "a subgame": game.subgame("bet/call/3d", random_policy(game)),
        "no symmetry": game.without_symmetry(),
    }[kind]
    by_tensor = deep.Bridge(other).score(lambda rows: network(rows))
    scores = deep.Trainer(other, QUICK, network=network).scores()
    assert figures(scores) == pytest.approx(figures(by_tensor), abs=1e-5)
    with pytest.raises(InputError, match="Leave out network"):
        deep.Trainer(other, "public_dcfr+", network=network)


def test_a_run_goes_on_only_with_its_symmetry(tmp_path):
    algo = deep.PublicDCFRPlus(hidden=[8])
    deep.train(game := built(), algo, 1).save(path := tmp_path / "run.npz")
    with pytest.raises(InputError, match="suits merged"):
        deep.Trainer(game.without_symmetry(), start=path)


@pytest.mark.parametrize("spec", [SMALL["two cards each"], SMALL["two deals"]])
def test_compiled_rules_are_those_of_the_environment(spec):
    env = open_environment(game := built(spec), False, None)
    rules, policy = env.compiled_rules(), random_policy(game)
    tables = [
        [own[s].tolist() for s in plex.infoset_sequences()]
        for own, plex in zip(policy.strategies, game.treeplexes, strict=True)
    ]

    def value(node):
        player, key, count = rules.turn(rules.tables, node)
        if player == TERMINAL:
            return -rules.payoff(rules.tables, node, 1)
        if player != CHANCE:
            shares = tables[player][key // 2]
            assert key % 2 == player and len(shares) == count
            return sum(p * value(rules.child(rules.tables, node, k)) for k, p in enumerate(shares))
        total = start = 0
        while start < 1:
            child, end = rules.draw(rules.tables, node, start)
            total, start = total + (end - start) * value(child), end
        return total

    assert value(rules.root) == pytest.approx(score(game, policy).value.item(), abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in deep.ALGORITHMS if n != "rebel"])
def test_every_method_learns_and_resumes(name, tmp_path):
    game, kind = built(SMALL["a flop"]), deep.ALGORITHMS[name]
    small = {"episodes": 200, "steps": 4, "policy_steps": 4, "value_steps": 4, "capacity": 2000}
    small |= {"prediction_steps": 1, "baseline_steps": 1, "batch_size": 64, "hidden": [16]}
    algo = kind(**{key: small[key] for key in small.keys() & kind.__dataclass_fields__.keys()})
    uniform, whole = deep.Trainer(game, algo).exploitability, deep.train(game, algo, 6)
    assert whole.exploitability < uniform
    deep.train(game, algo, 3).save(path := tmp_path / "run.npz")
    assert deep.train(game, algo, 6, start=path).exploitability == whole.exploitability


@pytest.mark.parametrize("spec", [SMALL["two cards each"], SMALL["two deals"]])
def test_public_sampling_of_all_boards_gives_the_counterfactual_regrets(spec):
    algo = deep.PublicDCFRPlus(episodes=10**6, hidden=[8])
    trainer = scrambled(deep.Trainer(game := built(spec), algo))
    learner, bridge = trainer._learner, deep.Bridge(game.without_symmetry())
    current, tensors = trainer.current_policy.without_symmetry(), learner.env.tensors
    classes, lines = tensors.read(bridge.features.numpy())
    hands = len(game.rules.deck.hands)
    pairs = game.rules.deck.met(torch.ones(hands))[0]
    learner.seeds = Seeds(learner.group, 0)
    for player in 0, 1:
        mine = np.flatnonzero(bridge.players == player)
        places = {
            line: k for k, line in enumerate(tensors.lines.of_node[tensors.decisions[player]])
        }
        at = np.array([places[line] for line in lines[mine]])
        levels = [tensors.nodes[tensors.decisions[player][k]].street for k in at]
        deals = torch.tensor(
            [game.rules.deck.num_deals(0, game.rules.deals[:level]) for level in levels]
        )[:, None]
        regrets = bridge.regrets(current)[mine] * deals * pairs * GAIN / learner.env.scale
        for rows, expected in (
            (algo.collect(learner, player, 1 - player)[0], regrets),
            (algo.collect(learner, 1 - player, player)[1], bridge.reach(current)[mine]),
        ):
            # A class forgets the order of the deals, so its row stands for the mean of both.
            cells, each = np.unique(np.c_[classes[mine], at], axis=0, return_inverse=True)
            sums = torch.zeros(len(cells), 3).index_add(0, torch.tensor(each), expected.float())
            means, rows = sums / torch.tensor(each).bincount()[:, None], merge(rows)
            found = rows["target"][rows["key"].numpy().searchsorted(cells[:, 0]), cells[:, 1]]
            torch.testing.assert_close(found, means, rtol=0, atol=0.02 * means.abs().max().item())


def test_public_sampling_converges():
    trainer = deep.Trainer(built(SMALL["two cards each"]), "public_dcfr+")
    uniform = trainer.exploitability
    trainer.step(40)
    assert trainer.exploitability < uniform / 10


def test_public_sampling_says_what_it_needs():
    with pytest.raises(InputError, match="max_histories=1"):
        deep.Trainer(SMALL["blinds"], "public_dcfr+")
    assert deep.Trainer(SMALL["blinds"], "public_dcfr+", max_histories=1).exploitability > 0
    with pytest.raises(InputError, match="Leave out network"):
        deep.Trainer(built(), "public_dcfr+", network=torch.nn.Linear)


@pytest.mark.parametrize("line", ["", "bet/call/3d"])
@pytest.mark.parametrize("cards", [1, 2])
def test_a_weighted_deal_is_sampled_by_its_weights(line, cards):
    game = built(poker(numHoleCards=cards, numRanks=4))
    game = game.subgame(line, random_policy(game)) if line else game
    weights = torch.rand(2, len(game.rules.deck.hands), generator=torch.Generator().manual_seed(0))
    env = open_environment(game := game.with_beliefs(tuple(weights**3)), True, None)
    state, chances = env.start(1), torch.ones(1, dtype=torch.float64)
    for _ in range(2 * cards):
        rows, outcomes = (shares := env.chances(state)).nonzero().T
        state, chances = env.step(state[rows], outcomes), chances[rows] * shares[rows, outcomes]
    hands = game.rules.deck.hand_number(state.data["cards"][:, : 2 * cards].reshape(-1, 2, cards))
    products = game.beliefs[0][hands[:, 0]] * game.beliefs[1][hands[:, 1]]
    torch.testing.assert_close(chances, products / products.sum())
    trainer = scrambled(deep.Trainer(game, QUICK))
    assert figures(trainer.scores()) == pytest.approx(figures(score(game, trainer.policy)))


def test_matches_read_tables_networks_and_trainers():
    trainer = scrambled(deep.Trainer(game := built(SMALL["two deals"]), QUICK))
    by_suit = random_policy(game.without_symmetry())
    for opponent in by_suit, policies(trainer), deep.train(game, "outcome_mccfr", 2):
        exact, sampled = trainer.match(opponent), trainer.match(opponent, 4000)
        assert abs(sampled.mean_payoff - exact.mean_payoff) < 3.5 * sampled.standard_error


def test_a_run_that_was_saved_on_openspiels_states_goes_on_there(tmp_path):
    states = OpenSpielEnvironment("poker", built().to_openspiel(), True)
    deep.train(states, QUICK, 1).save(path := tmp_path / "run.npz")
    resumed = deep.train(SMALL["blinds"], QUICK, 2, start=path, max_histories=1)
    both = zip(policies(resumed), policies(deep.train(states, QUICK, 2)), strict=True)
    assert all(torch.equal(first[-1].weight, second[-1].weight) for first, second in both)


def test_rhode_island_is_sampled_and_scored(monkeypatch):
    monkeypatch.undo()
    trainer = deep.Trainer("rhode_island", QUICK)
    assert type(trainer._env) is PokerEnvironment
    assert trainer.exploitability.item() == pytest.approx(28.497727672, abs=1e-8)
    sampled = trainer.match(episodes=2000)
    assert abs(sampled.seats[0] - 1.781322338) < 3.5 * 2**0.5 * sampled.standard_error
