"""The bridge and the stepper, against OpenSpiel, finite differences and the solver."""

import numpy as np
import pyspiel
import pytest
import torch
from open_spiel.python import policy as spiel_policy
from open_spiel.python.algorithms import exploitability as spiel_exploitability
from open_spiel.python.algorithms.get_all_states import get_all_states
from torch import nn

import torchcfr
from torchcfr import InputError
from torchcfr.deep import Bridge, Stepper
from torchcfr.minimizers import ALGORITHMS, CFRPlus, DCFRPlus, PDCFRPlus

RIVER = {"board": "Ts3h2h5c9s", "pot": 100, "stack": 100, "bets": "50%,a", "raises": "a"}


def network_for(bridge, seed=0):
    torch.manual_seed(seed)
    layers = nn.Linear(bridge.num_features, 8), nn.Tanh(), nn.Linear(8, bridge.num_actions)
    return nn.Sequential(*layers).double()


@pytest.fixture(scope="module")
def kuhn():
    return Bridge("kuhn")


@pytest.mark.parametrize(
    "spec", ["kuhn_poker", "leduc_poker", "liars_dice(dice_sides=2)", "goofspiel(num_cards=3)"]
)
def test_rows_and_exploitability_are_openspiels(spec):
    bridge = Bridge(spec)
    game, network = bridge.game.to_openspiel(), network_for(bridge)
    states = {
        (state.current_player(), state.information_state_string()): state
        for state in get_all_states(game, include_terminals=False, to_string=repr_of).values()
    }
    for row, key in enumerate(zip(bridge.players.tolist(), bridge.names, strict=True)):
        assert bridge.features[row].tolist() == states[key].information_state_tensor()
        assert bridge.legal[row].tolist() == states[key].legal_actions_mask()

    def probabilities(state):
        legal = state.legal_actions()
        logits = network(torch.tensor(state.information_state_tensor()).double())[legal]
        return dict(zip(legal, logits.softmax(0).tolist(), strict=True))

    table = spiel_policy.tabular_policy_from_callable(game, probabilities)
    expected = spiel_exploitability.exploitability(game, table)
    assert bridge.exploitability(network).item() == pytest.approx(expected, abs=1e-12)


def repr_of(state):
    return state.history_str()


def test_values_and_regrets_are_those_of_a_walk_over_histories(kuhn):
    shares = network_for(kuhn)(kuhn.features.double()).softmax(1).detach().numpy()
    expected = np.zeros(shares.shape)

    def walk(state, reach):
        if state.is_terminal():
            return np.array(state.returns())
        if state.is_chance_node():
            return sum(p * walk(state.child(a), reach * p) for a, p in state.chance_outcomes())
        player, row = state.current_player(), kuhn.names.index(state.information_state_string())
        # reach[i] is that of everyone but player i
        scales = [np.where(np.arange(2) == player, 1, share) for share in shares[row]]
        values = np.array([walk(state.child(a), reach * scales[a]) for a in (0, 1)])
        expected[row] += reach[player] * values[:, player]
        return shares[row] @ values

    walk(pyspiel.load_game("kuhn_poker").new_initial_state(), np.ones(2))
    regrets = expected - (shares * expected).sum(1, keepdims=True)
    assert kuhn.action_values(torch.tensor(shares), "probabilities") == pytest.approx(expected)
    assert kuhn.regrets(torch.tensor(shares), "probabilities") == pytest.approx(regrets)


def test_best_responses_earn_the_gains(kuhn):
    policy = kuhn.policy(network_for(kuhn))
    scores, rows = kuhn.score(policy), kuhn.to_rows(policy.strategies)
    for player, sign in enumerate((1, -1)):
        mixed = torch.where(kuhn.players[:, None] == player, kuhn.best_responses(policy), rows)
        earned = sign * (kuhn.score(mixed, "probabilities").value - scores.value)
        assert earned.item() == pytest.approx(scores.gains[player].item())


@pytest.mark.parametrize("output", ["logits", "probabilities", "regrets"])
@pytest.mark.parametrize("method", ["exploitability", "action_values", "regrets", "reach"])
def test_gradients_match_finite_differences(kuhn, method, output):
    torch.manual_seed(1)
    outputs = torch.rand(12, 2, dtype=torch.float64) - 0.4 * (output == "regrets")
    function = getattr(kuhn, method)
    assert torch.autograd.gradcheck(
        lambda rows: function(rows, output), outputs.requires_grad_(), fast_mode=True
    )


def test_sources_of_every_kind_and_a_batch(kuhn):
    first, second = network_for(kuhn, 0), network_for(kuhn, 1)
    outputs = torch.stack([net(kuhn.features.double()) for net in (first, second)])
    alone = [kuhn.exploitability(net).item() for net in (first, second)]
    assert kuhn.exploitability(outputs).tolist() == pytest.approx(alone)
    split = torch.cat([outputs[0, :6], outputs[1, 6:]])
    assert kuhn.exploitability((first, second)) == kuhn.exploitability(split)
    uniform = spiel_policy.TabularPolicy(pyspiel.load_game("kuhn_poker"))
    for source in (uniform, lambda features: features[:, :2] * 0):
        assert kuhn.exploitability(source).item() == pytest.approx(11 / 24)


def test_locks_override_the_network(load):
    bridge = Bridge(load("kuhn").lock({"0": {"Bet": 1}}))
    assert bridge.policy(network_for(bridge))["0"] == {"Pass": 0, "Bet": 1}


def test_own_features_serve_any_game():
    bridge = Bridge("nfg2", torch.eye(2))
    assert bridge.exploitability(lambda x: x.new_tensor([[2, 1]] * 2), "probabilities") < 1e-15


@pytest.mark.parametrize("board", [RIVER["board"], RIVER["board"][:8]])
def test_holdem_rows_tell_infosets_apart_and_carry_their_cards(board):
    bridge = Bridge(torchcfr.holdem(**RIVER | {"board": board}, oop="AA,76s", ip="KK"))
    game = bridge.game
    assert len(bridge.features.unique(dim=0)) == game.num_infosets
    cards = [rank + suit for rank in "23456789TJQKA" for suit in "cdhs"]
    for row in range(0, game.num_infosets, 37):
        held = {cards[card] for card in bridge.features[row, 1:53].nonzero()}
        assert held == {bridge.names[row][:2], bridge.names[row][2:4]}


def test_a_network_descends_exploitability_on_a_river():
    game = torchcfr.holdem(**RIVER, oop="AA,QQ", ip="KK")
    bridge = Bridge(game)
    network = network_for(bridge)
    table = {
        name: dict(zip(actions, row[: len(actions)].softmax(0).tolist(), strict=True))
        for name, row in zip(bridge.names, network(bridge.features.double()), strict=True)
        for player, (infoset,) in [game.find_infoset(name)]
        for actions in [game.labels[player].actions(infoset)]
    }
    before = torchcfr.exploitability(game, table).item()
    assert bridge.exploitability(network).item() == pytest.approx(before)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
    for _ in range(80):
        optimizer.zero_grad()
        bridge.exploitability(network).backward()
        optimizer.step()
    assert bridge.exploitability(network) < before / 4


@pytest.mark.parametrize(
    ("source", "output", "message"),
    [
        (nn.Linear(11, 3), "logits", r"returns \[12, 3\].*2 actions"),
        (nn.Linear(7, 2), "logits", "11 inputs and 2 outputs"),
        (lambda features: None, "logits", "returns NoneType"),
        (torch.zeros(6, 2), "logits", r"Give \[12, 2\]"),
        (-torch.ones(12, 2), "probabilities", "not probabilities"),
        (torch.zeros(12, 2), "logit", "Did you mean 'logits'"),
        *[(torch.full((12, 2), torch.nan), kind, "NaN") for kind in ("logits", "regrets")],
    ],
)
def test_bad_sources_are_refused(kuhn, source, output, message):
    with pytest.raises(InputError, match=message):
        kuhn.policy(source, output)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_stepping_with_exact_regrets_is_the_solver(load, name):
    torch.manual_seed(0)
    game = load("kuhn").replace(payoffs=torch.randn(30, dtype=torch.float64))
    if name in ("egt", "cfr_br"):
        with pytest.raises(InputError, match="several times an iteration"):
            Stepper(game, name)
        return
    stepper, given = Stepper(game, name, horizon=60), name not in ("domd", "mmd", "rtcfr+", "xfp")
    if not given:
        with pytest.raises(InputError, match="reads more than regrets"):
            stepper.update(0, stepper.regrets(0))
    for player in (0, 1) * 60:
        stepper.update(player, stepper.regrets(player) if given else None)
    expected = torchcfr.solve(game, name, 60, engine="torch")
    torch.testing.assert_close(stepper.solution().policy.strategies, expected.policy.strategies)


def test_simultaneous_updates_face_the_old_strategy(load):
    stepper = Stepper(load("kuhn"), algo := CFRPlus(alternating=False))
    for player in (0, 1) * 10:
        stepper.update(player)
    expected = torchcfr.solve(load("kuhn"), algo, 10, engine="torch")
    torch.testing.assert_close(stepper.state.regret, expected.state.regret)


def test_predicting_the_last_regrets_turns_dcfr_plus_into_pdcfr_plus(load):
    stepper, scale = Stepper(load("kuhn"), DCFRPlus(2.3, 5)), torch.ones((), requires_grad=True)
    for player in (0, 1) * 20:
        stepper.update(player, prediction=scale * stepper.regrets(player))
    expected = torchcfr.solve(load("kuhn"), PDCFRPlus(2.3, 5), 20, engine="torch")
    torch.testing.assert_close(stepper.solution().exploitability, expected.exploitability)
    assert torch.autograd.grad(stepper.solution().exploitability, scale)[0].abs() > 0


def test_a_refused_update_changes_nothing(load):
    stepper = Stepper(load("kuhn"))
    state = stepper.state
    for arguments, message in [
        ((1,), "player 0's turn"),
        ((0, torch.zeros(6, 2)), r"tensor \[13\]"),
        ((0, None, torch.full((13,), torch.nan)), "NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            stepper.update(*arguments)
    assert stepper.state is state
    stepper.update(0)
    with pytest.raises(InputError, match="half done"):
        stepper.solution()
