"""Each member of a batch gets what it would get alone."""

import pytest
import torch

from torchcfr import InputError, matrix_game, solve
from torchcfr.minimizers import PDCFRPlus

ALPHA = torch.linspace(1, 4, 32, dtype=torch.float64)
GAMMA = torch.linspace(0, 8, 32, dtype=torch.float64)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def assert_same(member, alone):
    assert member.iterations == alone.iterations
    got, expected = ((s.value, s.exploitability, *s.policy.strategies) for s in (member, alone))
    torch.testing.assert_close(got, expected, atol=1e-12, rtol=0)


def test_a_grid_of_hyperparameters(load, backend):
    grid = solve(load("kuhn"), PDCFRPlus(ALPHA[:, None], GAMMA[None, :]), 60, **backend)
    assert grid.value.shape == grid.exploitability.shape == (32, 32)
    assert grid.policy.probabilities("1pb").shape == (32, 32, 2)
    for i, j in [(0, 0), (3, 31), (31, 4)]:
        algo = PDCFRPlus(ALPHA[i].item(), GAMMA[j].item())
        assert_same(grid[i, j], solve(load("kuhn"), algo, 60, **backend))
        assert grid[i, j].algo.gamma == GAMMA[j]


def test_payoffs_against_hyperparameters(load, backend):
    payoffs = load("leduc").terminal_payoffs()
    payoffs = payoffs + torch.randn(3, 1, len(payoffs))
    grid = solve(load("leduc").replace(payoffs=payoffs), PDCFRPlus(ALPHA[:3]), 8, **backend)
    alone = solve(load("leduc").replace(payoffs=payoffs[2, 0]), PDCFRPlus(ALPHA[1]), 8, **backend)
    assert_same(grid[2, 1], alone)


@pytest.mark.parametrize("shape", [(11, 4, 6), (1, 3, 3), (3, 30, 20)])
def test_each_matrix_stops_at_the_target(backend, shape):
    utility = torch.randn(shape)
    batch = solve(matrix_game(utility), target=2e-3, **backend)
    assert (batch.exploitability <= 2e-3).all()
    assert batch.iterations == batch.member_iterations.max()
    for index, matrix in enumerate(utility):
        assert_same(batch[index], solve(matrix_game(matrix), target=2e-3, **backend))


def test_matrices_full_of_ties(backend):
    utility = torch.randint(-2, 3, (9, 7, 7))
    batch = solve(matrix_game(utility), iterations=50, **backend)
    for index, matrix in enumerate(utility):
        assert_same(batch[index], solve(matrix_game(matrix), iterations=50, **backend))


def test_a_batch_continues_to_a_lower_target(backend):
    game = matrix_game(torch.randn(6, 4, 4))
    rough = solve(game, target=1e-2, **backend)
    assert rough.exploitability.max() > 1e-5
    assert solve(game, target=1e-5, start=rough, **backend).exploitability.max() <= 1e-5


def test_indexing(backend):
    utility = torch.randn(2, 3, 4, 4).to(backend["device"])
    batch = solve(matrix_game(utility), iterations=10, **backend)
    for index in (1, -1, (slice(None), 2), ([1, 0], [0, 2]), batch.value > batch.value.median()):
        assert_same(batch[index], solve(matrix_game(utility[index]), iterations=10, **backend))
    resumed = solve(batch[1, 2].game, iterations=20, start=batch[1, 2], **backend)
    assert_same(resumed, solve(matrix_game(utility[1, 2]), iterations=20, **backend))
    with pytest.raises(IndexError):
        batch[2]
    with pytest.raises(InputError, match="no batch"):
        batch[0, 0][0]


def test_shapes_that_do_not_broadcast_are_named():
    with pytest.raises(InputError, match=r"alpha \[32\], gamma \[5\].*alpha\[:, None\]"):
        PDCFRPlus(ALPHA, GAMMA[:5])
    with pytest.raises(InputError, match=r"game \[3\], hyperparameters \[32\]"):
        solve(matrix_game(torch.randn(3, 2, 2)), PDCFRPlus(ALPHA))
