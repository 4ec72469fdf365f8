"""The compiled loop must do, bit for bit, what the solver and `Auto.review` do without it."""

import pytest
import torch

import torchcfr
from torchcfr import Solver, solve
from torchcfr.engines.fused.base import FusedEngine
from torchcfr.minimizers import Auto


def matrix(seed, size=6, scale=1.0):
    generator = torch.Generator().manual_seed(seed)
    payoffs = torch.randn(size, size, generator=generator, dtype=torch.float64)
    return torchcfr.matrix_game(scale * payoffs)


def river():
    return torchcfr.holdem("Kd9s5c3h2d", 200, 800, "TT+,AQs+", "JJ-99,AQs-ATs,KQs", "50%,a", "a")


def assert_same(first, second):
    assert first.iterations == second.iterations
    assert first.state.memory.keys() == second.state.memory.keys()
    for ours, theirs in [(first.state, second.state), (first.weights, second.weights)]:
        ours, theirs = (own if isinstance(own, tuple) else vars(own) for own in (ours, theirs))
        torch.testing.assert_close(ours, theirs, rtol=0, atol=0)
    assert first.exploitability == second.exploitability


@pytest.mark.filterwarnings("ignore:.*missed the target")
@pytest.mark.parametrize(
    ("make", "algo", "iterations", "target", "dtype"),
    [
        *((lambda k=k: matrix(k, 6 + 5 * k), "auto", 3000, 1e-11, None) for k in range(4)),
        (lambda: matrix(5), "auto", 700, None, None),
        (lambda: matrix(6, 12), "auto", 2000, 1e-6, "float32"),
        (lambda: matrix(7, scale=1e200), "auto", 2000, 1e193, None),
        (lambda: matrix(8, scale=1e-200), "auto", 2000, 1e-207, None),
        (lambda: matrix(9), "dcfr", 5000, 1e-4, None),
        (lambda: "leduc", "auto", 5000, 1e-12, None),  # it stalls, and is finished exactly
        (lambda: "liars_dice5", "auto", 300, 1e-9, None),  # damped
        (river, "auto", 1000, 0.002, "float32"),
    ],
)
def test_it_changes_no_result(monkeypatch, make, algo, iterations, target, dtype):
    game = torchcfr.load_game(make())
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    assert Solver(game, algo, dtype=dtype)._batch._loop
    looped = solve(game, algo, iterations, target, dtype=dtype)
    monkeypatch.setattr(FusedEngine, "loop", lambda *_: None)
    assert_same(looped, solve(game, algo, iterations, target, dtype=dtype))


def test_a_small_solve_returns_to_python_only_where_it_ends():
    solver = Solver(matrix(0), "auto")
    counts = list(solver.run(20_000, 1e-6))
    assert len(counts) == 1 and 32 < counts[0] < 256 and solver.state.memory["restart"] >= 32


def test_slices_of_any_length_give_one_run():
    whole, solver, kept = solve(matrix(1, 20), "auto", 600), Solver(matrix(1, 20), "auto"), []
    for count in [7, 1, 1, 23, 200, 24, 1, 343]:
        solver.step(count)
        kept.append(solver.solution())
    assert_same(solver.solution(), whole)
    assert_same(kept[4], solve(matrix(1, 20), "auto", 232))  # later restarts have left it alone
    assert_same(solve(whole.game, "auto", 600, start=kept[4]), whole)


def test_a_review_of_ones_own_still_runs():
    seen = []

    class Watched(Auto):
        def review(self, state, judge):
            seen.append(state.t)
            return super().review(state, judge)

    solve(matrix(0), Watched(), 100)
    assert seen == [8, 32, 64, 96]
