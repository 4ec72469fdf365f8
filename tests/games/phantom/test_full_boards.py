"""The 3×3 games, against OpenSpiel's playouts and the figures of an independent program."""

import os
import random

import numpy as np
import pytest
import torch

import torchcfr
from torchcfr import deep
from torchcfr.games.openspiel.opening import open_game
from torchcfr.games.phantom.board import board_of

# Billions of histories, each player's infosets, and uniform play's value and exploitability.
FIGURES = {
    "phantom_ttt": (19.93, (3_683_314, 2_307_355), 0.296825397, 0.788731812),
    "phantom_ttt_abrupt": (27.12, (14_482_810, 8_827_459), 0.316274828, 0.619334215),
    "dark_hex3": (19.12, (3_720_850, 2_352_067), 1 / 3, 0.916402116),
    "dark_hex3_abrupt": (29.31, (16_497_034, 10_828_243), 0.266925705, 0.762604718),
}
SLOW = pytest.mark.slow
ABRUPT = pytest.mark.skipif(
    not os.environ.get("TORCHCFR_ABRUPT"), reason="set TORCHCFR_ABRUPT=1 to spend minutes and 5 GB"
)


@pytest.fixture(
    scope="module",
    params=[pytest.param(n, marks=[SLOW] + [ABRUPT] * ("abrupt" in n)) for n in FIGURES],
)
def game(request):
    return torchcfr.load_game(request.param)


@pytest.mark.parametrize("name", FIGURES)
def test_histories_are_counted_without_building(name):
    assert round(board_of(open_game(name)).num_histories / 1e9, 2) == FIGURES[name][0]


def test_uniform_play_has_the_reference_figures(game):
    _, infosets, value, exploitability = FIGURES[game.name]
    assert tuple(plex.num_infosets for plex in game.treeplexes) == infosets
    scores = torchcfr.score(game, torchcfr.uniform_policy(game))
    assert scores.value.item() == pytest.approx(value, abs=1e-9)
    assert scores.exploitability.item() == pytest.approx(exploitability, abs=1e-9)


def test_random_playouts_agree_in_names_actions_and_tensors(game):
    generator, spiel = random.Random(0), game.to_openspiel()
    for _ in range(60):
        state = spiel.new_initial_state()
        while not state.is_terminal():
            player, actions = state.current_player(), state.legal_actions()
            labels = game.labels[player]
            (infoset,) = labels.find(state.information_state_string())
            assert labels.action_ids(infoset) == actions
            assert labels.actions(infoset) == [*map(state.action_to_string, actions)]
            (features,) = game.features(player, slice(infoset, infoset + 1))
            assert features.tolist() == state.information_state_tensor()
            state.apply_action(generator.choice(actions))


@pytest.mark.parametrize("player", [0, 1])
def test_infosets_are_openspiels(game, player):
    count = game.treeplexes[player].num_infosets
    sample = slice(0, count, count // 300)
    for row, state in game.openspiel_states(player, sample):
        assert state.current_player() == player
        assert state.information_state_string() == game.labels[player].name(row * sample.step)


def test_a_sparse_random_policy_earns_what_a_walk_in_openspiel_gives(game):
    generator, rows = random.Random(1), {}
    strategies = [plex.uniform((), game.dtype) for plex in game.treeplexes]

    def walk(state):
        if state.is_terminal():
            return state.returns()[0]
        player, actions = state.current_player(), state.legal_actions()
        (infoset,) = game.labels[player].find(state.information_state_string())
        if (player, infoset) not in rows:
            shares = np.bincount(
                generator.choices(range(len(actions)), k=2), [0.3, 0.7], len(actions)
            )
            rows[player, infoset] = shares
            strategies[player][game.treeplexes[player].sequences_of(infoset)] = torch.tensor(shares)
        pairs = zip(actions, rows[player, infoset], strict=True)
        return sum(share * walk(state.child(action)) for action, share in pairs if share)

    value = walk(game.to_openspiel().new_initial_state())
    assert len(rows) > 200
    assert torchcfr.score(game, strategies).value.item() == pytest.approx(value, abs=1e-13)


def test_a_random_network_earns_its_mean_payoff_in_openspiel(game):
    spiel, episodes = game.to_openspiel(), 20_000
    generator = torch.manual_seed(0)
    weights = 2 * torch.randn(spiel.information_state_tensor_size(), 9, generator=generator)
    # Only the first player likes the centre, which moves the value far from that of uniform play.
    biases = torch.tensor([[20.0], [-20.0]]) * (torch.arange(9) == 4)
    networks = [lambda features, bias=bias: features @ weights + bias for bias in biases]
    value = deep.Bridge(game).score(tuple(networks)).value.item()

    states = [spiel.new_initial_state() for _ in range(episodes)]
    while going := [state for state in states if not state.is_terminal()]:
        features = np.array([state.information_state_tensor() for state in going], np.float32)
        legal = torch.from_numpy(np.array([state.legal_actions_mask() for state in going]) > 0)
        logits = torch.from_numpy(features) @ weights + biases[[s.current_player() for s in going]]
        shares = logits.masked_fill(~legal, -torch.inf).softmax(-1)
        actions = shares.multinomial(1, generator=generator)[:, 0].tolist()
        for state, action in zip(going, actions, strict=True):
            state.apply_action(action)
    payoffs = np.array([state.returns()[0] for state in states])
    error = payoffs.std() / episodes**0.5
    assert abs(payoffs.mean() - value) < 4 * error
    assert abs(FIGURES[game.name][2] - value) > 8 * error  # uniform play would not pass


@SLOW
def test_the_first_player_wins_classical_hex():
    solution = torchcfr.solve("dark_hex3", "pdcfr+", 30)
    assert solution.exploitability < 1e-3
    assert solution.value - solution.gains[1] > 0.998
