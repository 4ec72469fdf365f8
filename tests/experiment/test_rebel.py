"""ReBeL on the command line, in two processes."""

import pytest
import torch

from tests.support.commands import command, result
from tests.support.processes import in_processes, needs_fork
from torchcfr import deep


@needs_fork
@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="beside a GPU, forks cannot train")
def test_two_processes_pool_their_beliefs_and_log_the_saved_networks_policy(tmp_path):
    small = "episodes=21", "steps=3", "search_iterations=4", "play_iterations=4", "playthroughs=4"
    algo = " ".join(f"algo.{setting}" for setting in small)
    line = f"game=kuhn algo=rebel {algo} iterations=2 outputs=[] hydra.run.dir={tmp_path}"
    assert in_processes(2, lambda _: command(line)) == [0, 0]
    found, alone = result(tmp_path), deep.Trainer("kuhn", start=tmp_path / "checkpoint.npz")
    assert (found["processes"], found["exploitability"]) == (2, alone.exploitability.item())
    # Each episode of Kuhn meets one leaf, and the first process plays only 11 of every 21.
    assert 4 * 11 < len(alone._learner.buffers["beliefs"].rows["weight"]) <= 4 * 21
