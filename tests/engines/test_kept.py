"""What a game keeps between solves must never show in a result, and must go with the game."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from copy import copy, deepcopy
from dataclasses import replace

import pytest
import torch

import torchcfr
from torchcfr import Solver, solve
from torchcfr.engines.fused.sparse import tiles
from torchcfr.minimizers import ALGORITHMS, DCFR, Minimizer


def anew(game):
    """A copy that has kept nothing."""
    copies = (replace(own, find_parents=copy(own.find_parents)) for own in game.treeplexes)
    return replace(game, treeplexes=tuple(copies), payoff=deepcopy(game.payoff))


def result(game, algo="dcfr"):
    solution = solve(game, algo, 40)
    return torch.cat([*solution.state.regret, *solution.weights, solution.gains]).tolist()


def workspace_of(solver):
    return solver._engine._seat.__self__


@pytest.fixture
def game(load):
    return anew(load("leduc"))


@pytest.mark.parametrize(
    "change",
    [
        lambda payoff: payoff.values.mul_(3),
        lambda payoff: payoff.values.numpy()[::7].fill(0.01),  # which PyTorch does not notice
        lambda payoff: payoff.rows.copy_(payoff.rows.flip(0)),
        lambda payoff: payoff.columns.numpy()[:50].fill(9),
    ],
)
def test_a_change_in_place_is_noticed(game, change):
    before = result(game)
    change(game.payoff)
    assert before != result(game) == result(anew(game))


def test_locks_and_trembles_share_the_tiles_and_nothing_else(game, monkeypatch):
    models = [solve(anew(game), "dcfr", count).policy for count in (2, 5)]
    games = [game, game.tremble(0.01), game.tremble(0.02), game]
    games += [game.lock(model, player=0) for model in models]
    expected = [result(anew(own)) for own in games]
    result(game)
    monkeypatch.setattr(tiles, "_lay_out", None)
    assert list(map(result, games)) == expected


def test_other_ties_get_other_tiles(load):
    tied = anew(load("goofspiel4"))
    free = replace(tied, treeplexes=tuple(replace(own, ties=None) for own in tied.treeplexes))
    assert result(tied) != result(free) == result(anew(free))


def test_an_edited_rule_is_noticed(game):
    class Edited(Minimizer):
        def rule(self, regret, instant):
            regret = regret * keep + instant
            return regret, regret.relu()

    keep = 0.5
    first = result(game, Edited())
    keep = 0.9
    assert first != result(game, Edited()) == result(anew(game), Edited())


def test_an_overflow_leaves_nothing_behind():
    matrix = torch.tensor([[1.0, -2, 3], [0, 4, -1]], dtype=torch.float64)
    game = torchcfr.matrix_game(matrix)
    expected, solver = result(game), Solver(game, "dcfr")
    for table in workspace_of(solver).seat(0, 0).space[1]:
        table.fill(torch.nan)
    del solver
    assert result(game) == expected


def test_solvers_take_turns_with_one_workspace(game):
    first = weakref.ref(workspace_of(Solver(game, "dcfr")))
    second, third = Solver(game, "dcfr"), Solver(game, "dcfr")
    assert first() is workspace_of(second) is not workspace_of(third)


def test_threads_solve_one_game_at_once(game):
    algos = ["dcfr", "dcfr", "auto"] * 8
    expected = {algo: result(anew(game), algo) for algo in set(algos)}
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(result, [game] * len(algos), algos)) == list(map(expected.get, algos))


def test_it_goes_with_the_game(load):
    game = anew(load("leduc"))
    kept = weakref.ref(workspace_of(Solver(game, "auto")))
    gc.collect()
    assert kept()
    del game
    gc.collect()
    assert kept() is None


@pytest.mark.parametrize("duplicate", [copy, deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
@pytest.mark.parametrize("algo", ["dcfr", "auto"])
def test_a_copy_of_a_solver_goes_on_by_itself(game, algo, duplicate):
    expected, solver = solve(game, algo, 120), Solver(game, algo)
    solver.step(40)
    solver.scores()
    for own in (duplicate(solver), solver):
        own.step(80)
        assert all(map(torch.equal, own.state.regret, expected.state.regret))
        assert own.scores().exploitability == expected.exploitability


def test_a_users_minimizer_is_made_anew_from_its_name(game, monkeypatch):
    class Own(DCFR):
        pass

    monkeypatch.setitem(ALGORITHMS, "own", Own)
    assert Solver(game, "own").algo is not Solver(game, "own").algo
