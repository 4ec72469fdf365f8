"""What a solve reports is true of its policy, in the game as it was given."""

import warnings
from contextlib import nullcontext
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchcfr
from torchcfr import Solution, matrix_game, solve
from torchcfr.minimizers import PDCFRPlus, SmoothPRMPlus
from torchcfr.theory import regret_bounds

pytestmark = pytest.mark.filterwarnings("ignore:.*missed the target")
SMALL = np.array([[2.0, -1], [-1, 1]])  # its value is 1/5


def exact_scores(matrix, solution):
    """The value and the exploitability, in rational arithmetic."""
    x, y = (np.array([Fraction(p) for p in s[1:].tolist()]) for s in solution.policy.strategies)
    x, y, a = x / x.sum(), y / y.sum(), np.vectorize(Fraction)(np.asarray(matrix, float))
    return x @ a @ y, (max(a @ y) - min(x @ a)) / 2


def lp_value(matrix):
    rows, columns = matrix.shape
    bounds, goal = [(0, None)] * rows + [(None, None)], -np.eye(rows + 1)[-1]
    below = np.hstack([-matrix.T, np.ones((columns, 1))]), np.zeros(columns)
    return -linprog(goal, *below, [[1] * rows + [0]], [1], bounds=bounds).fun


@pytest.mark.parametrize("seed", range(60))
def test_a_reached_target_is_true(seed):
    rng = np.random.default_rng(seed)
    base = rng.integers(-50, 50, rng.integers(2, 6, 2)) / 16
    scale, offset = 2.0 ** rng.choice([-30, 0, 0, 30]), rng.choice([0, 1e3, 1e6, -1e9])
    matrix, dtype = (base + offset) * scale, ("float32", "float64")[seed % 2]
    target, algo = scale * rng.choice([1e-4, 1e-6, 1e-9]), rng.choice(["auto", "pdcfr+"]).item()
    solution = solve(matrix_game(matrix), algo, 1500, target, dtype=dtype)
    value, exploitability = exact_scores(matrix, solution)
    eps = torch.finfo(solution.value.dtype).eps
    assert eps < 1e-15 or (dtype == "float32" and not offset)
    figure = solution.exploitability.item()
    assert figure == pytest.approx(exploitability, rel=eps, abs=1e-14 * scale)
    assert solution.value.item() == pytest.approx(value, rel=max(eps / 2, 4e-16), abs=1e-14 * scale)
    assert solution.converged == (exploitability <= target)
    error = abs(float(value / Fraction(scale) - Fraction(offset)) - lp_value(base))
    assert error <= 2 * exploitability / scale + 1e-12


@pytest.mark.parametrize(
    ("offset", "dtype", "target"), [(1e6, "float32", 1e-6), (1e9, "float64", 1e-9)]
)
def test_an_offset_costs_no_digits(offset, dtype, target, backend):
    solution = solve(matrix_game(SMALL + offset), "auto", target=target, dtype=dtype, **backend)
    assert solution.converged
    assert exact_scores(SMALL + offset, solution)[1] <= target
    assert solution.value.item() == pytest.approx(offset + 0.2, abs=2e-6)


def test_an_offset_beside_a_forbidden_move():
    matrix = np.vstack([SMALL + 1e9, [0, 0]])
    solution = solve(matrix_game(matrix), "auto", 3000, 1e-9)
    truth = exact_scores(matrix, solution)[1]
    for figure in (solution.exploitability, torchcfr.exploitability(solution.game, solution)):
        assert figure.item() == pytest.approx(truth, rel=1e-3, abs=1e-13)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("replaced", [False, True])
def test_an_offset_in_a_tree(load, dtype, replaced, tmp_path):
    kuhn = load("kuhn")
    game = kuhn.replace(payoffs=kuhn.terminal_payoffs() + 1e9)
    if not replaced:
        game = torchcfr.games.trees.game.tree_game(game.current_tree(), "shifted")
    solve(game, iterations=100, dtype=dtype).save(tmp_path / "a.npz")
    start = Solution.load(tmp_path / "a.npz")
    solution = solve(game, iterations=300, dtype=dtype, start=start)
    truth = torchcfr.score(kuhn, solution)
    assert truth.exploitability < 1e-6
    for scores in (solution, torchcfr.score(game, solution)):
        torch.testing.assert_close(scores.gains, truth.gains, rtol=0, atol=1e-14)
        torch.testing.assert_close(scores.value, truth.value + 1e9, rtol=4e-16, atol=0)


@pytest.mark.parametrize(
    ("scale", "dtype"),
    [(1e-42, "float32"), (1e37, "float32"), (1e-310, "float64"), (1e307, "float64")],
)
def test_any_scale_is_solved_and_resumed(scale, dtype, backend):
    game, options = matrix_game(SMALL * scale), {"dtype": dtype, **backend}
    whole = solve(game, iterations=200, **options)
    assert whole.value.item() / scale == pytest.approx(0.2, abs=1e-5)
    assert whole.exploitability.item() / scale < 1e-5
    resumed = solve(game, iterations=200, start=solve(game, iterations=50, **options), **options)
    assert all(map(torch.equal, resumed.weights, whole.weights))


def test_a_step_size_keeps_its_units():
    plain = solve(matrix_game(SMALL), SmoothPRMPlus(eta=0.5), 30, engine="torch")
    huge = matrix_game(SMALL * 2.0**400)
    torch.testing.assert_close(
        solve(huge, SmoothPRMPlus(eta=2.0**-401), 30, engine="torch").weights, plain.weights
    )


@pytest.mark.slow
def test_members_have_their_own_offsets_and_gradients():
    utility = torch.tensor(np.stack([SMALL, SMALL + 1e6]), requires_grad=True)
    for grad in ("value", "unroll"):
        solution = solve(matrix_game(utility), iterations=150, dtype="float32", grad=grad)
        assert solution.value.tolist() == pytest.approx([0.2, 1e6 + 0.2], abs=1e-5)
        (gradient,) = torch.autograd.grad(solution.value.sum(), utility)
        expected = np.outer([0.4, 0.6], [0.4, 0.6])
        assert gradient.numpy() == pytest.approx(np.stack([expected] * 2), abs=1e-2)


@pytest.mark.parametrize("engine", ["torch", "fused"])
@pytest.mark.parametrize(
    "mode", [lambda: torch.autocast("cpu"), torch.inference_mode, lambda: torch.device("meta")]
)
def test_the_callers_modes_change_nothing(mode, engine):
    def scores(context):
        with context:
            games = (
                matrix_game([[3, -1.1], [-2, 4]]),
                torchcfr.holdem("Ts3h2h5c9s", 100, 100, "AA,QQ", "KK", bets="a"),
            )
            found = [solve(game, iterations=60, dtype="float32", engine=engine) for game in games]
            found += [torchcfr.score(solution.game, solution) for solution in found]
            return [(each.value.item(), each.exploitability.item()) for each in found]

    assert scores(mode()) == scores(nullcontext())


@pytest.mark.parametrize("most", [0, 10**6])
def test_float32_holdem_is_scored_in_float64(most, monkeypatch):
    monkeypatch.setattr(torchcfr.solver.answer, "MOST_ROUNDED", most)
    game = torchcfr.holdem("Ts3s2h5h", 100, 150, "AA,76s:0.3", "KK", "50%", "a")
    solution = solve(
        game.lock({"KK/check": {"check": 0.3, "bet": 0.7}}), "dcfr", 50, dtype="float32"
    )
    weights = tuple(w.double() for w in solution.policy.strategies)
    exact = game.lock({"KK/check": {"check": 0.3, "bet": 0.7}})
    truth = torchcfr.score(exact, torchcfr.core.scoring.strategies_of(exact, weights))
    assert torch.equal(solution.gains, truth.gains.float())


def test_converged_says_whether_the_target_was_met(tmp_path):
    assert solve("kuhn", iterations=5).converged is None
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        met = solve("kuhn", target=1e-6).converged
        assert solve(matrix_game([[1, 2], [0, 1]]), "auto", target=0).converged
    assert (met.dtype, met.shape, bool(met)) == (torch.bool, (), True)
    with pytest.warns(RuntimeWarning, match="in 1 of 2 members") as caught:
        solution = solve("kuhn", PDCFRPlus(gamma=torch.tensor([0.0, 5.0])), 500, 1e-7)
    assert len(caught) == 1
    assert f"{solution.exploitability[0]:.3g}" in str(caught[0].message)
    assert caught[0].filename == __file__
    solution.save(tmp_path / "a.npz")
    assert Solution.load(tmp_path / "a.npz").converged.tolist() == [False, True]
    assert solution[1].converged


@pytest.mark.parametrize(
    ("first", "advice", "remedy"),
    [
        ({"algo": "cfr"}, "algo=auto", {"algo": "auto"}),
        ({"algo": "auto", "dtype": "float32"}, "dtype=float64", {"dtype": "float64"}),
        ({"algo": "auto", "iterations": 3}, "Raise iterations", {"iterations": 2000}),
        ({"algo": "auto", "target": 1e-18}, "larger target", {"target": 1e-14}),
    ],
)
def test_the_remedy_for_a_miss_works(first, advice, remedy):
    options = {"iterations": 2000, "target": 1e-10} | first
    with pytest.warns(RuntimeWarning, match=advice):
        assert not solve("kuhn", **options).converged
    assert solve("kuhn", **options | remedy).converged


def factored(matrix):
    frame, above = matrix_game(matrix), ((1, 0), (0, 0))
    columns = np.eye(matrix.shape[1])
    payoff = torchcfr.FactoredPayoff.of(
        np.pad(matrix, above), columns.sum(0), np.pad(columns, above)
    )
    return torchcfr.Game("factored", frame.treeplexes, payoff, frame.labels)


FAIR = 1e11 * np.array([[0, 1, -3], [-1, 0, 7], [3, -7, 0]])  # large terms, and a value of 0


@pytest.mark.parametrize(
    ("matrix", "dtype", "target", "advice"),
    [(FAIR, "float64", 1e-7, "larger target"), (SMALL + 1e9, "float32", 1e-3, "dtype=float64")],
)
def test_an_operators_rounding_is_known(matrix, dtype, target, advice):
    with pytest.warns(RuntimeWarning, match=advice):
        solution = solve(factored(matrix), "auto", 400, target, dtype=dtype, engine="torch")
    assert not solution.converged
    solution = solve(factored(matrix), "auto", 400, 1e-3, engine="torch")
    assert solution.converged
    assert exact_scores(matrix, solution)[1] <= 1e-3


def test_holdems_rounding_is_in_its_chips():
    game = torchcfr.holdem("Ts3h2h5c9s", 1e6, 1e6, "AA,QQ", "KK", bets="a")
    with pytest.warns(RuntimeWarning, match="Use dtype=float64, and raise iterations"):
        solve(game, "auto", 3, 1e-4, dtype="float32", engine="torch")


def test_a_tree_that_is_given_in_float32_keeps_its_own_payoffs(load):
    kuhn = load("kuhn")
    tree = kuhn.replace(payoffs=kuhn.terminal_payoffs() + 1e5).current_tree()
    game = torchcfr.games.trees.game.tree_game(tree, "shifted").to(dtype="float32")
    solution = solve(game, "auto", 300, 1e-5, engine="torch")
    assert solution.converged
    torch.testing.assert_close(
        solution.gains, torchcfr.score(kuhn, solution).gains, rtol=0, atol=1e-14
    )


@pytest.mark.parametrize("matrix", [SMALL * 1e-42, SMALL * 1e-60, SMALL + 1e9])
def test_float32_keeps_the_game_as_given_and_continues_in_float64(matrix, tmp_path):
    game = matrix_game(matrix)
    rough = solve(game, "auto", 50, dtype="float32", engine="torch")
    rough.save(tmp_path / "a.npz")
    for kept in rough, Solution.load(tmp_path / "a.npz"):
        assert kept.dtype == kept.policy.strategies[0].dtype == torch.float32
        for own in kept.game, kept.policy.game:
            assert np.array_equal(own.terminal_payoffs(), matrix)
        with pytest.raises(torchcfr.InputError, match="other payoffs"):
            solve(matrix_game(matrix[::-1].copy()), "auto", 60, start=kept, dtype="float32")
        more, unbroken = (
            solve(kept.game, "auto", 60, start=kept, engine="torch"),
            solve(game, "auto", 60, dtype="float32", engine="torch"),
        )
        assert all(map(torch.equal, more.state.regret, unbroken.state.regret))
    target = 1e-12 * np.ptp(matrix)
    fine = solve(game, "auto", 500, target, start=rough, engine="torch")
    assert fine.converged
    assert exact_scores(matrix, fine)[1] <= target


def test_a_step_wakes_the_members_that_met_a_target():
    solver = torchcfr.Solver(matrix_game([SMALL, SMALL / 1000]), engine="torch")
    list(solver.run(200, 1e-5))
    assert len(solver.solution().member_iterations.unique()) == 2
    solver.step(20)
    assert solver.solution().member_iterations.tolist() == [solver.iterations] * 2
    assert solver.solution().converged.all()


def test_regret_bounds_are_of_the_game_as_given():
    game, algo = matrix_game(SMALL + 1e9), torchcfr.minimizers.CFRPlus(alternating=False)
    options = {"dtype": "float32", "engine": "torch"}
    ((_, bounds),) = regret_bounds(game, algo, [20], **options)
    truth = exact_scores(SMALL + 1e9, solve(game, algo, 20, **options))[1]
    assert bounds["weighted_regret_bound"].item() == pytest.approx(2 * truth, rel=1e-4)
