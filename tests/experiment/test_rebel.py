"""ReBeL on the command line, in two processes."""

import json
import os
import socket
import subprocess
import sys

import pytest

from tests.support import ROOT
from torchcfr import deep


@pytest.mark.slow
def test_two_processes_pool_their_beliefs_and_log_the_saved_networks_policy(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = ["--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"]
    small = "episodes=21", "steps=3", "search_iterations=4", "play_iterations=4", "playthroughs=4"
    overrides = ["game=kuhn", "algo=rebel", "iterations=2", *(f"algo.{s}" for s in small)]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *address]
    command = [*torchrun, ROOT / "train.py", *overrides, "outputs=[]", f"hydra.run.dir={tmp_path}"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(
        command, env=os.environ | loopback, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    result = json.loads((tmp_path / "result.json").read_text())
    alone = deep.Trainer("kuhn", start=tmp_path / "checkpoint.npz")
    assert (result["processes"], result["exploitability"]) == (2, alone.exploitability.item())
    # Each episode of Kuhn meets one leaf, and the first process plays only 11 of every 21.
    assert 4 * 11 < len(alone._learner.buffers["beliefs"].rows["weight"]) <= 4 * 21
