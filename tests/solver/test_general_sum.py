"""Games of any number of players and any sums, against OpenSpiel and brute force."""

import json
from functools import cache

import numpy as np
import pyspiel
import pytest
import torch
from open_spiel.python.algorithms import cfr, expected_game_score, exploitability

import torchcfr
from torchcfr import Chance, Decision, InputError, Solution, matrix_game, python_game, solve
from torchcfr.deep import Stepper
from torchcfr.minimizers import ALGORITHMS, CFR, DCFR, Auto

pytestmark = pytest.mark.filterwarnings("ignore:.*missed the target")
SPIEL = pyspiel.load_game("kuhn_poker(players=3)")
CHICKEN = [[6.0, 2], [7, 0]], [[6.0, 7], [2, 0.5]]
SHAPLEY = [[0, 1, 0.1], [0, 0, 1], [1, 0, 0]], [[0, 0, 1], [1, 0.2, 0], [0, 1, 0]]


@cache
def kuhn3():
    def rules(history):
        state = SPIEL.new_initial_state()
        for action in history:
            state.apply_action(action)
        if state.is_terminal():
            return state.returns()
        if state.is_chance_node():
            return Chance(dict(state.chance_outcomes()))
        return Decision(state.current_player(), state.information_state_string(), [0, 1])

    return python_game(rules)


def tabular(policy):
    table = cfr.policy.TabularPolicy(SPIEL)
    for name in table.state_lookup:
        table.policy_for_key(name)[:] = list(policy[name].values())
    return table


def random_arrays(shape, seed=0):
    return torch.randn(len(shape), *shape, generator=torch.manual_seed(seed), dtype=torch.float64)


def test_scores_are_openspiels(backend):
    uniform = torchcfr.score(kuhn3(), torchcfr.uniform_policy(kuhn3()))
    assert uniform.nash_conv.item() == pytest.approx(2.0625)
    solution = solve(kuhn3(), "cfr+", 7, **backend)
    table = tabular(solution.policy)
    theirs = exploitability.nash_conv(SPIEL, table, return_only_nash_conv=False)
    values = expected_game_score.policy_value(SPIEL.new_initial_state(), [table] * 3)
    for scores in (solution, torchcfr.score(kuhn3(), solution)):
        assert scores.gains.tolist() == pytest.approx(theirs.player_improvements)
        assert scores.nash_conv.item() == pytest.approx(theirs.nash_conv)
        assert scores.exploitability.item() == pytest.approx(theirs.nash_conv / 3)
        assert [scores.value.item(), *scores.values[1:].tolist()] == pytest.approx(values)
    response = torchcfr.score(kuhn3(), torchcfr.best_response(kuhn3(), solution, 2))
    assert response.values[2].item() == pytest.approx(values[2] + theirs.player_improvements[2])


@pytest.mark.parametrize(("algo", "twin"), [("cfr", "CFRSolver"), ("cfr+", "CFRPlusSolver")])
def test_iterations_are_openspiels(algo, twin, backend):
    solver = getattr(pyspiel, twin)(SPIEL)
    for _ in range(30):
        solver.evaluate_and_update_policy()
    expected = pyspiel.nash_conv(SPIEL, solver.average_policy())
    assert solve(kuhn3(), algo, 30, **backend).nash_conv.item() == pytest.approx(expected, rel=1e-6)


def test_the_reference_figures_after_1000_iterations():
    assert solve(kuhn3(), "cfr", 1000).nash_conv.item() == pytest.approx(3.9223e-3, rel=1e-4)
    solution = solve(kuhn3(), "cfr+", 1000)
    assert solution.nash_conv.item() == pytest.approx(3.2028e-5, rel=1e-4)
    assert solution.values.tolist() == pytest.approx([-0.026574, -0.020835, 0.047408], abs=1e-6)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 2)])
def test_the_cce_gap_is_that_of_the_joint_average(shape, warm, backend):
    arrays = random_arrays(shape)
    game, joint = matrix_game(*arrays), torch.zeros(shape, dtype=torch.float64)
    start = solve(game, "cfr", 3).policy if warm else None
    solver = torchcfr.Solver(game, DCFR(alternating=False), start=start, **backend)
    for t in range(1, 13):
        played = [s[1:].cpu() for s in solver.state.strategy]
        joint += t**2 * torch.stack(torch.meshgrid(*played, indexing="ij")).prod(0)
        solver.step(t - solver.iterations)
    joint /= joint.sum()
    gains = [
        (joint.sum(p, keepdim=True) * u).movedim(p, 0).flatten(1).sum(1).max() - (joint * u).sum()
        for p, u in enumerate(arrays)
    ]
    expected = sum(gain.clamp(min=0) for gain in gains).item()
    assert solver.solution().cce_gap.item() == pytest.approx(expected, abs=1e-12)


def stepped(game, algo, iterations):
    stepper = Stepper(game, algo)
    for player in list(game.players) * iterations:
        stepper.update(player)
    return stepper.solution()


def test_a_solve_that_continues_a_stepper_has_the_whole_joint_average():
    game, algo = matrix_game(*random_arrays((2, 3, 2))), DCFR(alternating=False)
    start = stepped(game, algo, 9)
    torch.testing.assert_close(start.cce_gap, solve(game, algo, 9, engine="torch").cce_gap)
    continued, whole = (solve(game, algo, 10, engine="torch", start=s) for s in (start, None))
    torch.testing.assert_close(continued.cce_gap, whole.cce_gap)


def test_a_stepper_of_auto_returns_the_best_profile_too():
    stepper, figures = Stepper(matrix_game(*SHAPLEY), "auto"), []
    for _ in range(40):
        stepper.update(0)
        stepper.update(1)
        figures.append(stepper.solution().exploitability.item())
    assert figures == sorted(figures, reverse=True)


def test_play_that_cycles_approaches_a_cce_and_says_so():
    solution = solve(matrix_game(*SHAPLEY), CFR(alternating=False), 1500)
    assert solution.cce_gap < 0.02 < solution.nash_conv
    assert "need not reach a Nash equilibrium" in solution.note
    assert solve(matrix_game(*SHAPLEY), "cfr", 5).cce_gap is None
    plain = solve("kuhn", CFR(alternating=False), 5)
    assert plain.note is plain.cce_gap is None


def test_auto_returns_the_best_profile_that_it_scored():
    seen = []
    solution = solve(matrix_game(*SHAPLEY), "auto", 600, callback=seen.append)
    figures = [each.exploitability.item() for each in seen]
    assert figures == sorted(figures, reverse=True)
    truth = torchcfr.exploitability(solution.game, solution)
    assert truth.item() == pytest.approx(figures[-1], abs=1e-14)


@pytest.mark.parametrize("algo", [DCFR(alternating=False), Auto()], ids=["dcfr", "auto"])
def test_a_batch_runs_as_its_members_do(algo, backend):
    arrays = torch.stack([random_arrays((3, 2, 3), seed) for seed in range(3)], 1)
    arrays[1, 2] += 1e6
    whole = solve(matrix_game(*arrays), algo, 200, 1e-3, **backend)
    for member in range(3):
        alone = solve(matrix_game(*arrays[:, member]), algo, 200, 1e-3, **backend)
        assert whole[member].iterations == alone.iterations
        torch.testing.assert_close(whole[member].figures, alone.figures)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_runs_or_says_why_not(name):
    game = matrix_game(*random_arrays((2, 3, 2), 4))
    try:
        solution = solve(game, name, 40, engine="torch")
    except InputError as error:
        assert "needs two players and a constant sum" in str(error)
    else:
        torch.testing.assert_close(solution.gains, torchcfr.score(game, solution).gains)
        assert solution.nash_conv < torchcfr.score(game, torchcfr.uniform_policy(game)).nash_conv


def test_gradients_are_unrolled_or_refused():
    arrays = random_arrays((2, 3, 2), 1).requires_grad_()

    def values(arrays):
        return solve(matrix_game(*arrays), "dcfr", 5, grad="unroll").values

    assert torch.autograd.gradcheck(values, arrays, fast_mode=True)
    solution = solve(matrix_game(*arrays), iterations=5)
    for figure in (solution.value, solution.values, solution.nash_conv):
        with pytest.raises(InputError, match=r'envelope theorem.*grad="unroll"'):
            figure.sum().backward()


def test_a_tree_takes_tensors_for_each_player():
    stake = torch.tensor([1.0, 3.0], dtype=torch.float64, requires_grad=True)

    def rules(history):
        if not history:
            return Chance({"low": 0.25, "high": 0.75})
        if len(history) == 1:
            return Decision(1, "enter", ["in", "out"])
        return (stake, 2 * stake) if history == ("high", "in") else (0, 1)

    game = python_game(rules)
    values = torchcfr.score(game, {"enter": {"in": 1}}).values
    assert values.tolist() == [[0.75, 1.75], [2.25, 4.75]]
    assert torch.autograd.grad(values[:, 1].sum(), stake)[0].tolist() == [1.5, 1.5]
    other = game.replace(payoffs={("low", "in"): (4, 0)}, chance={(): [0.5, 0.5]})
    assert other.terminal_payoffs()[0].tolist() == [[4, 0], [0, 1], [1, 2], [0, 1]]
    assert torchcfr.score(other, {"enter": {"in": 1}}).values.tolist() == [[2.5, 1], [3.5, 3]]
    doubled = other.replace(payoffs=lambda _, payoffs: 2 * payoffs)
    assert torch.equal(doubled.terminal_payoffs(), 2 * other.terminal_payoffs())


def test_one_player_maximises(backend):
    def rules(history):
        return (sum(history) / 10,) if len(history) == 2 else Decision(0, history, [1, 2, 4])

    solution = solve(python_game(rules), target=1e-9, **backend)
    assert solution.values.tolist() == pytest.approx([0.8])
    assert solution.note is None


def test_one_player_takes_a_batch_of_hyperparameters(backend):
    game = python_game(lambda h: Decision(0, h, [0, 1]) if len(h) < 2 else (h[0] - 3 * h[1],))
    whole = solve(game, DCFR(gamma=torch.tensor([1.0, 3.0])), 4, **backend)
    torch.testing.assert_close(whole[1].values, solve(game, DCFR(gamma=3), 4, **backend).values)


def test_constant_sums_are_zero_sum():
    first = np.array([[0.1, 0.7], [0.9, 0.2]])

    def rules(history):
        if len(history) == 2:
            return first[history], 1 - first[history]
        return Decision(len(history), len(history), [0, 1])

    for game in (matrix_game(first, 1 - first), python_game(rules)):
        solution = solve(game, target=1e-10)
        assert game.zero_sum
        assert solution.note is None
        for scores in (solution, torchcfr.score(game, solution)):
            assert scores.values.tolist() == pytest.approx([61 / 130, 69 / 130])
    assert not matrix_game(first, 1 - first * (1 + 1e-12)).zero_sum


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", ["matrix", "tree", "replaced"])
def test_locked_runs_are_saved_and_resumed(kind, dtype, tmp_path):
    if kind == "matrix":
        game, lock = matrix_game(*random_arrays((2, 3, 2))), "player 2"
    else:
        game, lock = kuhn3(), "2pb"
    game = game.replace(payoffs=game.terminal_payoffs().square()) if kind == "replaced" else game
    game, algo = game.lock({lock: [0.25, 0.75]}), DCFR(alternating=False)
    solve(game, algo, 10, dtype=dtype).save(tmp_path / "a.npz")
    saved = Solution.load(tmp_path / "a.npz")
    whole = solve(game, algo, 20, dtype=dtype)
    assert list(saved.strategy(lock).values()) == [0.25, 0.75]
    torch.testing.assert_close(
        solve(game, algo, 20, dtype=dtype, start=saved).figures, whole.figures, rtol=0, atol=0
    )
    torch.testing.assert_close(
        solve(saved.game, algo, 20, start=saved).values, whole.values, rtol=0, atol=1e-5
    )
    with pytest.raises(InputError, match="other payoffs"):
        solve(game.replace(payoffs=1.01 * game.terminal_payoffs()), algo, 20, start=saved)


def test_exports_have_each_players_reach_and_values(tmp_path):
    solution = solve(kuhn3(), "cfr", 5)
    table, reach, earned = tabular(solution.policy), {}, {}
    stack = [(SPIEL.new_initial_state(), 1.0)]
    while stack:
        state, probability = stack.pop()
        if state.is_terminal():
            continue
        moves = state.chance_outcomes() if state.is_chance_node() else table(state).items()
        stack += [(state.child(action), probability * share) for action, share in moves]
        if not state.is_chance_node():
            name, player = state.information_state_string(), state.current_player()
            bet = expected_game_score.policy_value(state.child(1), [table] * 3)[player]
            reach[name] = reach.get(name, 0) + probability
            earned[name] = earned.get(name, 0) + probability * bet
    for suffix in ("csv", "json"):
        solution.export(path := tmp_path / f"a.{suffix}")
        torch.testing.assert_close(
            torchcfr.load_policy(kuhn3(), path).strategies, solution.policy.strategies
        )
    rows = json.loads(path.read_text())["infosets"]
    assert {row["infoset"]: row["reach"] for row in rows} == pytest.approx(reach)
    values = {row["infoset"]: row["values"]["1"] * row["reach"] for row in rows}
    assert values == pytest.approx(earned)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: matrix_game([[1, 2]], [[1], [2]]), r"shapes \[1, 2\] and \[2, 1\]"),
        (lambda: matrix_game(*CHICKEN, CHICKEN[0]), "player 2's actions"),
        (lambda: matrix_game(*CHICKEN).replace(payoffs={("0", "0"): 1}), "each of 2 players"),
        (lambda: python_game(lambda h: (1, 2) if h else Decision(2, "a", "xy")), "player is 2"),
        (lambda: python_game(lambda h: h * h[0] if h else Decision(0, "a", [1, 2])), "every end"),
        (lambda: torchcfr.score(kuhn3(), solve("kuhn", iterations=1)), "policy of 2 players"),
        (lambda: torchcfr.best_response(kuhn3(), solve(kuhn3(), iterations=1), 3), "0, 1 or 2"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
