"""Runs and sweeps beside other commands, refusals, dead parents and an open TensorBoard."""

import os
import signal
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from filelock import FileLock
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer

from tests.support.commands import command, curve, result, snapshot, start, wait_for
from torchcfr.experiment.tabular import TabularJob

SWEEP = "-m game=kuhn algo.gamma=1,2 iterations=20 hydra.sweep.dir=out"
JOBS = ["out/kuhn_pdcfr+_gamma=1", "out/kuhn_pdcfr+_gamma=2"]
RIVER = "game=holdem game.board=Ts3h2h5c9s game.oop=AA,76s game.ip=KK,A4s"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refused(line, words, capsys):
    capsys.readouterr()
    before, folders = snapshot("."), set(Path().rglob("*"))
    assert command(line) == 1
    out, err = capsys.readouterr()
    assert words in err and err.count("\n") == 1 and not out
    assert snapshot(".") == before and set(Path().rglob("*")) == folders


def interrupt_at(monkeypatch, iterations):
    run = TabularJob.run

    def interrupted(job):
        for t in run(job):
            if t >= iterations:
                signal.raise_signal(signal.SIGTERM)
            yield t

    monkeypatch.setattr(TabularJob, "run", interrupted)


@pytest.mark.slow
def test_a_folder_is_held_while_the_game_is_built(monkeypatch, capsys):
    make = TabularJob.make_game

    def slowly(job):
        monkeypatch.setattr(TabularJob, "make_game", make)
        with start("game=nfg2 iterations=5 outputs=[] hydra.run.dir=out") as other:
            assert "in use" in other.communicate()[1] and other.returncode == 1
        return make(job)

    monkeypatch.setattr(TabularJob, "make_game", slowly)
    assert command("game=kuhn iterations=9 outputs=[] hydra.run.dir=out") == 0
    assert result("out")["game"] == "kuhn"


def test_a_refused_run_changes_no_file(capsys):
    assert command("game=kuhn iterations=20 outputs=[tensorboard] hydra.run.dir=out") == 0
    with FileLock("out/.lock"):
        refused("resume=out iterations=30", "in use", capsys)
        refused("-m algo=cfr,cfr+ hydra.sweep.dir=out", "in use", capsys)
    Path("out/.lock").unlink(missing_ok=True)
    refused("resume=out dtype=float32", "dtype was float64, not float32", capsys)
    refused("resume=out engine=fused compile=true", "engine=torch", capsys)


@pytest.mark.slow
def test_a_refused_sweep_changes_no_file(capsys):
    assert command(f"{SWEEP} outputs=[report]") == 0
    assert command(f"resume={JOBS[1]} iterations=40") == 0
    for line, words in [
        ("resume=out iterations=10", "iterations=10 is the total"),
        ("resume=out iterations=30", "has done 40 iterations"),
        ("resume=out iterations=50 bounds=true", "alternating"),
        ("resume=out iterations=50 dtype=float32", "not dtype=float32"),
        (f"{SWEEP} iterations=10", "iterations=10 is the total"),
        (f"{SWEEP} iterations=50 algo.alpha=1", "algo.alpha was 2.3, not 1"),
    ]:
        refused(line, words, capsys)
    for held in ("out", JOBS[0]):
        with FileLock(f"{held}/.lock"):
            refused("resume=out iterations=50", "in use", capsys)


def test_a_job_that_cannot_continue_is_left_as_it_was(capsys):
    assert command(f"{SWEEP} outputs=[]") == 0
    Path(JOBS[0], "solution.npz").write_bytes(b"")
    before = snapshot(JOBS[0])
    assert command("resume=out iterations=30") == 1
    assert "solution.npz is damaged" in capsys.readouterr().err
    assert snapshot(JOBS[0]) == before and result(JOBS[1])["iterations"] == 30
    assert Path(JOBS[1], ".hydra/overrides.yaml").is_file()


@pytest.mark.parametrize(
    ("first", "again"),
    [
        ("game=kuhn hydra.run.dir=out", "hydra.run.dir=./out dtype=float64"),
        ("game=kuhn dtype=float64 hydra.run.dir=out", "dtype=null"),
        (f"{RIVER} hydra.run.dir=out", "game.pot=200 game.symmetry=true"),
        (SWEEP, "hydra.sweep.dir=out/ dtype=float64 algo=pdcfr+ algo.alpha=2.3"),
    ],
)
@pytest.mark.slow
def test_a_resume_may_spell_out_what_the_run_has(first, again):
    assert command(f"{first} iterations=20 outputs=[]") == 0
    assert command(f"resume=out {again} iterations=30") == 0
    assert {result(path.parent)["iterations"] for path in Path().rglob("result.json")} == {30}


def test_a_default_that_is_spelled_differently_is_refused(capsys):
    assert command(f"{RIVER} iterations=5 outputs=[] hydra.run.dir=out") == 0
    before = snapshot("out")
    assert command("resume=out game.pot=300") == 1
    assert "pot" in capsys.readouterr().err and snapshot("out") == before


@pytest.mark.parametrize("folder", ["out", JOBS[0]])
def test_an_interrupted_resume_leaves_no_old_output(folder, monkeypatch):
    def outputs():
        return {str(p) for p in Path().rglob("*") if p.suffix in (".csv", ".html", ".png")}

    assert command(f"{SWEEP} outputs=[strategy,report]") == 0
    before = outputs()
    with monkeypatch.context() as patch:
        interrupt_at(patch, 25)
        assert command(f"resume={folder} iterations=40") == 143
    assert outputs() == {f"{JOBS[1]}/strategy.csv", f"{JOBS[1]}/report.html"}
    assert command(f"resume={folder}") == 0
    assert outputs() == before and result(JOBS[0])["iterations"] == 40


def test_an_open_tensorboard_follows_a_resume(monkeypatch):
    def shown():
        events = board.Reload().Tensors("run", "exploitability")
        return [event.step for event in events]

    assert command("game=kuhn iterations=20 outputs=[tensorboard] hydra.run.dir=out") == 0
    board = EventMultiplexer({"run": "out"}, tensor_size_guidance={"scalars": 0})
    assert shown() == list(range(1, 21))
    with monkeypatch.context() as patch:  # as if killed: logged past the checkpoint
        patch.setattr(TabularJob, "save", lambda *_: signal.default_int_handler(2, None))
        assert command("resume=out iterations=50") == 130
    assert shown() == list(range(1, 51))
    assert command("resume=out iterations=30") == 0
    assert shown() == [step for step, _ in curve("out")] == list(range(1, 31))


@pytest.mark.slow
def test_workers_save_and_end_when_their_sweep_is_killed():
    pytest.importorskip("joblib")

    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    line = "-m launcher=joblib hydra.launcher.n_jobs=3 game=kuhn algo.gamma=1,2 iterations=1e12"
    with start(f"{line} outputs=[tensorboard] hydra.sweep.dir=out") as process:
        try:
            wait_for(lambda: len(list(Path().glob("out/*/events.*"))) == 2)
            workers = psutil.Process(process.pid).children(recursive=True)
            process.kill()
            wait_for(lambda: not any(map(alive, workers)))
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert len(workers) >= 3
    assert [result(job)["status"] for job in JOBS] == ["interrupted"] * 2


@pytest.mark.slow
def test_an_optuna_search_repeats_trials_and_resumes(monkeypatch):
    pytest.importorskip("optuna")

    def trials():
        return {p.parent.name: result(p.parent)["status"] for p in Path().glob("out/*/result.json")}

    line = "-m hydra/sweeper=optuna hydra.sweeper.n_trials=4 game=kuhn algo=dcfr,pdcfr+"
    run, runs = TabularJob.run, iter(range(9))

    def third_is_interrupted(job):
        if next(runs) == 2:
            signal.raise_signal(signal.SIGTERM)
        return run(job)

    with monkeypatch.context() as patch:
        patch.setattr(TabularJob, "run", third_is_interrupted)
        assert command(f"{line} iterations=20 outputs=[] hydra.sweep.dir=out") == 143
    before = trials()
    assert [before[name] for name in sorted(before)] == ["finished", "finished", "interrupted"]
    assert command("resume=out") == 0
    assert set(before) < set(trials()) and list(trials().values()) == ["finished"] * 4
    assert command("resume=out hydra.sweeper.n_trials=5") == 0 and len(trials()) == 5
    assert Path("out/optimization_results.yaml").is_file()
