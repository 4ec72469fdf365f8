"""Gradients of the value and through the iterations, and the refusal of all others."""

from dataclasses import dataclass
from functools import partial

import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck

import torchcfr
from tests.support.twins import as_game, random_tree
from torchcfr import InputError, Solver, matrix_game, solve
from torchcfr.minimizers import (
    ALGORITHMS,
    DCFR,
    APCFRPlus,
    CFRPlus,
    LearnedDCFR,
    PDCFRPlus,
    WCFRPlus,
)

check = partial(gradcheck, fast_mode=True, eps=1e-7, atol=1e-6, rtol=1e-4)
MIXED = [[1.0, -0.3, 0.2], [-0.5, 2.0, 0.1], [0.3, -0.8, 0.9]]


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def leaf(value):
    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()


def generic_payoffs(game):
    """Without the ties at which regret matching has no derivative."""
    payoffs = game.terminal_payoffs()
    return leaf(payoffs + 0.2 * torch.randn_like(payoffs))


def results(solution):
    return solution.value, solution.exploitability, *solution.policy.strategies


def river(weight):
    return torchcfr.holdem("Ts3h2h5c9s", 100, 100, {"AA": weight, "QQ": 1}, "KK", "a", "a")


@dataclass(frozen=True, eq=False)
class Scaled(CFRPlus):
    """Its step reads a tensor that is neither a coefficient nor a hyperparameter."""

    scale: object = None  # a function without arguments

    def step(self, treeplex, regret, instant, coefficients, extras):
        return *self.rule(regret * self.scale(), instant), extras


def test_value_gradient_of_a_matrix(backend):
    utility = leaf([[1, 0], [0, 2]])
    solve(matrix_game(utility), target=1e-12, **backend).value.backward()
    shares = torch.tensor([2 / 3, 1 / 3], dtype=torch.float64)
    torch.testing.assert_close(utility.grad, shares.outer(shares))


def test_value_gradient_to_payoffs_and_chance(load):
    def value(payoffs, logits):
        game = load("kuhn").replace(payoffs=payoffs, chance={(): logits.softmax(-1)})
        return solve(game, iterations=3000).value

    payoffs = torch.stack([generic_payoffs(load("kuhn")) for _ in range(2)]).detach()
    assert check(value, (leaf(payoffs), leaf([0.1, 0.0, -0.2])), eps=1e-5)


def test_value_gradient_to_a_range():
    def value(weight):
        return solve(river(weight), iterations=200, engine="torch").value

    assert check(value, leaf(0.7), eps=1e-4)


@pytest.mark.parametrize("alternating", [True, False])
def test_unrolled_gradient_to_everything(load, alternating):
    def run(payoffs, logits, alpha, beta, gamma):
        game = load("kuhn").replace(payoffs=payoffs, chance={(): logits.softmax(-1)})
        algo = DCFR(alpha, beta, gamma, alternating=alternating)
        return results(solve(game, algo, 20, grad="unroll"))

    inputs = generic_payoffs(load("kuhn")), *map(leaf, ([0.1, 0, -0.2], [1.5, 2], 0.1, 2))
    assert check(run, inputs)


@pytest.mark.parametrize(("seed", "forgetful"), [(1, False), (2, True), (5, True)])
def test_unrolled_gradient_on_random_games(seed, forgetful):
    game = as_game(random_tree(seed, forgetful=forgetful))

    def run(payoffs):
        return results(solve(game.replace(payoffs=payoffs), iterations=10, grad="unroll"))

    assert check(run, generic_payoffs(game))


@pytest.mark.parametrize(
    ("make", "value"),
    [
        (lambda x: PDCFRPlus(alpha=x), 2.0),
        (lambda x: APCFRPlus(gamma=x), 2.0),  # with extras
        (lambda x: WCFRPlus(w=lambda t: t**x), 1.0),
        (lambda x: WCFRPlus(w=lambda t: (x * t).exp()), 0.5),  # overflows after the run's end
        (lambda x: Scaled(scale=lambda: x), 0.9),
        (lambda x: LearnedDCFR(x, 12), [[1.0, 0.0, 1.0], [2.0, -1.0, 3.0]]),
    ],
)
def test_each_route_into_a_minimizer_is_unrolled_or_refused(make, value):
    def run(x, **options):
        return results(solve(matrix_game(MIXED), make(x), 20, **options))

    assert check(partial(run, grad="unroll"), leaf(value))
    for result in run(leaf(value)):
        with pytest.raises(InputError, match='grad="unroll"'):
            result.sum().backward()


def test_unrolled_gradient_of_a_random_step():
    def run(utility):
        torch.manual_seed(1)
        algo = Scaled(scale=lambda: torch.rand(()))
        return solve(matrix_game(utility), algo, 12, grad="unroll").exploitability

    assert check(run, leaf(MIXED))


def test_unrolled_gradient_to_a_range():
    # From the third iteration on, this small spot has tied actions, between which rounding decides.
    assert check(lambda x: solve(river(x), iterations=2, grad="unroll").exploitability, leaf(0.7))


def test_unrolled_gradient_through_a_target_and_a_continuation():
    def run(utility):
        first = solve(matrix_game(utility), iterations=5, grad="unroll")
        solution = solve(matrix_game(utility), target=1e-2, grad="unroll", start=first)
        assert len(solution.member_iterations.unique()) == 2
        return results(solution)

    assert check(run, leaf(torch.tensor(MIXED) * torch.tensor([1.0, 30.0])[:, None, None]))


def test_a_start_policy_is_unrolled_or_refused():
    def run(logits, **options):
        start = [torch.nn.functional.pad(row.softmax(-1), (1, 0), value=1) for row in logits]
        return results(solve(matrix_game(MIXED), iterations=10, start=start, **options))

    logits = leaf(torch.randn(2, 3))
    assert check(partial(run, grad="unroll"), logits)
    for result in run(logits):
        with pytest.raises(InputError, match='grad="unroll"'):
            result.sum().backward()


def test_a_start_that_was_not_unrolled():
    utility = leaf(MIXED)
    start = solve(matrix_game(utility), iterations=5)
    with pytest.raises(InputError, match='grad="unroll"'):
        solve(matrix_game(utility), iterations=9, start=start, grad="unroll").value.backward()
    cold, warm = (solve(matrix_game(utility), iterations=9, start=s) for s in (None, start))
    assert torch.equal(*(torch.autograd.grad(s.value, utility)[0] for s in (cold, warm)))


def test_second_derivatives_are_unrolled_or_refused():
    def value(utility, alpha=2.3, **options):
        return solve(matrix_game(utility.square() - 1), PDCFRPlus(alpha), 10, **options).value

    inputs = leaf(torch.rand(3, 3) + torch.eye(3)), leaf(2.0)
    assert gradgradcheck(partial(value, grad="unroll"), inputs, fast_mode=True)
    with pytest.raises(InputError, match=r'first derivatives only.*grad="unroll"'):
        torch.autograd.functional.hessian(value, inputs[0])


@pytest.mark.parametrize(
    "read",
    [
        lambda s: s.exploitability,
        lambda s: s.gains,
        lambda s: s.policy.probabilities("row"),
        lambda s: s.average_policy.strategies[1],
        lambda s: s.current_policy.strategies[0],
        lambda s: s[1].exploitability,
        lambda s: s[1].policy.strategies[0],
        lambda s: torchcfr.exploitability(s.game, s),
    ],
)
def test_only_the_value_has_a_gradient_by_default(backend, read):
    solution = solve(matrix_game(leaf([MIXED, MIXED])), iterations=5, **backend)
    with pytest.raises(InputError, match=r'grad="unroll".*torchcfr\.qre'):
        (solution.value.sum() + read(solution).sum()).backward()


def test_other_ways_to_differentiate_are_refused():
    utility = torch.tensor(MIXED)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(utility, utility)
        with pytest.raises(InputError, match="forward-mode"):
            solve(matrix_game(dual), iterations=5)
        with pytest.raises(InputError, match="forward-mode"):
            solve("kuhn", WCFRPlus(w=lambda t: t ** dual[0, 0]), 5)
    with pytest.raises(InputError, match="engine=torch"):
        solve("kuhn", engine="fused", grad="unroll")


def test_a_table_of_learned_probabilities_is_refused():
    policy = {"row": {"0": leaf(0.5), "1": 0.5}, "column": {"0": 1}}
    with pytest.raises(InputError, match="gradient"):
        torchcfr.exploitability(matrix_game(MIXED), policy)


@pytest.mark.parametrize("grad", ["value", "unroll"])
def test_gradients_cross_a_change_of_precision(grad):
    utility, options = torch.tensor(MIXED, requires_grad=True), {"engine": "torch", "grad": grad}
    single, double = (
        torch.autograd.grad(
            solve(matrix_game(utility), iterations=10, dtype=dtype, **options).value, utility
        )[0]
        for dtype in ("float32", "float64")
    )
    assert double.abs().max() > 0.1
    torch.testing.assert_close(single, double, atol=1e-4, rtol=0)


def test_gradients_after_a_solve_in_inference_mode():
    game = torchcfr.load_game("kuhn").lock({"0": [0.5, 0.5]})
    with torch.inference_mode():
        solve(game, iterations=2, engine="torch")

    def run(payoffs):
        return results(solve(game.replace(payoffs=payoffs), iterations=3, grad="unroll"))

    assert check(run, generic_payoffs(game))


def test_exploitability_is_differentiable_in_the_strategies(load):
    game = load("leduc")

    def exploitability(*weights):
        strategies = [t.normalize(w) for t, w in zip(game.treeplexes, weights, strict=True)]
        return torchcfr.exploitability(game, strategies)

    assert check(exploitability, [leaf(0.1 + torch.rand(size)) for size in game.payoff.shape])


@pytest.mark.parametrize("name", ALGORITHMS)
def test_no_nan_at_zero_regret_or_zero_reach(load, name):
    # One member pays nothing, so its regrets stay 0. Both never deal the first card.
    payoffs = leaf(load("kuhn").terminal_payoffs() * torch.tensor([[0.0], [1.0]]))
    deal = leaf([0, 0.5, 0.5])
    game = load("kuhn").replace(payoffs=payoffs, chance={(): deal})
    solution = solve(game, name, 12, grad="unroll")
    loss = sum(r.square().sum() for r in (*results(solution), *solution.current_policy.strategies))
    for gradient in torch.autograd.grad(loss, (payoffs, deal)):
        assert gradient.isfinite().all()
        assert gradient.any()


def test_unrolling_keeps_about_the_root_of_the_iterations():
    solver, saved = Solver(matrix_game(leaf(MIXED)), grad="unroll"), []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
        solver.step(50**2)
    # A checkpoint has the payoffs, the schedule and three tensors for each player.
    assert 50 <= len(saved) / 8 <= 8 * 50


def test_a_gradient_can_be_cut_between_steps():
    utility = leaf(MIXED)
    solver = Solver(matrix_game(utility), PDCFRPlus(alpha=leaf(2.0)), grad="unroll")
    solver.step(5)
    solver.scores().value.backward(retain_graph=True)
    with torch.no_grad():
        start = solve(matrix_game(utility), PDCFRPlus(alpha=2.0), 5)
    solver.state = solver.state.map(torch.Tensor.detach)
    solver.step(5)
    fresh = solve(matrix_game(utility), PDCFRPlus(alpha=2.0), 10, start=start, grad="unroll")
    values = solver.scores().value, fresh.value
    torch.testing.assert_close(*(torch.autograd.grad(value, utility)[0] for value in values))
