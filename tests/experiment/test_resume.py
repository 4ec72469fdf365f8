"""Runs that are stopped, killed or out of space, and continued."""

import errno
import os
import random
import signal
import time
from pathlib import Path

import pytest
from filelock import FileLock

import torchcfr
from tests.support.commands import (
    assert_same_state,
    command,
    curve,
    logged_steps,
    result,
    snapshot,
    start,
    wait_for,
)
from torchcfr import Solution
from torchcfr._util.processes import process_context
from torchcfr.experiment.command import launch


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run():
    assert command("game=kuhn algo.gamma=3 iterations=100 hydra.run.dir=out outputs=[]") == 0


@pytest.mark.slow
def test_kills_at_random_moments_change_nothing():
    # With a checkpoint after every slice, most of the run's time goes into writing.
    settings = "iterations=3000 points=400 checkpoint_every=0 outputs=[tensorboard] progress=false"
    assert command(f"{settings} checkpoint_every=60 hydra.run.dir=whole") == 0
    generator, folder, reached = random.Random(0), Path("killed").absolute(), set()
    arguments = [*settings.split(), f"hydra.run.dir={folder}"]
    for _ in range(6):
        events = set(folder.glob("events.*"))
        process = process_context().Process(target=launch, args=(arguments,))
        process.start()
        wait_for(lambda old=events: set(folder.glob("events.*")) - old)
        time.sleep(generator.uniform(0, 0.15))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        if (folder / "solution.npz").exists():
            reached.add(Solution.load(folder / "solution.npz").iterations)
        arguments = [f"resume={folder}"]
    assert command("resume=killed checkpoint_every=60") == 0
    assert len(reached - {3000}) >= 2
    assert_same_state(Solution.load("killed/solution.npz"), torchcfr.solve("leduc", "pdcfr+", 3000))
    assert curve("killed") == curve("whole")
    assert logged_steps("killed") == [step for step, _ in curve("whole")]
    assert not list(folder.glob(".*.tmp"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves(number):
    with start("iterations=1e12 hydra.run.dir=out outputs=[tensorboard]") as process:
        try:
            wait_for(lambda: any(path.stat().st_size > 15_000 for path in Path().glob("out/ev*")))
            process.send_signal(number)
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 128 + number and "resume=out" in out and "Traceback" not in err
    assert result("out")["status"] == "interrupted"
    total = result("out")["iterations"] + 100
    assert command(f"resume=out iterations={total}") == 0
    assert_same_state(Solution.load("out/solution.npz"), torchcfr.solve("leduc", "pdcfr+", total))


def test_a_signal_cuts_the_exports_short(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Solution, "export", lambda *_: signal.raise_signal(signal.SIGTERM))
        assert command("game=kuhn iterations=9 hydra.run.dir=out outputs=[strategy,report]") == 143
    assert result("out")["status"] == "finished" and not Path("out/report.html").exists()
    assert command("resume=out") == 0 and Path("out/report.html").exists()


def test_a_solution_without_its_settings_is_not_overwritten(run, capsys):
    config = Path("out/config.yaml")
    config.write_text(config.read_text().replace("import_path:", "import_path: 3\nother:"))
    assert command("resume=out") == 1 and "damaged" in capsys.readouterr().err
    config.unlink()
    before = snapshot("out")
    assert command("game=nfg2 hydra.run.dir=out") == 1
    assert "solution.npz but no config.yaml" in capsys.readouterr().err
    assert snapshot("out") == before


def test_resume_alone_is_enough_from_any_folder(monkeypatch):
    Path("game.csv").write_text("1,0,5\n0,2,0\n0,0,100\n")
    line = "game=file game.path=game.csv algo=dcfr algo.beta=0.5 iterations=500 engine=torch"
    assert command(f"{line} time_limit=0 outputs=[] hydra.run.dir=a=1,b") == 0
    monkeypatch.chdir("a=1,b")
    assert command("resume=../a=1,b iterations=30") == 0
    assert result(".")["iterations"] == 30
    assert command("resume=. iterations=60") == 0
    algo = torchcfr.minimizers.DCFR(beta=0.5)
    expected = torchcfr.solve("../game.csv", algo, 60, engine="torch")
    assert_same_state(Solution.load("solution.npz"), expected)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("resume=out game=leduc", "game was kuhn, not leduc."),
        ("resume=out algo=cfr+", "algo was pdcfr+, not cfr+."),
        ("resume=out algo.gamma=4", "algo.gamma was 3, not 4."),
        ("resume=out hydra.run.dir=other", "Drop hydra.run.dir"),
        ("-m algo=cfr,cfr+ hydra.sweep.dir=out", "holds a single run"),
        ("resume=out iterations=50", "has done 100 iterations"),
        ("game=nfg2 hydra.run.dir=out", "game was kuhn, not nfg2; algo.gamma was 3, not 5.0."),
    ],
)
def test_another_run_is_refused(run, line, words, capsys):
    before = snapshot("out")
    assert command(line) == 1
    assert words in capsys.readouterr().err and snapshot("out") == before


def test_a_class_may_move_to_another_module(run, capsys):
    assert command("resume=out algo._target_=torchcfr.minimizers.weighted.PDCFRPlus") == 0
    assert command("resume=out algo._target_=torchcfr.minimizers.DCFRPlus") == 1
    assert "was PDCFRPlus, not DCFRPlus" in capsys.readouterr().err


def test_an_edited_game_is_refused(capsys):
    Path("game.csv").write_text("1,0\n0,2\n")
    assert command("game=file game.path=game.csv iterations=5 hydra.run.dir=out outputs=[]") == 0
    Path("game.csv").write_text("1,0\n0,3\n")
    assert command("resume=out iterations=10") == 1
    assert "other payoffs" in capsys.readouterr().err


def test_a_run_whose_files_are_gone_keeps_its_game():
    Path("game.csv").write_text("1,0\n0,2\n")
    Path("locks.yaml").write_text("row: {0: 1}")
    line = "game=file game.path=game.csv locks=locks.yaml engine=torch points=2 outputs=[]"
    assert command(f"{line} iterations=5 hydra.run.dir=out") == 0
    assert command(f"{line} iterations=9 hydra.run.dir=whole") == 0
    for name in ("game.csv", "locks.yaml"):
        Path(name).unlink()
    assert command("resume=out game.path=typo.csv") == 1
    assert command("resume=out iterations=9") == 0
    assert_same_state(Solution.load("out/solution.npz"), Solution.load("whole/solution.npz"))


@pytest.mark.parametrize("name", ["config.yaml", "curve.json", "solution.npz"])
def test_a_damaged_file_is_named(run, name, capsys):
    path = Path("out", name)
    path.write_bytes(path.read_bytes()[:100])
    assert command("resume=out") == 1
    assert f"{name} is damaged" in capsys.readouterr().err


def test_a_newer_run_is_refused(run, capsys):
    path = Path("out/config.yaml")
    path.write_text(path.read_text().replace("version: 1", "version: 2"))
    assert command("resume=out") == 1
    assert "Upgrade" in capsys.readouterr().err


def test_a_folder_takes_one_command_at_a_time(run, capsys):
    with FileLock("out/.lock"):
        assert command("resume=out iterations=200") == 1
    assert "in use" in capsys.readouterr().err and result("out")["iterations"] == 100


@pytest.mark.parametrize("writes", range(4))
def test_a_full_disk_leaves_the_checkpoint(run, writes, monkeypatch, capsys):
    room = iter(range(writes))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert command("resume=out iterations=200") == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert "No space left" in last and "resume=out" in last
    assert command("resume=out iterations=300") == 0
    expected = torchcfr.solve("kuhn", torchcfr.minimizers.PDCFRPlus(gamma=3), 300)
    assert_same_state(Solution.load("out/solution.npz"), expected)
