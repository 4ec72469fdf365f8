"""Sweeps under each launcher."""

import io
import math
import os
import signal
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import Mock

import pytest
from omegaconf import OmegaConf

import torchcfr
from tests.support.commands import assert_same_state, command, result, snapshot, start, wait_for
from torchcfr.experiment import sweep
from torchcfr.experiment.sweep_job import SweepTask
from torchcfr.experiment.tabular import TabularJob
from torchcfr.minimizers import PDCFRPlus


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def jobs(folder="out"):
    return sorted(path.name for path in Path(folder).glob("[!.]*") if path.is_dir())


def test_a_failed_job_loses_no_other(monkeypatch, capsys):
    returned, call = [], SweepTask.__call__
    monkeypatch.setattr(SweepTask, "__call__", lambda *args: returned.append(call(*args)))
    assert (
        command("-m game=kuhn algo.gamma=1,-1,3 iterations=50 hydra.sweeper.max_batch_size=1") == 1
    )
    (folder,) = Path("runs").iterdir()
    assert jobs(folder) == [f"kuhn_pdcfr+_gamma={gamma}" for gamma in (-1, 1, 3)]
    first, last = (torchcfr.solve("kuhn", PDCFRPlus(gamma=g), 50).exploitability for g in (1, 3))
    assert returned == [first, math.inf, last]
    assert result(folder / "kuhn_pdcfr+_gamma=3")["exploitability"] == last
    assert "gamma=-1  failed: gamma of pdcfr+ must be" in capsys.readouterr().out
    assert (folder / "convergence.png").is_file()
    assert "kuhn_pdcfr+_gamma=3" in (folder / "report.html").read_text(encoding="utf-8")


def test_fixed_keys_need_not_exist_in_the_default_algorithm():
    line = "-m game=nfg2 algo=wcfr+,pwcfr+ algo.tau=3 engine=torch iterations=5 outputs=[]"
    assert command(f"{line} hydra.sweep.dir=out") == 0
    assert jobs() == ["nfg2_pwcfr+", "nfg2_wcfr+"]
    algos = [result(Path("out", job))["config"]["algo"] for job in jobs()]
    assert [(algo["name"], algo["tau"]) for algo in algos] == [("pwcfr+", 3), ("wcfr+", 3)]


def test_a_dead_worker_leaves_a_summary(monkeypatch, capsys):
    call = SweepTask.__call__

    def die(task, config):
        if config.algo.gamma == 2:
            raise RuntimeError("A worker process was unexpectedly terminated.")
        return call(task, config)

    monkeypatch.setattr(SweepTask, "__call__", die)
    assert command("-m game=kuhn algo.gamma=1,2 iterations=5 outputs=[] hydra.sweep.dir=out") == 1
    out, err = capsys.readouterr()
    assert "gamma=1  exploitability" in out and "resume=out" in out and "lost a job" in err


def test_strings_split_outside_their_brackets():
    specs = ["kuhn_poker", "liars_dice(numdice=1,dice_sides=2)"]
    line = f"-m game=openspiel game.spec={','.join(specs)} iterations=5 outputs=[]"
    assert command(f"{line} hydra.sweep.dir=out") == 0
    assert [result(Path("out", job))["game"] for job in jobs()] == specs


def test_paths_give_flat_and_distinct_names():
    for folder, payoff in (("a/b", 1), ("a-b", 2)):
        Path(folder).mkdir(parents=True)
        Path(folder, "g.csv").write_text(f"{payoff},{payoff}\n0,0\n")
    line = "-m game=file game.path=a/b/g.csv,a-b/g.csv iterations=500 outputs=[]"
    assert command(f"{line} hydra.sweep.dir=out") == 0
    assert sorted(round(result(Path("out", job))["value"]) for job in jobs()) == [1, 2]


def test_a_sweep_resumes():
    assert command("-m game=kuhn,nfg3 iterations=20 outputs=[] hydra.sweep.dir=out") == 0
    before = snapshot("out")
    assert command("resume=out algo=pdcfr+,nope") == 1
    assert snapshot("out") == before
    assert command("resume=out iterations=70") == 0
    assert jobs() == ["kuhn_pdcfr+", "nfg3_pdcfr+"]
    expected = torchcfr.solve("nfg3", iterations=70).exploitability
    assert result("out/nfg3_pdcfr+")["exploitability"] == expected


@pytest.mark.slow
def test_a_sweep_is_not_resumed_as_another(capsys):
    line = "-m game=kuhn algo.gamma=1,2 iterations=20 outputs=[] hydra.sweep.dir=out"
    assert command(line) == 0
    before = snapshot("out")
    for change in ("algo.alpha=1", "game=leduc", "algo.gamma=2", "iterations=30,40"):
        assert command(f"resume=out {change}") == 1
        assert f"not {change}." in capsys.readouterr().err
    assert command("game=kuhn hydra.run.dir=out") == 1
    assert snapshot("out") == before
    assert command("resume=out game=kuhn algo.gamma=1,2,3 iterations=30") == 0
    assert [result(Path("out", job))["iterations"] for job in jobs()] == [30] * 3
    assert command("resume=out game=kuhn,nfg2") == 0 and len(jobs()) == 6


@pytest.mark.parametrize(
    ("launcher", "threads", "expected"),
    [
        ({"_target_": "x.BasicLauncher"}, None, (None, [])),
        ({"_target_": "x.JoblibLauncher", "n_jobs": -1}, None, (1, ["hydra.launcher.n_jobs=8"])),
        ({"_target_": "x.JoblibLauncher", "n_jobs": -1}, 3, (3, ["hydra.launcher.n_jobs=2"])),
        ({"_target_": "x.JoblibLauncher", "n_jobs": 3}, None, (2, [])),
        ({"_target_": "x.LocalLauncher"}, 2, (2, ["hydra.sweeper.max_batch_size=4"])),
        ({"_target_": "x.SlurmLauncher", "cpus_per_task": 5}, None, (5, [])),
    ],
)
def test_jobs_share_the_cores(launcher, threads, expected, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    hydra = {"launcher": launcher, "sweeper": {"max_batch_size": None}}
    assert sweep.share_cores(OmegaConf.create({"hydra": hydra, "threads": threads})) == expected


@pytest.mark.parametrize(
    ("line", "gpus"),
    [
        ("", None),
        ("device=cuda", 1),
        ("device=cuda:1", 2),
        ("device=cuda hydra.launcher.gres=gpu:a100:1", None),
    ],
)
def test_the_slurm_config_composes(line, gpus):
    # Not under capsys: importing submitit closes logging's handlers, and absl's closes its stream.
    pytest.importorskip("submitit")
    with redirect_stdout(io.StringIO()) as out:
        assert command(f"launcher=slurm {line} --cfg hydra -p hydra.launcher --resolve") == 0
    launcher = OmegaConf.create(out.getvalue())
    assert launcher._target_.endswith("SlurmLauncher") and launcher.max_num_timeout == 10
    assert launcher.gpus_per_node == gpus


@pytest.mark.parametrize("name", ["SIGUSR2", "SIGTERM"])
def test_a_job_saves_before_submitit_requeues_it(name, monkeypatch):
    environment = pytest.importorskip("submitit.core.job_environment")
    saved, run = [], TabularJob.run

    def requeue(*_):
        saved.append(torchcfr.Solution.load("out/kuhn_pdcfr+/solution.npz").iterations)
        raise SystemExit

    def signalled(job):
        for t in run(job):
            if t == 7:
                signal.raise_signal(number)
            yield t

    # The time limit's signal requeues. After SIGTERM, submitit only logs and waits for the kill.
    cluster = Mock(global_rank=0, _requeue=requeue)
    submission = Mock(function=None, _timeout_min=1e6, _timeout_countdown=3)
    handler, number = environment.SignalHandler(cluster, None, submission), signal.Signals[name]
    handler._logger = Mock(**{"warning.side_effect": requeue} if name == "SIGTERM" else {})
    method = handler.bypass if name == "SIGTERM" else handler.checkpoint_and_try_requeue
    before = signal.signal(number, method)
    line = "-m game=kuhn iterations=20 engine=torch outputs=[] hydra.sweep.dir=out"
    try:
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(TabularJob, "run", signalled)
            command(line)
    finally:
        signal.signal(number, before)
    assert saved == [7] and command(line) == 0
    expected = torchcfr.solve("kuhn", iterations=20, engine="torch")
    assert_same_state(torchcfr.Solution.load("out/kuhn_pdcfr+/solution.npz"), expected)


@pytest.mark.slow
def test_submitit_jobs_share_cold_caches(tmp_path, monkeypatch):
    pytest.importorskip("submitit")
    monkeypatch.setenv("TORCHCFR_CACHE", str(tmp_path / "cache"))
    line = "-m launcher=submitit_local hydra.sweeper.max_batch_size=3 algo.gamma=-1,2,3"
    assert command(f"{line} iterations=50 outputs=[] hydra.sweep.dir=out") == 1
    for gamma in (2, 3):
        expected = torchcfr.solve("leduc", PDCFRPlus(gamma=gamma), 50).exploitability
        assert result(f"out/leduc_pdcfr+_gamma={gamma}")["exploitability"] == expected
    assert "gamma" in Path("out/leduc_pdcfr+_gamma=-1/error.txt").read_text()
    assert len(list(tmp_path.glob("cache/games/*"))) == 1


@pytest.mark.slow
def test_ctrl_c_saves_the_joblib_jobs():
    pytest.importorskip("joblib")
    line = "-m launcher=joblib hydra.launcher.n_jobs=2 algo.gamma=-1,2,3,4 iterations=1e12"
    with start(f"{line} outputs=[tensorboard] hydra.sweep.dir=out") as process:
        try:
            wait_for(lambda: len(list(Path().glob("out/*/events.*"))) == 2)
            os.killpg(process.pid, signal.SIGINT)
            out, err = process.communicate(timeout=60)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 130 and "resume=out" in out and "Traceback" not in err
    saved = [result(path.parent) for path in Path().glob("out/*/result.json")]
    assert [found["status"] for found in saved] == ["interrupted"] * 2
    total = max(found["iterations"] for found in saved) + 10
    assert command(f"resume=out iterations={total} hydra.launcher.n_jobs=1") == 1
    for gamma in (2, 3, 4):
        expected = torchcfr.solve("leduc", PDCFRPlus(gamma=gamma), total).exploitability
        assert result(f"out/leduc_pdcfr+_gamma={gamma}")["exploitability"] == expected
