"""The running members of a large batch go on as a batch of their own, which changes no result."""

import pytest
import torch

import torchcfr
from torchcfr import Solver, solve
from torchcfr.solver import batch as batches


@pytest.fixture
def apart(monkeypatch):
    """Runs a function with the whole batch throughout, and then compacts batches of any size."""
    sizes, start = [], batches.SubBatch.__init__

    def counted(self, larger, members):
        sizes.append(int(members.sum()))
        start(self, larger, members)

    def both(function):
        monkeypatch.setattr(batches, "LEAST", 10**9)
        whole = function()
        monkeypatch.setattr(batches, "LEAST", 4)
        monkeypatch.setattr(batches.SubBatch, "__init__", counted)
        results = whole, function()
        assert sizes
        return results

    return both


def matrices(*batch, dtype=torch.float64):
    return torch.randn(*batch, 6, 6, generator=torch.Generator().manual_seed(0), dtype=dtype)


def assert_same(one, other):
    assert torch.equal(one.member_iterations, other.member_iterations)
    assert torch.equal(one.exploitability, other.exploitability)
    for name in ("regret", "strategy", "average"):
        assert all(map(torch.equal, getattr(one.state, name), getattr(other.state, name)))


@pytest.mark.parametrize("algo", ["auto", "pdcfr+"])
def test_each_member_ends_as_in_the_whole_batch(apart, backend, algo):
    game = torchcfr.matrix_game(matrices(4, 10))
    assert_same(*apart(lambda: solve(game, algo, target=1e-3, **backend)))


@pytest.mark.slow
def test_offsets_and_units_go_with_their_members(apart):
    utility = matrices(40)
    utility[::2] += 1e6
    utility[::3] *= 2.0**-60
    game = torchcfr.matrix_game(utility)
    with pytest.warns(RuntimeWarning, match="missed"):
        assert_same(*apart(lambda: solve(game, "auto", 300, 1e-7, dtype="float32")))


def test_it_resumes_to_a_lower_target_after_the_exact_finish(apart, tmp_path):
    utility = matrices(16)
    utility[:2, 0, 0] = 1e19
    game = torchcfr.matrix_game(utility)

    def twice():
        solve(game, "auto", target=1e-6).save(tmp_path / "first.npz")
        return solve(game, "auto", target=1e-12, start=tmp_path / "first.npz")

    whole, parts = apart(twice)
    assert_same(whole, parts)
    assert parts.converged.all()


def test_the_caller_may_read_and_step_in_between(apart):
    game = torchcfr.matrix_game(matrices(40))

    def drive():
        solver, kept = Solver(game, "pdcfr+"), []
        for t in solver.run(2000, 1e-4, stops=[250, 300]):
            if t in (250, 300):
                kept.append(solver.solution())
            if t == 300:
                solver.step(3)
        return [*kept, solver.solution()]

    for whole, parts in zip(*apart(drive), strict=True):
        assert_same(whole, parts)


def test_the_value_keeps_its_gradient(apart):
    def gradient():
        utility = matrices(40).requires_grad_()
        solve(torchcfr.matrix_game(utility), "auto", target=1e-6).value.sum().backward()
        return utility.grad

    assert torch.equal(*apart(gradient))
