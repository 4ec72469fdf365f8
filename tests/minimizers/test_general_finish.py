"""`auto` without a zero sum: it solves what the default solves, and small games exactly."""

import numpy as np
import pytest
import torch

import torchcfr
from tests.support.twins import random_tree
from torchcfr import Chance, Decision, matrix_game, solve
from torchcfr.core.tree import CHANCE
from torchcfr.minimizers import auto, finish

CYCLE = [[1.0, 0, 0], [0, 2, 0], [0, 0, 3]], [[0.0, 1, 0], [0, 0, 1], [1, 0, 0]]
TORCH = {"engine": "torch"}


@pytest.fixture
def no_finish(monkeypatch):
    monkeypatch.setattr(finish, "GENERAL_SEQUENCES", 0)


def opposed(shape, count, seed=0):
    """[players, count, *shape] payoffs that conflict, so that few games have a pure equilibrium."""
    arrays = np.random.default_rng(seed).normal(size=(len(shape), count, *shape))
    return arrays - arrays.mean(0) / 2


def largest_gain(arrays, strategies):
    """Of any player by any action, in plain NumPy."""
    gains = []
    for player, array in enumerate(arrays):
        for other in reversed(range(len(arrays))):
            if other != player:
                array = np.tensordot(array, strategies[other][1:].numpy(), (other, 0))
        gains.append(array.max() - array @ strategies[player][1:].numpy())
    return max(gains)


def attempt(game):
    """The finish alone, from uniform play."""
    alone = finish._members(game, ())(())
    start = torchcfr.uniform_policy(game).strategies
    return finish._attempt_general(alone, start, 1e-3, 4096, False, np.inf)


def general_tree(seed, depth=5):
    root = random_tree(seed, depth)

    def rules(history):
        node = root
        for action in history:
            node = node[2][action]
        if not isinstance(node, tuple):
            return node, np.sin(100 * node) - node
        player, label, children = node
        if player == CHANCE:
            return Chance(dict(enumerate(label)))
        return Decision(player, label, range(len(children)))

    return torchcfr.python_game(rules)


def test_it_solves_a_game_in_which_restarts_cycle(backend):
    solution = solve(matrix_game(*CYCLE), "auto", 300, 1e-13, **backend)
    assert solution.converged
    row, column = (own[1:].tolist() for own in solution.policy.strategies)
    assert row == pytest.approx([1 / 3] * 3, abs=1e-13)
    assert column == pytest.approx([6 / 11, 3 / 11, 2 / 11], abs=1e-13)


def test_restarts_that_cycle_give_way_to_the_default(no_finish, backend):
    game = matrix_game(*CYCLE)
    solution = solve(game, "auto", 1500, 1e-6, **backend)
    assert solution.converged
    began = int(solution.state.memory["restart"])
    after = solve(game, "auto", began + 40, **backend).state
    default = solve(game, "pdcfr+", 40, **backend).state
    for name in ("strategy", "average"):
        torch.testing.assert_close(getattr(after, name), getattr(default, name))


def test_it_does_not_give_way_at_an_equilibrium():
    game = matrix_game([[3.0, 0], [1, 2.5]], [[0.0, 2], [1.5, 0.1]])
    solution = solve(game, "auto", 1030, **TORCH)
    assert "milestone" in solution.state.memory
    assert torchcfr.exploitability(game, solution.current_policy) < 1e-12


@pytest.mark.parametrize("shape", [(8, 8), (3, 3, 3)])
def test_without_the_finish_it_solves_what_the_default_solves(shape, no_finish):
    game = matrix_game(*torch.tensor(opposed(shape, 60)))
    with pytest.warns(RuntimeWarning, match="missed the target"):
        default = solve(game, "pdcfr+", 400, 1e-6, **TORCH).converged
        solution = solve(game, "auto", 1500, 1e-6, **TORCH)
    assert (default & solution.state.memory["fallback"]).any()
    assert solution.converged[default].all()


@pytest.mark.parametrize("shape", [(8, 8), (3, 3, 3), (2, 3, 2, 3)])
def test_it_finishes_every_game_of_a_batch_as_it_would_alone(shape):
    arrays = opposed(shape, 16)
    arrays[:, ::2] = arrays[:, ::2].round()  # these have ties
    batch = solve(matrix_game(*torch.tensor(arrays)), "auto", 600, 1e-12, **TORCH)
    for member in range(16):
        assert largest_gain(arrays[:, member], batch[member].policy.strategies) < 1e-11
    member = int(batch.state.memory["exact"].argmin())
    alone = solve(matrix_game(*torch.tensor(arrays[:, member])), "auto", 600, 1e-12, **TORCH)
    assert batch.member_iterations[member] == alone.iterations
    torch.testing.assert_close(batch[member].weights, alone.weights)


@pytest.mark.parametrize("seed", [0, 2, 3, 9])
def test_the_finish_solves_a_tree_under_locks_and_trembles(seed):
    free = general_tree(seed)
    labels = free.labels[seed % 2]
    count = len(labels.actions(0))
    locked = free.lock({labels.name(0): np.arange(1, 2 * count, 2) / count**2})
    pure = free.lock({labels.name(0): np.eye(count)[0]})
    for game in (free, locked, pure.tremble(0.05)):
        assert not game.zero_sum
        assert torchcfr.exploitability(game, torchcfr.Policy(game, attempt(game))) < 1e-13


def test_the_finish_takes_another_path_if_it_loses_one():
    assert solve(general_tree(137, depth=6), "auto", 5000, 1e-12).converged


def test_openspiel_confirms_the_finish_with_three_players(load):
    from open_spiel.python.algorithms.exploitability import nash_conv

    game = load("kuhn_poker(players=3)")
    policy = torchcfr.Policy(game, attempt(game))
    assert nash_conv(game.to_openspiel(), policy.to_openspiel()) < 1e-13


def test_a_payoff_that_only_forbids_a_move_does_no_harm():
    game = matrix_game([*CYCLE[0], [-1e12] * 3], [*CYCLE[1], [0] * 3])
    assert solve(game, "auto", 600, **TORCH).exploitability < 1e-13


def test_each_player_may_have_units_of_its_own():
    row, column = attempt(matrix_game(1e-9 * np.array(CYCLE[0]), 1e9 * np.array(CYCLE[1])))
    assert largest_gain(np.array(CYCLE), (row, column)) < 1e-13


@pytest.mark.parametrize("cut", [256, auto.FIRST_FALLBACK, 1030])
def test_it_continues_from_a_file_bit_for_bit(cut, tmp_path):
    game = matrix_game(*CYCLE)
    whole = solve(game, "auto", 1100)
    assert whole.state.memory["fallback"]
    solve(game, "auto", cut).save(path := tmp_path / "part.npz")
    rest = solve(game, "auto", 1100, start=path)
    assert all(map(torch.equal, rest.weights, whole.weights))
    assert all(map(torch.equal, rest.state.regret, whole.state.regret))
