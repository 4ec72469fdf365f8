"""What a GPU needs of the torch engine, as far as a CPU can show it."""

import runpy
import shutil
from functools import partial

import pytest
import torch

import torchcfr
from tests.support import ROOT
from torchcfr import Solver, matrix_game, solve
from torchcfr.minimizers import ALGORITHMS, DCFR

BENCHMARKS = ROOT / "benchmarks"


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that compile=True captures. They run as they are, without code generation."""
    captured = []

    def backend(graph, _):
        captured.append(graph)
        return graph

    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    return captured


def test_operations_of_an_iteration(load, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    operations = runpy.run_path(BENCHMARKS / "torch_engine.py")["operations"]
    assert 20 < operations(load("leduc")) <= 67


@pytest.mark.parametrize("name", sorted(ALGORITHMS.keys() - {"auto"}))  # which reviews its scores
def test_iterations_never_read_a_value_on_the_host(load, name):
    # A tensor on the meta device has no values, so reading one fails.
    solver = Solver(load("kuhn").lock({"0": [0.5, 0.5]}), name, device="meta")
    assert list(solver.run(3))[-1] == 3
    assert solver.state.average[0].is_meta


def test_a_batch_and_its_gradient_stay_on_the_device():
    utility = torch.empty(4, 3, 5, device="meta", requires_grad=True)
    solve(matrix_game(utility), iterations=10, grad="unroll").exploitability.sum().backward()
    assert utility.grad.shape == (4, 3, 5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: (torchcfr.load_game("goofspiel4"), "pdcfr+"),
        lambda: (torchcfr.load_game("kuhn").replace().lock({"0": [0.5, 0.5]}), "apcfr+"),
        lambda: (torchcfr.load_game("kuhn").tremble(0.01), "cfr_br"),
        lambda: (matrix_game(torch.eye(3).cumsum(0)), DCFR(alpha=torch.linspace(1, 2, 17))),
        lambda: (torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AA,QQ", "KK", "a", "a"), "dcfr"),
        lambda: (torchcfr.load_game("liars_dice(dice_sides=1)", max_histories=1), "dcfr"),
    ],
)
def test_one_graph_serves_every_iteration(graphs, make):
    solver = Solver(*make(), compile=True)
    solver.step(2)
    count = len(graphs)
    assert 1 <= count <= 1 + bool(solver.state.extras[0])
    for iterations in (1, 7, 60):
        solver.step(iterations)
    assert len(graphs) == count
    eager = solve(*make(), 70, engine="torch")
    torch.testing.assert_close(solver.state.average, eager.state.average, atol=0, rtol=0)


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
@pytest.mark.slow
def test_generated_code_agrees_with_eager(load):
    compiled, eager = (
        solve(load("kuhn"), "dcfr", 30, engine="torch", compile=compile).policy.strategies
        for compile in (True, False)
    )
    torch.testing.assert_close(compiled, eager, atol=1e-9, rtol=0)


def test_more_games_compile_than_pytorchs_limit(graphs):
    for size in range(2, 6):
        with torch._dynamo.config.patch(cache_size_limit=2):
            solve(matrix_game(torch.eye(size)), "cfr+", 2, compile=True)
    assert len(graphs) == 4


def test_a_compiled_solve_unrolls(graphs):
    utility = torch.tensor([[1.0, -0.3], [-0.5, 2.0]], requires_grad=True)
    values = (
        solve(matrix_game(utility), iterations=10, grad="unroll", compile=compile).value
        for compile in (True, False)
    )
    torch.testing.assert_close(*(torch.autograd.grad(value, utility) for value in values))
    assert graphs
