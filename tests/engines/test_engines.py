"""Both engines against a recursive twin and an LP on random games, and the rule compiler."""

import math
from dataclasses import dataclass

import pytest
import torch

import torchcfr
from tests.support.twins import as_game, lp_value, pdcfr_plus, random_tree
from torchcfr.minimizers import Minimizer, PDCFRPlus, positive

GENERIC = torch.randn(7, 11, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("forgetful", [False, True])
@pytest.mark.parametrize("alternating", [False, True])
def test_two_iterations_on_random_games(backend, seed, forgetful, alternating):
    # From the third iteration on, regrets that are 0 but for rounding can decide a strategy.
    root = random_tree(seed, forgetful=forgetful)
    solution = torchcfr.solve(as_game(root), PDCFRPlus(alternating=alternating), 2, **backend)
    for infoset, expected in pdcfr_plus(root, 2, alternating=alternating).items():
        assert list(solution.strategy(infoset).values()) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("alternating", [False, True])
def test_many_iterations_on_a_generic_matrix(backend, alternating):
    root = 0, "row", [(1, "column", row) for row in GENERIC.tolist()]
    algo = PDCFRPlus(alpha=1.7, gamma=3, alternating=alternating)
    solution = torchcfr.solve(torchcfr.matrix_game(GENERIC), algo, 60, **backend)
    for infoset, expected in pdcfr_plus(root, 60, 1.7, 3, alternating).items():
        assert list(solution.strategy(infoset).values()) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(25))
def test_value_of_random_games(seed):
    root = random_tree(seed, depth=6)
    solution = torchcfr.solve(as_game(root), target=1e-7)
    assert solution.exploitability < 1e-4
    assert abs(solution.value - lp_value(root)) <= 2 * solution.exploitability + 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_engines_score_alike(seed):
    game = as_game(random_tree(seed, depth=6, forgetful=seed % 2 == 1))
    solution = torchcfr.solve(game, iterations=5, engine="fused")
    scores = torchcfr.score(game, solution)
    torch.testing.assert_close(scores.value, solution.value, rtol=0, atol=1e-12)
    torch.testing.assert_close(scores.gains, solution.gains, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("root", "value"),
    [(3.0, 3), (0.0, 0), ((-1, [0.25, 0.75], [4.0, 0.0]), 1), ((1, "only", [2.0, -1.0]), -1)],
)
def test_degenerate_games(backend, root, value):
    solution = torchcfr.solve(as_game(root), iterations=200, **backend)
    assert solution.value.item() == pytest.approx(value, abs=1e-9)
    assert solution.exploitability < 1e-9


def test_float32(load, backend):
    solution = torchcfr.solve(load("kuhn"), iterations=200, dtype=torch.float32, **backend)
    assert solution.value.dtype == torch.float32
    assert solution.value.item() == pytest.approx(-1 / 18, abs=1e-5)
    assert solution.exploitability < 1e-5


def test_cutting_a_run_into_calls_changes_no_bit(load, backend):
    whole = torchcfr.solve(load("leduc"), iterations=70, **backend)
    solver = torchcfr.Solver(load("leduc"), **backend)
    for count in (1, 2, 30, 37):
        solver.step(count)
    assert all(map(torch.equal, solver.state.average, whole.state.average))


def test_threads_change_no_bit(load):
    algo = PDCFRPlus(alpha=torch.linspace(1, 3, 19))
    alone = torchcfr.solve(load("leduc"), algo, 200)
    torch.set_num_threads(2)
    try:
        shared = torchcfr.solve(load("leduc"), algo, 200)
    finally:
        torch.set_num_threads(1)
    assert all(map(torch.equal, shared.state.average, alone.state.average))
    assert torch.equal(shared.exploitability, alone.exploitability)


def custom(function):
    @dataclass(frozen=True)
    class Custom(Minimizer):
        def rule(self, regret, instant):
            return function(regret, instant)

    return Custom()


@pytest.mark.slow
def test_an_edited_rule_is_compiled_again():
    game, settings = torchcfr.matrix_game(GENERIC), {}
    algo = custom(lambda regret, r: (positive(regret + r), positive(regret + settings["k"] * r)))
    for settings["k"] in (1.5, 3.0):
        fused, plain = (torchcfr.solve(game, algo, 20, engine=name) for name in ("fused", "torch"))
        torch.testing.assert_close(fused.state.average, plain.state.average)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda regret, r: (regret, r if r > 0 else 0), "branches"),
        (lambda regret, r: (regret, torch.erf(r).abs()), "erf"),
        (lambda regret, r: (regret, r.abs().cumsum(-1)), "cumsum"),
        (lambda regret, r: (regret, math.exp(r)), "cannot compile"),
    ],
)
def test_a_rule_that_cannot_compile(function, cause):
    with pytest.raises(torchcfr.InputError, match=f"{cause}.*engine=torch"):
        torchcfr.solve("nfg2", custom(function), engine="fused")
    assert torchcfr.Solver("nfg2", custom(function)).engine == "torch"


def test_the_compiler_needs_named_coefficients_and_a_pair():
    class Starred(Minimizer):
        def rule(self, regret, instant, *coefficients):
            return regret, coefficients[1]

    for algo, cause in ((Starred(), "name each"), (custom(lambda regret, r: r), "a pair")):
        with pytest.raises(torchcfr.InputError, match=cause):
            torchcfr.solve("nfg2", algo, engine="fused")


def test_a_rule_that_works_in_place():
    def rule(regret, instant):
        alias = instant
        instant *= 2
        regret = positive(regret + instant)
        return regret, positive(regret + alias)

    game, algo = torchcfr.matrix_game(GENERIC), custom(rule)
    fused, plain = (torchcfr.solve(game, algo, 20, engine=name) for name in ("fused", "torch"))
    torch.testing.assert_close(fused.state.average, plain.state.average)


def test_a_rule_that_gives_nan(backend):
    with pytest.raises(torchcfr.InputError, match="NaN"):
        torchcfr.solve("nfg2", custom(lambda regret, r: (regret, r.log())), 5, **backend)
