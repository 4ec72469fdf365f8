"""Which engine takes a solve."""

from dataclasses import replace

import pytest
import torch

import torchcfr
from torchcfr.core.payoffs import SparsePayoff
from torchcfr.minimizers import OMD, DCFRPlus, OptimisticOMD, PDCFRPlus


class Doubled(SparsePayoff):
    def utility(self, player, reaches):
        return 2 * super().utility(player, reaches)


def test_overridden_products_are_not_ignored(load):
    payoff = load("kuhn").payoff
    doubled = Doubled(payoff.rows, payoff.columns, payoff.values, payoff.shape)
    solution = torchcfr.solve(replace(load("kuhn"), payoff=doubled), target=1e-6)
    assert solution.value.item() == pytest.approx(-2 / 18, abs=1e-5)


def test_one_large_matrix_goes_to_blas():
    game = torchcfr.matrix_game(torch.eye(320, dtype=torch.float64))
    assert torchcfr.Solver(game).engine == "torch"
    assert torchcfr.Solver(game, engine="fused").engine == "fused"


def test_pdcfr_plus_is_both_discounted_and_optimistic():
    assert all(isinstance(PDCFRPlus(), kind) for kind in (DCFRPlus, OptimisticOMD, OMD))
