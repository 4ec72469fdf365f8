"""The push/fold example, against the well-known charts."""

import importlib

import pytest
import torch

import torchcfr
from tests.support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module("push_fold")


def test_ten_big_blinds_and_the_slope_of_the_value(example):
    stacks = torch.tensor([10, 10 - 1e-3, 10 + 1e-3], dtype=torch.float64, requires_grad=True)
    solutions = torchcfr.solve(example.push_fold(stacks), target=1e-9)
    assert example.share(solutions[0], "{}", "push") == pytest.approx(0.58, abs=0.005)
    assert example.share(solutions[0], "{} facing a push", "call") == pytest.approx(0.37, abs=0.005)
    assert example.chart(solutions[0], "{}", "push").split()[:3] == ["AA", "AKs", "AQs"]
    value, (slope,) = solutions.value, torch.autograd.grad(solutions.value[0], stacks)
    assert slope[0].item() == pytest.approx((value[2] - value[1]).item() / 2e-3, abs=1e-4)
