"""The exact finish of `auto`: what it reaches, and that it keeps the solver's promises."""

import logging
import signal
import threading
import time
from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
import torch

import torchcfr
from tests.support.kinds import one_bet, random_deal
from tests.support.twins import as_game, lp_value, random_tree
from torchcfr.minimizers import finish
from torchcfr.minimizers.finish.floating import optima
from torchcfr.minimizers.finish.precise import solve_precisely
from torchcfr.minimizers.finish.program import Budget, restrict

DEGENERATE = [[0.2, 0.9, 0.20001], [0.39999, 0.30001, 0.40001], [0.19999, 0.9, 0.20001]]
STEEP = [[1e6, -1], [0, 1]]
RANDOM_PRIZES = (
    "goofspiel(num_cards=4,imp_info=True,points_order=random,returns_type=point_difference)"
)


def nearly_degenerate(count, size=3, nudge=1e-5):
    rng, shape = np.random.default_rng(0), (count, size, size)
    return rng.integers(0, 10, shape) / 10 + rng.integers(-1, 2, shape) * nudge


def with_outliers(count, size, factor, share):
    rng, shape = np.random.default_rng(0), (count, size, size)
    return rng.normal(size=shape) * np.where(rng.random(shape) < share, factor, 1)


def forbidding(size=20):
    """Too large for long decimals to come first, so that HiGHS is called at iteration 2,048."""
    matrix = np.random.default_rng(0).normal(size=(size, size))
    matrix[:2], matrix[2:, :2] = -1e19, 1e19
    return torchcfr.matrix_game(matrix)


def relative_exploitability(matrix, strategies):
    """In rational arithmetic, as a share of the mean size of the payoffs in play."""
    exact = np.vectorize(Fraction, [object])
    matrix, x, y = exact(matrix), *(exact(s[1:].double().numpy()) for s in strategies)
    x, y = x / x.sum(), y / y.sum()
    return ((matrix @ y).max() - (x @ matrix).min()) / 2 / max(x @ abs(matrix) @ y, 1)


@pytest.mark.parametrize(
    ("matrix", "value"),
    [
        (STEEP, 1e6 / (1e6 + 2)),
        ([[1e19, -1], [0, 1]], 1),
        ([[1e200, -1], [0, 1]], 1),
        ([[1, -1], [-1, 2], [-1e9, -1e9]], 0.2),
        (DEGENERATE, 0.37499562489),
    ],
)
def test_it_finishes_where_the_iterates_stall(matrix, value):
    solution = torchcfr.solve(torchcfr.matrix_game(matrix), "auto", 2500, 1e-12)
    assert solution.converged
    assert solution.value.item() == pytest.approx(value, abs=1e-11)
    assert relative_exploitability(matrix, solution.policy.strategies) <= 1e-12


def test_it_finishes_on_any_engine(backend):
    assert torchcfr.solve(forbidding(), "auto", 2500, 1e-12, **backend).converged


def test_it_solves_gambits_game_of_large_payoffs(gambit_folder):
    solution = torchcfr.solve(gambit_folder / "large_payoff_game.efg", "auto", target=1e-12)
    assert solution.converged
    assert solution.value.item() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "matrices",
    [
        nearly_degenerate(150),
        nearly_degenerate(6, 24, 1e-9),
        with_outliers(30, 4, 1e19, 0.2),
        with_outliers(10, 10, 1e9, 0.1),
        with_outliers(3, 20, 1e19, 0.05),
    ],
    ids=["degenerate", "degenerate and larger", "1e19", "1e9", "1e19 and larger"],
)
def test_it_finishes_every_matrix_of_a_family(matrices):
    strategies = torchcfr.solve(torchcfr.matrix_game(matrices), "auto").policy.strategies
    for matrix, *members in zip(matrices, *strategies, strict=True):
        assert relative_exploitability(matrix, members) <= 1e-12


@pytest.mark.parametrize(("name", "iterations"), [("leduc", 5000), (RANDOM_PRIZES, 10_000)])
def test_openspiel_confirms_the_finish(load, name, iterations):
    from open_spiel.python.algorithms.exploitability import nash_conv

    game = load(name)
    solution = torchcfr.solve(game, "auto", iterations, 1e-13)
    assert torchcfr.exploitability(game, solution.average_policy) > 1e-8
    assert nash_conv(game.to_openspiel(), solution.to_openspiel(), use_cpp_br=True) < 1e-13


@pytest.mark.slow
def test_refinement_sees_differences_below_the_tolerances_of_highs(load):
    payoffs = load("leduc").terminal_payoffs()
    noise = torch.tensor(np.random.default_rng(0).normal(size=len(payoffs)))
    game = load("leduc").replace(payoffs=payoffs + 1e-9 * noise)
    assert torchcfr.solve(game, "auto", target=1e-12).converged


@pytest.mark.parametrize("method", [solve_precisely, lambda *given: next(optima(*given))])
@pytest.mark.parametrize("seed", range(10))
def test_a_program_gives_an_equilibrium_with_or_without_locks(method, seed):
    root, player = random_tree(seed), seed % 2
    free = as_game(root)
    rng, locks = np.random.default_rng(seed), {}
    for labels, treeplex in zip(free.labels, free.treeplexes, strict=True):
        for infoset in range(0, treeplex.num_infosets, 3):
            actions = labels.actions(infoset)
            shares = rng.integers(0, 3, len(actions)) + np.eye(len(actions))[0]
            locks[labels.name(infoset)] = dict(zip(actions, shares / shares.sum(), strict=True))
    for game in (free.lock(locks), free):
        program = restrict(game.treeplexes, game.payoff.sparse(), player)
        plans = method(program, Budget(1e5, time.perf_counter() + 60))
        played = [
            side.strategy(plan, side.treeplex.uniform((), torch.float64))
            for side, plan in zip(program[:2], plans, strict=True)
        ]
        scores = torchcfr.score(game, torchcfr.Policy(game, tuple(played[:: 1 - 2 * player])))
        assert scores.exploitability < 1e-13
    assert scores.value.item() == pytest.approx(lp_value(root), abs=1e-9)


def test_it_obeys_locks(load):
    name = load("leduc").labels[0].name(4)
    lock = dict(zip(load("leduc").labels[0].actions(4), (0.25, 0.75), strict=True))
    solution = torchcfr.solve(load("leduc").lock({name: lock}), "auto", target=1e-13)
    assert solution.state.memory["exact"] <= 1e-13
    assert solution.converged
    assert solution.value < -0.1  # the lock matters: without it, the value is -0.0856
    assert solution.strategy(name) == lock


def test_it_changes_no_iterate_and_keeps_nothing_worse(monkeypatch):
    game = torchcfr.matrix_game(DEGENERATE)
    finished = torchcfr.solve(game, "auto", 2100)
    pure = torch.tensor([1.0, 1, 0, 0], dtype=torch.float64)
    monkeypatch.setattr(finish, "_attempt", lambda *_: (pure, pure))
    spoilt = torchcfr.solve(game, "auto", 2100)
    assert "exact" not in spoilt.state.memory
    assert finished.exploitability < 1e-15 < 1e-7 < spoilt.exploitability < 1e-4
    assert all(map(torch.equal, finished.state.regret, spoilt.state.regret))


@pytest.mark.parametrize("target", [None, 1e-12])
def test_a_member_finishes_as_it_would_alone(target):
    matrices = np.concatenate([[DEGENERATE], nearly_degenerate(4), with_outliers(3, 3, 1e3, 0.2)])
    batch = torchcfr.solve(torchcfr.matrix_game(matrices.reshape(2, 4, 3, 3)), "auto", 4500, target)
    assert 0 < batch.state.memory["exact"].isfinite().sum() < len(matrices)
    for index, matrix in zip(np.ndindex(2, 4), matrices, strict=True):
        alone = torchcfr.solve(torchcfr.matrix_game(matrix), "auto", 4500, target)
        assert batch.member_iterations[index] == alone.iterations
        assert all(map(torch.equal, batch[index].weights, alone.weights))


@pytest.mark.parametrize("cut", [1024, 1500, 2048, 2049])
def test_a_resumed_run_stops_where_an_unbroken_one_does(cut, tmp_path):
    game = torchcfr.matrix_game(DEGENERATE)
    whole = torchcfr.solve(game, "auto", target=1e-12)
    torchcfr.solve(game, "auto", cut).save(path := tmp_path / "part.npz")
    rest = torchcfr.solve(game, "auto", target=1e-12, start=torchcfr.Solution.load(path))
    assert rest.iterations == whole.iterations < 2500
    assert all(map(torch.equal, rest.weights, whole.weights))


@pytest.mark.slow
def test_float32_reaches_its_rounding_and_float64_goes_on_from_there():
    game = torchcfr.matrix_game(DEGENERATE)
    single = torchcfr.solve(game, "auto", 2500, 1e-7, dtype="float32")
    assert single.converged
    assert single.policy.strategies[0].dtype == torch.float32
    assert torchcfr.solve(game, "auto", target=1e-14, start=single).converged


def test_the_values_gradient_is_the_product_of_the_exact_strategies():
    matrix = torch.tensor(STEEP, dtype=torch.float64, requires_grad=True)
    torchcfr.solve(torchcfr.matrix_game(matrix), "auto", target=1e-12).value.backward()
    expected = np.outer([1, 1e6 + 1], [2, 1e6]) / (1e6 + 2) ** 2
    np.testing.assert_allclose(matrix.grad, expected, rtol=1e-9)


@pytest.mark.parametrize("cut", [2048, 2050])
def test_an_unrolled_answer_comes_from_the_recorded_iterations(cut):
    start = torchcfr.solve(torchcfr.matrix_game(STEEP), "auto", cut)
    game = torchcfr.matrix_game(torch.tensor(STEEP, dtype=torch.float64, requires_grad=True))
    solution = torchcfr.solve(game, "auto", cut + 4, start=start, grad="unroll")
    assert ("exact" in solution.state.memory) == (cut > 2048)
    assert solution.exploitability > 1e-6


@pytest.mark.parametrize("stop", ["time limit", "Ctrl-C"])
def test_a_stopped_attempt_is_made_again(stop, monkeypatch):
    whole = torchcfr.solve(forbidding(), "auto", target=1e-12)
    solver = torchcfr.Solver(forbidding(), "auto")
    solver.step(2048)
    linprog, released, limits = scipy.optimize.linprog, threading.Event(), []

    def slow(*arguments, **settings):
        limits.append(settings["options"]["time_limit"])
        if stop == "Ctrl-C":
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(min(limits[-1], 30))
        return linprog(*arguments, **settings)

    with monkeypatch.context() as patch:
        patch.setattr(scipy.optimize, "linprog", slow)
        if stop == "Ctrl-C":
            with pytest.raises(KeyboardInterrupt):
                list(solver.run(20_000, 1e-12))
        else:
            assert not list(solver.run(20_000, 1e-12, time_limit=1))
            assert limits[0] < 1
        released.set()
    assert solver.iterations == 2048
    list(solver.run(20_000, 1e-12))
    assert solver.iterations == whole.iterations < 2500
    assert all(map(torch.equal, solver.solution().weights, whole.weights))


def test_it_is_only_for_listed_games_of_perfect_recall(load, monkeypatch):
    assert finish.is_due(load("kuhn"), 2048)
    assert not finish.is_due(load("goofspiel4"), 2048)
    assert not finish.is_due(one_bet(random_deal(0)), 2048)
    monkeypatch.setattr(finish, "MOST_SEQUENCES", 20)
    assert not finish.is_due(load("kuhn"), 2048)


@pytest.mark.parametrize(
    ("matrix", "algo", "warns"),
    [
        (STEEP, "pdcfr+", True),
        (torch.tensor([[[1, -1], [0, 1]], STEEP]).double(), "pdcfr+", True),
        (STEEP, "auto", False),
        ([[1e6, -2e6], [0, 1e6]], "pdcfr+", False),
        ([[0, 0], [0, 0]], "pdcfr+", False),
    ],
)
def test_large_payoffs_get_a_warning_that_names_auto(matrix, algo, warns, caplog):
    with caplog.at_level(logging.WARNING, "torchcfr"):
        torchcfr.solve(torchcfr.matrix_game(matrix), algo, 1, engine="torch")
    assert ("Use algo=auto" in caplog.text) == warns
