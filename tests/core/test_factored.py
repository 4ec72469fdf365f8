"""What is particular to A = U diag(u) Vᵀ. test_operators.py has its products and gradients."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import torch

import torchcfr
from torchcfr import FactoredPayoff, InputError, Solution

generator = np.random.default_rng(0)
# Row 0 is the empty sequence, which earns nothing in a matrix game.
U, V = (generator.normal(size=(n, 3)) * (np.arange(n) > 0)[:, None] for n in (5, 7))
WEIGHTS = torch.tensor([[1.0, -2.0, 0.5], [0.3, 1.0, 2.0]], dtype=torch.float64)


def twins(weights):
    dense = torchcfr.matrix_game(
        torch.tensor(U[1:]) * weights[..., None, :] @ torch.tensor(V[1:].T)
    )
    payoff = FactoredPayoff.of(U, weights, V)
    return torchcfr.Game("low rank", dense.treeplexes, payoff, dense.labels), dense


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        scipy.sparse.csr_array,
        lambda array: torch.tensor(array).to_sparse(),
        lambda array: torch.tensor(array).to_sparse_csr(),
    ],
)
def test_factors_may_be_dense_or_sparse(form):
    payoff = FactoredPayoff.of(form(U), [1, -2, 0.5], form(V))
    expected = torch.tensor(U @ np.diag([1, -2, 0.5]) @ V.T)
    torch.testing.assert_close(payoff.rmatvec(torch.eye(5, dtype=torch.float64)), expected)


@pytest.mark.parametrize("grad", ["value", "unroll"])
def test_a_batch_has_the_gradients_of_its_dense_twin(backend, grad):
    weights = WEIGHTS.clone().requires_grad_()
    settings = backend | {"engine": "torch"} if grad == "unroll" else backend
    ours, theirs = (torchcfr.solve(g, "dcfr", 30, grad=grad, **settings) for g in twins(weights))
    torch.testing.assert_close(ours.value, theirs.value)
    gradients = [torch.autograd.grad(side.value.sum(), weights)[0] for side in (ours, theirs)]
    assert gradients[1].abs().min() > 1e-4
    torch.testing.assert_close(*gradients)


def test_a_saved_run_goes_on_only_with_its_own_factors(tmp_path):
    game, _ = twins(WEIGHTS[0])
    torchcfr.solve(game, "dcfr", 5).save(tmp_path / "run.npz")
    saved = Solution.load(tmp_path / "run.npz")
    assert (
        torchcfr.solve(game, "dcfr", 9, start=saved).value == torchcfr.solve(game, "dcfr", 9).value
    )
    other = replace(game, payoff=FactoredPayoff.of(U, WEIGHTS[0], V * [1, 1, 2]))
    with pytest.raises(InputError, match="other payoffs"):
        torchcfr.solve(other, "dcfr", 9, start=saved)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((U, [1, 2], V), "same last size"),
        ((U, 1.0, V), "same last size"),
        ((U[0], [1, 2, 3], V), "U must be one matrix"),
        ((U, [1, 2, 3], torch.tensor(V, requires_grad=True)), "V must be one matrix"),
        ((U, [1, 2, np.nan], V), "u at .2. is nan"),
        ((scipy.sparse.csr_array(U + np.inf), [1, 2, 3], V), "entry of U .* is inf"),
        (("U", [1, 2, 3], V), "real numbers"),
    ],
)
def test_bad_factors_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        FactoredPayoff.of(*arguments)


def test_a_payoff_must_have_the_games_sequences():
    with pytest.raises(InputError, match="counting the empty sequence"):
        replace(twins(WEIGHTS[0])[0], payoff=FactoredPayoff.of(U[1:], WEIGHTS[0], V[1:]))
