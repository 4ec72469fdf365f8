import os

import pytest
import torch

DEVICE = os.environ.get("TORCHCFR_TEST_DEVICE", "cuda")
if DEVICE == "sim":
    from tests.support import device as simulation

    simulation.register()


@pytest.fixture
def device():
    if not getattr(torch, DEVICE).is_available():
        pytest.skip(f"this machine has no {DEVICE} device; test_simulated.py runs these on another")
    return torch.empty(0, device=DEVICE).device


@pytest.fixture
def simulated(device):
    if device.type != "sim":
        pytest.skip("only the simulated device counts its transfers and can lack float64")
    limits = dict(simulation.LIMITS)
    yield simulation
    simulation.LIMITS.update(limits)
