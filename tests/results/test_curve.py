"""A solution's curve, its plot, and progress bars."""

import pytest
import torch
from matplotlib import pyplot

import torchcfr
from torchcfr import InputError, Solution, Solver, deep, solve
from torchcfr.minimizers import DCFR, Minimizer
from torchcfr.solver import solver as driver
from torchcfr.solver import watch

FIGURES = "iteration", "exploitability", "value", "current_exploitability"
MATRICES = torch.rand(3, 4, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def assert_same(first, second, tolerance=0):
    for key in FIGURES:
        torch.testing.assert_close(
            getattr(first.curve, key), getattr(second.curve, key), rtol=0, atol=tolerance
        )


def test_each_point_is_the_solve_of_that_length(load, backend):
    game = load("kuhn")
    solution = solve(game, iterations=75, curve=True, **backend)
    curve = solution.curve
    assert curve.iteration.tolist() == [
        *range(1, 16),
        *range(16, 32, 2),
        *range(32, 64, 4),
        64,
        72,
        75,
    ]
    for place in (0, 20, -1):
        alone = solve(game, iterations=int(curve.iteration[place]), **backend)
        assert (curve.exploitability[place], curve.value[place]) == (
            alone.exploitability,
            alone.value,
        )
        current = torchcfr.exploitability(alone.game, alone.current_policy)
        torch.testing.assert_close(curve.current_exploitability[place], current)
    assert (curve.seconds.diff() > 0).all() and curve.seconds[-1] == solution.seconds


def test_a_solve_that_does_not_ask_scores_once_and_says_so(load, monkeypatch):
    checks, answer = [], Minimizer.answer
    monkeypatch.setattr(Minimizer, "answer", lambda *given: checks.append(1) or answer(*given))
    solution = solve(load("kuhn"), iterations=50, engine="torch")
    assert len(checks) == 1 and not hasattr(solution, "curve")
    with pytest.raises(InputError, match="curve=True"):
        solution.plot()


def test_a_large_game_has_no_current_figure(load, monkeypatch):
    monkeypatch.setattr(driver, "CHEAP", 10)
    curve = solve(load("kuhn"), iterations=3, curve=True, engine="torch").curve
    assert curve.current_exploitability is None
    assert list(curve.to_pandas()) == ["iteration", "seconds", "exploitability", "value"]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_it_is_saved_and_continued(load, tmp_path, dtype):
    options = {"engine": "torch", "dtype": dtype}
    solve(load("kuhn"), iterations=37, curve=True, **options).save(path := tmp_path / "a.npz")
    assert Solution.load(path).curve.iteration[-2:].tolist() == [36, 37]
    unbroken = solve(load("kuhn"), iterations=60, curve=True, **options)
    assert_same(solve(load("kuhn"), iterations=60, start=path, **options), unbroken)
    dropped = solve(load("kuhn"), iterations=50, start=path, curve=False, **options)
    assert not hasattr(dropped, "curve")
    late = solve(load("kuhn"), iterations=60, start=dropped, curve=True, **options)
    assert late.curve.iteration.tolist() == [52, 56, 60]
    stepped = Solver(load("kuhn"), curve=True, **options)
    stepped.step(60)
    assert_same(stepped.solution(), unbroken)


def test_a_member_of_a_batch_has_the_curve_that_it_would_have_alone():
    options = {"target": 1e-4, "curve": True, "engine": "torch"}
    batch = solve(torchcfr.matrix_game(MATRICES), **options)
    assert len(set(batch.member_iterations.tolist())) > 1
    frame = batch.curve.to_pandas()
    for member, matrix in enumerate(MATRICES):
        alone = solve(torchcfr.matrix_game(matrix), **options)
        assert_same(batch[member], alone, 1e-12)
        assert frame[frame.member == member].iteration.tolist() == alone.curve.iteration.tolist()


def test_watching_does_not_change_the_best_answer_of_a_general_sum_game():
    payoffs = torch.rand(2, 50, 4, 4, generator=torch.Generator().manual_seed(0)).double()
    game, options = torchcfr.matrix_game(*payoffs), {"iterations": 40, "engine": "torch"}
    plain = solve(game, "auto", **options)
    watched = solve(game, "auto", curve=True, progress=True, **options)
    assert all(map(torch.equal, plain.weights, watched.weights))
    # Some points would have been a better answer.
    assert (watched.curve.exploitability.amin(-1) < plain.exploitability).any()


def test_its_gradient_is_unrolled_or_refused():
    def area(gamma, grad="unroll"):
        game, algo = torchcfr.matrix_game(MATRICES[0]), DCFR(gamma=gamma)
        return solve(game, algo, 6, curve=True, grad=grad, engine="torch").curve.value.sum()

    gamma = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(area, gamma)
    with pytest.raises(Exception, match="unroll"):
        area(gamma, "value").backward()


def test_it_passes_through_vmap():
    def curve(matrix):
        game = torchcfr.matrix_game(matrix)
        return solve(game, iterations=5, curve=True, engine="torch").curve.exploitability

    torch.testing.assert_close(torch.func.vmap(curve)(MATRICES), curve(MATRICES))


def test_plots_share_axes(load):
    first, second = (solve(load("kuhn"), a, 9, curve=True, engine="torch") for a in ("cfr", "dcfr"))
    axes = first.plot()
    assert second.plot(axes, label="$mine") is axes
    axes.figure.canvas.draw()
    pyplot.close(axes.figure)
    one, _, other, current = axes.lines
    assert other.get_ydata().tolist() == second.curve.exploitability.tolist()
    assert current.get_ydata().tolist() == second.curve.current_exploitability.tolist()
    assert one.get_color() != other.get_color() and axes.get_yscale() == "log"
    assert [one.get_label(), other.get_label()] == ["cfr", r"\$mine"]


def test_progress_is_shown_only_when_asked(load, capsys):
    game = load("kuhn")
    solve(game, iterations=30, engine="torch")
    deep.train(game, "external_mccfr", 2)
    assert capsys.readouterr().err == ""
    solution = solve(game, iterations=30, engine="torch", progress=True)
    deep.train(game, "external_mccfr", 2, progress=True)
    shown = capsys.readouterr().err
    assert "30/30" in shown and f"exploitability={solution.exploitability:.2e}" in shown
    assert "external_mccfr: 100%" in shown


def test_a_curve_has_8_points_in_each_doubling():
    assert sum(map(watch.is_point, range(4096, 8192))) == 8
