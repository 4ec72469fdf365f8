import time
from types import SimpleNamespace

import pytest
import torch

from torchcfr import InputError, Solver, matrix_game, solve
from torchcfr._util.devices import synchronize
from torchcfr.engines.eager import TorchEngine

GAME = matrix_game([[3, -1], [-2, 4]])


def test_seconds_count_the_work_that_a_slice_has_queued(monkeypatch):
    queue, advance = [], TorchEngine.advance

    def queued(*arguments):
        queue.append(0.05)
        return advance(*arguments)

    def wait(device):
        while queue:
            time.sleep(queue.pop())

    monkeypatch.setattr(TorchEngine, "advance", queued)
    monkeypatch.setattr("torchcfr.solver.solver.synchronize", wait)
    solver = Solver(GAME, engine="torch")
    solver.step(1)
    assert not queue and solver.seconds >= 0.05


def test_only_an_accelerator_is_waited_for(monkeypatch):
    waited = []

    def stream(device):
        return SimpleNamespace(synchronize=lambda: waited.append(device))

    monkeypatch.setattr(torch.accelerator, "current_stream", stream)
    for name in "cpu", "meta", "cuda:1":
        synchronize(torch.device(name))
    assert waited == [torch.device("cuda:1")]


@pytest.mark.parametrize("stage", ["__init__", "advance", "score"])
def test_a_full_device_is_an_error_with_a_remedy(stage, monkeypatch):
    def fail(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(TorchEngine, stage, fail)
    with pytest.raises(InputError, match=r"ran out of memory.*dtype=float32"):
        solve(GAME, iterations=50, target=1e-3, engine="torch")
