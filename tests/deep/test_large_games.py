"""The bridge and the samplers on games that are too large to list, and on more players."""

import random
from collections import Counter

import numpy as np
import pyspiel
import pytest
import torch
from open_spiel.python import policy as spiel_policy
from open_spiel.python.algorithms import exploitability as spiel_exploitability

import torchcfr
from tests.deep.test_bridge import network_for
from torchcfr import InputError, deep
from torchcfr._util import memory
from torchcfr.core.game import Game
from torchcfr.deep import Bridge, chunks
from torchcfr.deep import bridge as bridges
from torchcfr.deep import trainer as trainers

HEX, DICE = "dark_hex(board_size=2,gameversion=adh)", "liars_dice(dice_sides=3)"


def unlisted(spec):
    if spec == "holdem":
        return torchcfr.holdem("Ts3h2h5c", 100, 100, oop="AA", ip="KK", bets="a")
    return torchcfr.load_game(spec, max_histories=1)


@pytest.fixture
def enlarge(monkeypatch):
    """After a call, every game without a tree counts as large."""

    def enlarge():
        monkeypatch.setattr(Game, "table_limit", 0)
        monkeypatch.setattr(Game, "listing_limit", 0)
        monkeypatch.setattr(bridges, "MOST_BYTES", 0)
        monkeypatch.setattr(chunks, "CHUNK", 7)

    return enlarge


@pytest.mark.parametrize("spec", [HEX, DICE])
@pytest.mark.parametrize("output", ["logits", "regrets"])
def test_chunks_give_the_scores_and_gradients_of_the_listed_game(spec, output, enlarge):
    listed = Bridge(spec)
    enlarge()
    large = Bridge(unlisted(spec))
    network, sizes = network_for(listed), []
    network.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))

    def figures(bridge):
        sizes.clear()
        scores = bridge.score(network, output)
        gradients = torch.autograd.grad(scores.value + scores.exploitability, network.parameters())
        return scores.value, scores.gains, gradients

    torch.testing.assert_close(figures(listed), figures(large))
    assert max(sizes) <= 7


@pytest.mark.parametrize("kept", [10**6, 1500])
def test_a_large_listed_game_is_read_in_chunks(kept, enlarge, monkeypatch):
    whole = Bridge("kuhn_poker(players=3)")
    network = network_for(whole)
    enlarge()
    monkeypatch.setattr(chunks, "KEPT_BYTES", kept)
    large = Bridge(whole.game)
    for _ in range(2):
        torch.testing.assert_close(large.score(network).gains, whole.score(network).gains)
    assert "features" not in vars(large)
    assert 0 < sum(piece.nbytes for piece in large._reader._kept.values()) <= kept
    torch.testing.assert_close(large.regrets(network), whole.regrets(network))


@pytest.mark.parametrize("spec", [HEX, "dark_hex(num_rows=2,num_cols=3,gameversion=cdh)"])
def test_idle_infosets_are_skipped_and_change_no_score(spec, enlarge, monkeypatch):
    game = unlisted(spec)
    whole, algo = Bridge(game), deep.DeepPDCFRPlus(episodes=50, steps=2, policy_steps=5)
    trainer, network, rows = deep.train(game, algo, 1), network_for(whole), []
    expected = whole.score(network), trainer.scores()
    enlarge()
    monkeypatch.setattr(chunks, "CHUNK", 300)
    monkeypatch.setattr(trainers, "CHEAP_SCORE", 0)
    network.register_forward_pre_hook(lambda _, inputs: rows.append(len(inputs[0])))
    trainer = deep.train(game, algo, 1)
    torch.testing.assert_close((Bridge(game).score(network), trainer.scores()), expected)
    assert (sum(rows) < (whole.legal.sum(1) > 1).sum()) == (spec != HEX)  # which has none
    trainer.networks["policy0"][-1].bias.data[0] += 1
    assert trainer.exploitability == pytest.approx(torchcfr.exploitability(game, trainer.policy))
    assert trainer.exploitability != pytest.approx(expected[1].exploitability)


@pytest.mark.parametrize("spec", ["kuhn_poker(players=3)", "goofspiel(num_cards=3)", HEX, DICE])
def test_counterfactual_reach_and_conditional_values_follow_openspiels_states(spec):
    bridge = Bridge(unlisted(spec) if spec in (HEX, DICE) else spec)
    policy = bridge.policy(network_for(bridge))
    table, reach, sums = policy.to_openspiel(), Counter(), Counter()

    def values(state, others):
        if state.is_terminal():
            return np.array(state.returns())
        player, chance, total = state.current_player(), state.is_chance_node(), 0
        shares = dict(state.chance_outcomes()) if chance else table.action_probabilities(state)
        for action, share in shares.items():
            below = values(state.child(action), np.where(seats == player, others, others * share))
            total += share * below
            if not chance:
                reach[key := (player, state.information_state_string(), action)] += others[player]
                sums[key] += others[player] * below[player]
        return total

    seats = np.array(bridge.game.players)
    values(bridge.game.to_openspiel().new_initial_state(), np.ones(len(seats)))
    rows, actions = bridge.legal.nonzero().T.tolist()
    keys = [
        (int(bridge.players[j]), bridge.names[j], a) for j, a in zip(rows, actions, strict=True)
    ]
    found = (
        bridge.counterfactual_reach(policy)[rows],
        bridge.conditional_values(policy)[rows, actions],
    )
    assert found[0].tolist() == pytest.approx([reach[key] for key in keys])
    assert found[1].tolist() == pytest.approx([sums[key] / reach[key] for key in keys])


@pytest.mark.parametrize("spec", [HEX, DICE, "holdem"])
def test_chunks_take_every_source_and_obey_locks(spec, enlarge):
    game = unlisted(spec)
    game = game.lock({game.labels[0].name(0): {game.labels[0].actions(0)[0]: 1}})
    whole = Bridge(game)
    networks = network_for(whole, 0), network_for(whole, 1)
    batch = torch.stack([network(whole.features.double()) for network in networks]).detach()
    enlarge()
    for large in (Bridge(game), Bridge(game, whole.features)):
        for source in (networks, batch):
            found, expected = large.policy(source), whole.policy(source)
            torch.testing.assert_close(found.strategies, expected.strategies)
    row = int((whole.legal.sum(1) > 1).nonzero()[-1, 0])
    batch[1, row] = torch.nan
    with pytest.raises(InputError, match="not logits") as caught:
        large.policy(batch)
    assert repr(whole.names[row])[:20] in str(caught.value)


@pytest.mark.parametrize("spec", [HEX, DICE])
def test_what_cannot_fit_is_refused_with_the_way_to_a_part(spec, enlarge, tmp_path):
    game, listed = unlisted(spec), torchcfr.uniform_policy(torchcfr.load_game(spec))
    policy, table = torchcfr.uniform_policy(game), listed.to_openspiel()
    enlarge()
    bridge = Bridge(game)
    for name in ("features", "names", "legal"):
        with pytest.raises(InputError, match="Read a part"):
            getattr(bridge, name)
    with pytest.raises(InputError, match="Read a part"):
        bridge.regrets(policy)
    for whole in (policy.to_openspiel, lambda: policy.items(0), lambda: policy.export("a.csv")):
        with pytest.raises(InputError, match=r"strategy\(infoset\)"):
            whole()
    for source in (table, dict(listed.items(0)), listed):
        with pytest.raises(InputError, match="Bridge"):
            torchcfr.exploitability(game, source)
    assert torchcfr.exploitability(game, torchcfr.uniform_policy(unlisted(spec))) > 0


@pytest.mark.parametrize("spec", [HEX, DICE])
def test_a_table_of_a_large_game_is_refused_before_it_is_read(spec, enlarge, tmp_path):
    enlarge()
    with pytest.raises(InputError, match=r"too many to list.*Solution\.load"):
        torchcfr.load_policy(unlisted(spec), tmp_path / "absent.csv")


@pytest.mark.parametrize("spec", [HEX, DICE, "holdem", "kuhn"])
def test_features_that_will_not_fit_are_refused(spec, monkeypatch):
    game = torchcfr.load_game(spec) if spec == "kuhn" else unlisted(spec)
    whole = game.features(0)
    monkeypatch.setattr(memory, "LEAST_CHECKED", 0)
    monkeypatch.setattr(memory, "available_on", lambda _: whole.nbytes)
    with pytest.raises(InputError, match="Read a part"):
        game.features(0)
    assert (game.features(0, slice(1, 3)) == whole[1:3]).all()


def test_samplers_follow_the_rules_of_a_game_that_is_not_listed(tmp_path):
    algo = deep.OutcomeMCCFR(episodes=20)
    trainer = deep.train(HEX, algo, 2, max_histories=1)
    trainer.save(tmp_path / "run.npz")
    resumed = deep.Trainer(unlisted(HEX), start=tmp_path / "run.npz")
    assert trainer.exploitability == resumed.exploitability
    assert trainer.match(100) == resumed.match(100)
    assert deep.train("dark_hex3_abrupt", algo, 1).episodes == 40


@pytest.mark.parametrize("spec", ["kuhn_poker(players=3)", "first_sealed_auction(max_value=3)"])
def test_the_bridge_follows_more_players_and_other_sums(spec):
    bridge, game = Bridge(spec), pyspiel.load_game(spec)
    networks = [network_for(bridge, player) for player in bridge.game.players]

    def probabilities(state):
        legal, tensor = state.legal_actions(), torch.tensor(state.information_state_tensor())
        logits = networks[state.current_player()](tensor.double())[legal]
        return dict(zip(legal, logits.softmax(0).tolist(), strict=True))

    table = spiel_policy.tabular_policy_from_callable(game, probabilities)
    gains = spiel_exploitability.nash_conv(game, table, False).player_improvements
    assert bridge.score(networks).gains.tolist() == pytest.approx(gains)
    rows, responses = (
        bridge.to_rows(bridge.policy(networks).strategies),
        bridge.best_responses(networks),
    )
    for player, gain in enumerate(gains):
        mixed = torch.where(bridge.players[:, None] == player, responses, rows)
        earned = bridge.score(mixed, "probabilities").values - bridge.score(networks).values
        assert earned[player].item() == pytest.approx(gain)
    uniform = spiel_exploitability.nash_conv(game, spiel_policy.UniformRandomPolicy(game))
    assert deep.Trainer(spec, "outcome_mccfr").scores().gains.sum().item() == pytest.approx(uniform)


@pytest.mark.slow
def test_playouts_of_a_network_earn_the_bridges_value_in_phantom_tic_tac_toe():
    bridge, game = Bridge("phantom_ttt"), pyspiel.load_game("phantom_ttt")
    torch.manual_seed(0)
    network = torch.nn.Linear(bridge.num_features, bridge.num_actions).requires_grad_(False)
    network.weight.normal_()
    value, uniform = bridge.score(network).value.item(), 0.297
    generator, states = random.Random(0), [game.new_initial_state() for _ in range(20_000)]
    while playing := [state for state in states if not state.is_terminal()]:
        tensors = np.array([state.information_state_tensor() for state in playing], np.float32)
        for state, row in zip(
            playing, network(torch.from_numpy(tensors)).exp().tolist(), strict=True
        ):
            legal = state.legal_actions()
            state.apply_action(generator.choices(legal, [row[action] for action in legal])[0])
    payoffs = np.array([state.player_return(0) for state in states])
    error = payoffs.std() / len(payoffs) ** 0.5
    assert abs(payoffs.mean() - value) < 4 * error < abs(value - uniform) / 2
