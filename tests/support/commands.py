"""Running the command in tests, and reading what it wrote."""

import json
import shlex
import subprocess
import sys
import time
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from tests.support import ROOT
from torchcfr.experiment.command import launch


def command(line):
    """The exit status of the command, run in this process."""
    return launch(shlex.split(line))


def follow(line, capsys, after):
    """Run a command that is refused, then again with the arguments that its message ends in."""
    capsys.readouterr()
    assert command(line) == 1
    return command(f"{line} {capsys.readouterr().err.rpartition(after)[2]}")


def start(line):
    """The command as a process, in a group of its own, as a shell starts it."""
    arguments = [sys.executable, ROOT / "train.py", *shlex.split(line)]
    pipe = subprocess.PIPE
    return subprocess.Popen(arguments, stdout=pipe, stderr=pipe, text=True, start_new_session=True)


def wait_for(condition):
    deadline = time.monotonic() + 150
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def result(folder):
    return json.loads(Path(folder, "result.json").read_text())


def curve(folder, key="exploitability"):
    points = json.loads(Path(folder, "curve.json").read_text())["points"]
    return [(point["iteration"], point[key]) for point in points]


def logged_steps(folder):
    """Every step in the event files, with none of the pruning that TensorBoard does."""
    files = sorted(Path(folder).glob("events.out.*"))
    events = (event for file in files for event in LegacyEventFileLoader(str(file)).Load())
    return [e.step for e in events if any(v.tag == "exploitability" for v in e.summary.value)]


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_same_state(first, second):
    assert first.iterations == second.iterations
    for part in ("regret", "strategy", "average"):
        assert len(getattr(first.state, part)) == len(getattr(second.state, part))
        assert all(map(torch.equal, getattr(first.state, part), getattr(second.state, part)))
