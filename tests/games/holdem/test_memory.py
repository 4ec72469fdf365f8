"""What the solver expects a spot to take, beside what it takes."""

import tracemalloc

import pytest
import torch

from torchcfr import InputError, holdem, solve
from torchcfr._util import memory
from torchcfr.engines import Task
from torchcfr.engines.fused.holdem.engine import HoldemEngine
from torchcfr.minimizers import CFR, DCFR

RANGES = "22+,A2s+,KTo+", "22+,K2s+,A9o+"
SPOTS = {  # in which most of it is the tables of rows, the sums of lines and the sorted hands
    "river": ("Js8d6c4h2s", 100, 2000, *RANGES, "25%,75%,a", "50%,a"),
    "turn": ("Js8d6c4h", 100, 2000, *RANGES, {"turn": "25%,75%,a", "river": ""}, "50%,a"),
    "flop": ("Js8s6s", 100, 100, *RANGES, {"flop": "a", "default": ""}, "a"),
}


@pytest.mark.parametrize("threads", [1, 5])
@pytest.mark.parametrize("name", SPOTS)
def test_a_solve_takes_no_more_than_is_counted(monkeypatch, name, threads):
    monkeypatch.setattr("torchcfr.engines.fused.threads.THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    solve(holdem(*SPOTS[name]), "dcfr", 1)  # loads the kernels
    game = holdem(*SPOTS[name])
    tracemalloc.start()
    solve(game, "dcfr", 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    task = Task(game, DCFR(), ())
    counted = HoldemEngine.bytes(task) - HoldemEngine.matches(task) * task.array_bytes
    assert peak <= counted < 2 * peak


def test_a_joint_average_counts_as_the_torch_engine_does(monkeypatch):
    game = holdem(*SPOTS["river"], rake=0.05)
    monkeypatch.setattr(memory, "LEAST_CHECKED", 0)
    monkeypatch.setattr(memory, "available", lambda: 150 * sum(game.payoff.shape))
    solve(game, CFR(), 1)
    with pytest.raises(InputError, match="of memory"):
        solve(game, CFR(alternating=False), 1)
