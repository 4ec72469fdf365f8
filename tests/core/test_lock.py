from dataclasses import replace

import numpy as np
import pytest
import torch

import torchcfr
from torchcfr import InputError
from torchcfr.core.tree import CHANCE
from torchcfr.games.trees.game import tree_game


def lock_at_random(game, seed):
    """The game with a third of its infosets locked, and a twin in which chance plays those."""
    tree, generator = game.tree, np.random.default_rng(seed)
    player, probability, locked = tree.player.copy(), tree.probability.copy(), game
    tables = [{}, {}]
    for move in np.flatnonzero((player >= 0) & (generator.random(len(player)) < 1 / 3)):
        edges = slice(*tree.first_edge[move : move + 2])
        probability[edges] = generator.dirichlet(np.ones(tree.num_actions[move]))
        row = dict(zip(tree.action_names[edges], probability[edges], strict=True))
        tables[player[move]][tree.move_names[move]] = row
        player[move] = CHANCE
    for owner, table in enumerate(tables):
        locked = locked.lock(table, owner)
    return locked, tree_game(replace(tree, player=player, probability=probability), "twin"), tables


@pytest.mark.parametrize("name", ["kuhn", "leduc", "goofspiel4"])
def test_a_locked_game_is_the_game_in_which_chance_plays_the_locks(load, backend, name):
    locked, twin, tables = lock_at_random(load(name), seed=1)
    solution = torchcfr.solve(locked, iterations=30, **backend)
    for player, table in enumerate(tables):
        assert table
        for infoset, row in table.items():
            assert solution.strategy(infoset, player) == pytest.approx(row)
    played = [dict(solution.policy.items(player)) for player in (0, 1)]
    for scores in (torchcfr.score(twin, played), torchcfr.score(locked, played)):
        torch.testing.assert_close(solution.value.cpu(), scores.value)
        torch.testing.assert_close(solution.gains.cpu(), scores.gains)
    response = torchcfr.best_response(locked, played, 0)
    gain = torchcfr.score(locked, response).value - scores.value
    torch.testing.assert_close(gain, scores.gains[0])


@pytest.mark.parametrize("name", ["kuhn", "goofspiel4"])
def test_the_rest_is_solved(load, name):
    locked, twin, _ = lock_at_random(load(name), seed=2)
    solution, expected = (torchcfr.solve(game, iterations=2000) for game in (locked, twin))
    slack = 2 * (solution.exploitability + expected.exploitability)
    assert abs(solution.value - expected.value) <= slack + 1e-12
    assert solution.exploitability <= 2 * expected.exploitability + 1e-6


def test_a_lock_holds_for_a_batch_and_survives_replace(backend):
    game = torchcfr.matrix_game([[0, 0], [0, 0]]).lock({"column": {0: 0.25, 1: 0.75}})
    game = game.replace(payoffs=[[[4, 0], [0, 2]], [[8, 0], [0, 2]]])
    solution = torchcfr.solve(game, iterations=100, **backend)
    assert solution.value.tolist() == pytest.approx([1.5, 2])
    assert solution.exploitability.max() < 1e-8


def test_locks_add_up_and_can_be_lifted(load):
    game = load("kuhn").lock({"0": {"Bet": 1}}).lock({"1b": [1, 0]})
    policy = torchcfr.uniform_policy(game)
    assert policy["0"] == {"Pass": 0, "Bet": 1}
    assert policy["1b"] == {"Pass": 1, "Bet": 0}
    assert torchcfr.uniform_policy(game.lock({"0": None}))["0"] == {"Pass": 0.5, "Bet": 0.5}
    assert all(treeplex.locks is None for treeplex in load("kuhn").treeplexes)


@pytest.mark.parametrize(
    ("locks", "message"),
    [
        ({"9": {"Bet": 1}}, "Unknown infoset '9'"),
        ({"0": {"bet": 1}}, "Did you mean 'Bet'"),
        ({"0": {"Bet": 0.5, "Pass": 0}}, "sum to 0.5"),
        ({"0": {"Bet": 2, "Pass": -1}}, "include -1"),
        ({"0": "Bet"}, "real numbers"),
        ({"0": torch.eye(2)}, "batch or a gradient"),
        ({"0": {"Bet": torch.ones((), requires_grad=True)}}, "batch or a gradient"),
        (["0"], "A list is not a policy"),
    ],
)
def test_bad_locks_name_their_cause(load, locks, message):
    with pytest.raises(InputError, match=message):
        load("kuhn").lock(locks)
