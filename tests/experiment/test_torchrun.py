"""The command on one game in several processes."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
import torch

from tests.solver.test_distributed import assert_same, matrices
from tests.support import ROOT
from tests.support.commands import command, curve, result, wait_for
from tests.support.processes import in_processes, needs_fork, started
from torchcfr import Solution, solve
from torchcfr.experiment import checksums

pytestmark = needs_fork

SPOT = "game=holdem game.oop=AA game.ip=JJ+ game.stack=200 algo=dcfr dtype=float64 progress=false"
ENDLESS = "iterations=1000000000 target=null checkpoint_every=0.05 outputs=[]"


def assert_as_alone(folder):
    iterations = result(folder)["iterations"]
    alone = folder.with_name("alone")
    line = f"{SPOT} iterations={iterations} target=null outputs=[strategy] hydra.run.dir={alone}"
    assert command(line) == 0
    assert_same(*(Solution.load(own / "solution.npz") for own in (folder, alone)))
    return alone


def test_a_spread_run_writes_what_one_process_does(tmp_path, capfd):
    run, outputs = tmp_path / "run", "outputs=[strategy,report]"
    assert command(f"{SPOT} iterations=2 target=null outputs=[] hydra.run.dir={run}") == 0
    capfd.readouterr()
    assert in_processes(3, lambda _: command(f"resume={run} iterations=6 {outputs}")) == [0] * 3
    assert capfd.readouterr().out.count("bytes an iteration") == 1
    alone = assert_as_alone(run)
    figures = result(run)
    assert figures["processes"] == 3 and figures["bytes_per_iteration"] > 0
    assert figures["infosets"] == result(alone)["infosets"]
    assert curve(run) == curve(alone)
    assert (run / "node.csv").read_text() == (alone / "node.csv").read_text()
    assert "Left out: this run's strategy" not in (run / "report.html").read_text("utf-8")
    assert command(f"resume={run} iterations=7 outputs=[]") == 0


@pytest.mark.parametrize(
    ("line", "words"), [("game=kuhn", "cannot be spread"), (f"{SPOT} game.pot=20RANK", "differ")]
)
def test_a_refused_run_leaves_nothing(tmp_path, capfd, line, words):
    def job(rank):
        return command(f"{line.replace('RANK', str(rank))} hydra.run.dir={tmp_path}/run")

    assert in_processes(2, job) == [1, 1]
    assert capfd.readouterr().err.count(words) == 2
    assert not [*tmp_path.iterdir()]


def test_a_folder_that_is_not_shared_is_refused_before_any_work(tmp_path, capfd, monkeypatch):
    def job(rank):
        # One path, and in each process another folder.
        (own := tmp_path / str(rank) / "run").mkdir(parents=True)
        monkeypatch.chdir(own.parent)
        return command(f"{SPOT} iterations=2 hydra.run.dir=/proc/self/cwd/run")

    assert in_processes(2, job) == [1, 1]
    assert capfd.readouterr().err.count("Process 1 does not see the folder") == 2
    assert not [*tmp_path.glob("*/run/*")]


def six():
    return matrices(2, 3)


def test_a_batch_is_split_by_its_members(tmp_path, capfd):
    (tmp_path / "game").mkdir()
    (tmp_path / "game" / "six.yaml").write_text(f"_target_: {__name__}.six")
    line = f"--config-dir={tmp_path} game=six algo=dcfr engine=torch target=0.002 progress=false"
    line += f" points=3 outputs=[strategy,report] hydra.run.dir={tmp_path}/run iterations="
    assert command(f"{line}5") == 0
    assert in_processes(2, lambda _: command(f"{line}8")) == [0, 0]
    assert "In the share of process" in capfd.readouterr().err
    assert in_processes(3, lambda _: command(f"{line}1000")) == [0] * 3
    expected, figures = (
        solve(six(), "dcfr", 1000, 0.002, engine="torch"),
        result(tmp_path / "run"),
    )
    saved = Solution.load(tmp_path / "run" / "solution.npz")
    assert (saved.exploitability <= 0.002).all()
    torch.testing.assert_close(saved.value, expected.value, rtol=0, atol=0.004)
    worst = saved.exploitability.argmax()
    assert (figures["status"], figures["batch"]) == ("target_reached", [2, 3])
    assert figures["exploitability"] == saved.exploitability.max().item()
    assert figures["value"] == saved.value.flatten()[worst].item()


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, [0, 1]), (signal.SIGTERM, [1])])
def test_a_signal_to_any_process_saves(tmp_path, number, ranks):
    run = tmp_path / "run"
    with started(2, lambda _: command(f"{SPOT} {ENDLESS} hydra.run.dir={run}")) as (both, results):
        wait_for((run / "result.json").exists)
        for rank in ranks:
            os.kill(both[rank].pid, number)
        assert results() == [128 + number, 0]
    assert result(run)["status"] == "interrupted"
    assert_as_alone(run)


def test_a_huge_checkpoint_is_known_by_its_directory(tmp_path, monkeypatch):
    line = f"{SPOT} target=null outputs=[] hydra.run.dir={tmp_path} iterations="
    assert command(f"{line}1") == 0
    monkeypatch.setattr(checksums, "MOST_HASHED", 0)
    assert command(f"{line}2") == command(f"{line}3") == 0
    assert [file.name for file in tmp_path.glob("*.npz")] == ["solution.npz"]
    solution = Solution.load(path := tmp_path / "solution.npz")
    assert checksums.find_own(path) == path
    solution.state.average[0][1] += 1
    solution.save(path)
    assert checksums.find_own(path) is None


@pytest.mark.slow
def test_torchrun_goes_on_from_the_checkpoint_after_a_kill(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = ["--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *address]
    line = [*torchrun, "--max-restarts=1", ROOT / "train.py", *f"{SPOT} {ENDLESS}".split()]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}

    def saved():
        assert agent.poll() is None
        return sum(
            result(file.parent)["iterations"] for file in tmp_path.glob("runs/*/result.json")
        )

    with subprocess.Popen(line, cwd=tmp_path, env=env) as agent:
        try:
            wait_for(saved)
            workers = psutil.Process(agent.pid).children()
            workers[-1].kill()
            wait_for(lambda: not any(worker.is_running() for worker in workers))
            before = saved()
            wait_for(lambda: saved() > before)
        finally:
            agent.terminate()
            with suppress(subprocess.TimeoutExpired):
                agent.wait(60)
    (run,) = tmp_path.glob("runs/*")
    assert result(run)["status"] == "interrupted" and result(run)["iterations"] > before
    assert_as_alone(run)
