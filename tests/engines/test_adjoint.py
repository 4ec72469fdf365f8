"""The hand-written adjoint against autograd's own pass through the same iterations."""

from dataclasses import dataclass

import pytest
import torch

import torchcfr
from tests.support.twins import as_game, random_tree
from torchcfr.engines import adjoint, eager
from torchcfr.minimizers import DCFR, Minimizer, PDCFRPlus


@dataclass(frozen=True, eq=False)
class Writing(Minimizer):
    """A user's rule that is not linear, and writes into its arguments."""

    alpha: float = 1.0

    def coefficients(self, t):
        return (self.alpha / t,)

    def rule(self, regret, instant, rate):
        rate *= 2
        regret += instant.tanh()
        return regret, (rate * regret).sigmoid()


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.fixture
def compare(monkeypatch):
    def gradients(solve, inputs):
        leaves = [tensor.clone().requires_grad_() for tensor in inputs]
        state = solve(*leaves).state
        parts = *state.regret, *state.strategy, *state.average
        loss = sum((part * noise(*part.shape, seed=k)).sum() for k, part in enumerate(parts))
        return torch.autograd.grad(loss, leaves, materialize_grads=True)

    def run(solve, *inputs, tolerance=1e-9):
        calls = []
        monkeypatch.setattr(eager, "pull_back", lambda *a: calls.append(0) or adjoint.pull_back(*a))
        by_hand = gradients(solve, inputs)
        monkeypatch.setattr(eager, "has_adjoint", lambda task: False)
        count, expected = len(calls), gradients(solve, inputs)
        assert len(calls) == count > 0
        torch.testing.assert_close(by_hand, expected, rtol=tolerance, atol=tolerance)

    return run


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("forgetful", [False, True])
@pytest.mark.parametrize("alternating", [False, True])
def test_random_games(compare, seed, forgetful, alternating):
    game = as_game(random_tree(seed, depth=5, forgetful=forgetful))

    def solve(payoffs, settings):
        algo = (DCFR, PDCFRPlus)[seed % 2](settings[0], gamma=settings[1], alternating=alternating)
        return torchcfr.solve(game.replace(payoffs=payoffs), algo, 11, grad="unroll")

    compare(solve, noise(len(game.terminal_payoffs())), torch.tensor([1.5, 2.0]).double())


@pytest.mark.parametrize("kind", [PDCFRPlus, Writing])
def test_batches_locks_starts_and_threads(compare, monkeypatch, load, kind):
    game = load("kuhn").lock({"1": {"Pass": 0.3, "Bet": 0.7}})
    monkeypatch.setattr("torchcfr.engines.fused.threads.THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)

    def solve(payoffs, alpha, logits):
        start = [t.normalize(z.exp()) for t, z in zip(game.treeplexes, logits, strict=True)]
        return torchcfr.solve(
            game.replace(payoffs=payoffs), kind(alpha=alpha), 10, grad="unroll", start=start
        )

    compare(solve, noise(3, 30), torch.tensor([[1.0], [2.0]]).double(), noise(2, 13))


def test_a_symmetric_game_follows_the_path_that_ran(monkeypatch, load):
    """Rounding steers it, so only a replay of the same bits has these gradients."""

    def gradient():
        payoffs = load("goofspiel4").terminal_payoffs().requires_grad_()
        solution = torchcfr.solve(
            load("goofspiel4").replace(payoffs=payoffs), "cfr", 5, grad="unroll"
        )
        return torch.autograd.grad(solution.exploitability, payoffs)

    by_hand = gradient()
    monkeypatch.setattr(eager, "has_adjoint", lambda task: False)
    torch.testing.assert_close(by_hand, gradient())


def test_a_matrix_in_float32(compare):
    def solve(utility):
        return torchcfr.solve(torchcfr.matrix_game(utility), "auto", 12, grad="unroll")

    compare(solve, noise(4, 3).float(), tolerance=1e-3)


def test_a_vectorised_jacobian_is_left_to_autograd():
    def average(utility):
        return torchcfr.solve(torchcfr.matrix_game(utility), iterations=5, grad="unroll").weights[0]

    jacobian, utility = torch.autograd.functional.jacobian, torch.eye(3) + noise(3, 3) / 10
    expected = jacobian(average, utility)
    assert expected.any()
    torch.testing.assert_close(jacobian(average, utility, vectorize=True), expected)
