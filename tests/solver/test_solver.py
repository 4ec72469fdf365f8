"""`solve` and `Solver`: stopping, reading the answer, and bad input."""

import signal

import numpy as np
import pytest
import torch

import torchcfr
from torchcfr.minimizers import CFR, positive
from torchcfr.solver.schedule import log_points


def test_a_target_stops_the_run(load, backend):
    solution = torchcfr.solve(load("kuhn"), target=1e-6, **backend)
    assert solution.exploitability <= 1e-6
    assert solution.iterations < 100


def test_a_time_limit_stops_the_run(load):
    assert 0 < torchcfr.solve(load("kuhn"), iterations=10**12, time_limit=0.05).iterations < 10**12


def test_ctrl_c_leaves_a_solver_whole(load, monkeypatch):
    solver = torchcfr.Solver(load("kuhn"))
    kernel = solver._engine._advance

    def interrupted(*arguments):
        kernel(*arguments)
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(solver._engine, "_advance", interrupted)
        solver.step(10)
    signal.signal(signal.SIGINT, before)
    solver.step(30 - solver.iterations)
    assert solver.scores().exploitability.item() == pytest.approx(0.000154657335968)


def test_no_iterations_give_uniform_play(load, backend):
    solution = torchcfr.solve(load("kuhn"), iterations=0, **backend)
    assert solution.exploitability.item() == pytest.approx(11 / 24)


def test_a_callback_gets_solutions_that_stay_as_they_were(load, backend):
    seen = []
    torchcfr.solve(load("kuhn"), iterations=100, callback=seen.append, **backend)
    assert [solution.iterations for solution in seen] == log_points(100)
    assert torchcfr.exploitability(load("kuhn"), seen[9]).item() == pytest.approx(0.0294812328236)


@pytest.mark.parametrize("iterations", [50, 61, 99, 150, 20_000, 10**9])
def test_log_points(iterations):
    points = log_points(iterations)
    assert 50 <= len(points) <= 100
    assert (points[0], points[-1]) == (1, iterations)


def test_strategies_by_name(load):
    solution = torchcfr.solve(load("kuhn"), target=1e-10)
    # Kuhn's equilibrium: the second player calls with the queen a third of the time.
    assert solution.strategy("1b") == pytest.approx({"Pass": 2 / 3, "Bet": 1 / 3})
    with pytest.raises(torchcfr.InputError, match="Unknown infoset 'queen'"):
        solution.strategy("queen")


def test_average_and_current_strategy():
    solution = torchcfr.solve("nfg2", iterations=1)
    assert solution.average_policy["row"] == {"0": 0.5, "1": 0.5}
    assert solution.current_policy["row"] == {"0": 0.0, "1": 1.0}


def test_numpys_float64_is_not_taken_for_no_dtype(load):
    rough = load("kuhn").to(dtype="float32")
    assert torchcfr.solve(rough, iterations=1, dtype=np.dtype(float)).dtype == torch.float64


def test_action_values():
    game = torchcfr.load_game("nfg2")
    rows, columns = torchcfr.action_values(game, torchcfr.uniform_policy(game))
    assert (rows.tolist(), columns.tolist()) == ([0.75, 0.5, 1], [-0.75, -0.5, -1])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"algo": "cfr++"}, r"Choose from: .*pdcfr\+"),
        ({"iterations": -1}, "iterations must be a whole number"),
        ({"iterations": 10**400}, "iterations must be a whole number"),
        ({"iterations": 2.5}, "iterations must be a whole number"),
        ({"iterations": "many"}, "iterations must be a whole number"),
        ({"target": float("nan")}, "target must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"engine": "gpu"}, "auto, fused, triton, torch"),
        ({"dtype": torch.float16}, "float32, float64"),
        ({"device": "gpu"}, "Unknown device"),
        ({"device": "cuda:99"}, "Use device=cpu"),
        ({"device": "meta", "engine": "fused"}, "runs on the CPU"),
        ({"grad": True}, "value, unroll"),
        ({"gamma": 5}, "Unknown option 'gamma'"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(torchcfr.InputError, match=cause):
        torchcfr.solve("nfg2", **arguments)


@pytest.mark.parametrize(
    ("utility", "cause"),
    [
        ([[1, float("nan")]], r"\[0, 1\] is nan"),
        ([[1, 2], [3]], "equal length"),
        ([1, 2], "shape"),
        ([[]], "shape"),
        ([["a"]], "numbers"),
    ],
)
def test_bad_matrices(utility, cause):
    with pytest.raises(torchcfr.InputError, match=cause):
        torchcfr.matrix_game(utility)


@pytest.mark.parametrize("setting", [{"alpha": -5}, {"gamma": -1}, {"alpha": float("inf")}])
def test_senseless_hyperparameters(setting):
    with pytest.raises(torchcfr.InputError, match="finite number of at least 0"):
        torchcfr.minimizers.PDCFRPlus(**setting)


def test_a_rule_and_its_coefficients_must_agree(backend):
    class Lost(CFR):
        def rule(self, regret, instant, trust=0.5):
            return regret + instant, positive(regret + instant)

    with pytest.raises(torchcfr.InputError, match=r"takes 1 .* gives 0"):
        torchcfr.solve("nfg2", Lost(), 5, **backend)


def test_a_rule_that_plays_negative_weights(backend):
    class Careless(CFR):
        def rule(self, regret, instant):
            return regret + instant, regret + instant + 0.01

    with pytest.raises(torchcfr.InputError, match="negative weights"):
        torchcfr.solve("nfg3", Careless(), 2, **backend)


def test_a_rule_that_works_in_place_changes_no_earlier_solution(backend):
    class InPlace(CFR):
        def rule(self, regret, instant):
            regret += instant
            return regret, positive(regret)

    seen = []
    torchcfr.solve("nfg2", InPlace(), 3, callback=seen.append, **backend)
    assert seen[0].state.regret[0].tolist() == [0, -0.25, 0.25]
