"""The command replaces or deletes only what it wrote."""

import shutil
import sys
from pathlib import Path

import pytest
from filelock import FileLock

import torchcfr
from tests.support.commands import command, result, snapshot
from torchcfr.experiment import checksums
from torchcfr.experiment.folders import locked
from torchcfr.experiment.report.strategies import open_guide

RUN = "game=kuhn engine=torch points=2 outputs=[strategy] hydra.run.dir=out"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    return snapshot(".")


def is_strategy(path, iterations):
    torchcfr.solve("kuhn", iterations=iterations, engine="torch").export("expected.csv")
    return Path(path).read_bytes() == Path("expected.csv").read_bytes()


def test_a_users_files_stay(capsys):
    torchcfr.solve("kuhn", iterations=3, engine="torch").export("out/strategy.csv")
    names = "error.txt", "report.html", ".hydra/config.yaml", ".notes.original.tmp"
    mine = put(*(f"out/{name}" for name in names))
    assert command(f"{RUN} start=out/strategy.csv iterations=5 outputs=[strategy,report]") == 0
    assert "strategy.2.csv, report.2.html" in capsys.readouterr().out
    assert command("resume=out iterations=9") == 0
    assert mine.items() <= snapshot(".").items()
    assert not list(Path().glob("out/*.3.*"))


def test_an_edited_strategy_is_kept_and_an_untouched_one_replaced():
    assert command(f"{RUN} iterations=5") == command("resume=out iterations=6") == 0
    assert is_strategy("out/strategy.csv", 6)
    put("out/strategy.csv")
    assert command("resume=out iterations=7") == 0
    assert Path("out/strategy.csv").read_text() == "mine" and is_strategy("out/strategy.2.csv", 7)
    Path("out/strategy.csv").unlink()
    assert command("resume=out") == 0
    assert is_strategy("out/strategy.csv", 7) and not Path("out/strategy.2.csv").exists()


def test_edited_settings_and_a_users_solution_are_used_and_kept():
    assert command(f"{RUN} iterations=5") == 0
    config = Path("out/config.yaml")
    config.write_text(text := config.read_text().replace("iterations: 5", "iterations: 9  # more"))
    torchcfr.solve("kuhn", iterations=8, engine="torch").save("out/solution.npz")
    with pytest.raises(torchcfr.InputError, match="not as the run wrote it"):
        open_guide(Path("out"), {"result": result("out")})
    assert command("resume=out") == 0 and is_strategy("out/strategy.csv", 9)
    assert Path("out/config.old.yaml").read_text() == text
    assert torchcfr.Solution.load("out/solution.old.npz").iterations == 8


def test_a_result_is_not_replaced_from_a_missing_or_older_solution(capsys):
    assert command(f"{RUN} iterations=5") == 0
    shutil.copy("out/solution.npz", "early.npz")
    assert command("resume=out iterations=20") == 0
    for words, fault in (
        ("solution.npz is missing", lambda: shutil.move("out/solution.npz", "late.npz")),
        ("has only 5 iterations", lambda: shutil.copy("early.npz", "out/solution.npz")),
    ):
        fault()
        before = snapshot("out")
        assert command("resume=out iterations=7") == 1
        assert words in capsys.readouterr().err and snapshot("out") == before
    shutil.move("out/result.json", "late.json")
    assert command("resume=out iterations=7") == 0 and is_strategy("out/strategy.csv", 7)


def test_a_kill_after_the_record_leaves_the_old_file_ours(monkeypatch):
    def die(draft, target):
        if target.name == "solution.npz":
            raise KeyboardInterrupt
        draft.replace(target)

    assert command(f"{RUN} iterations=5") == 0
    with monkeypatch.context() as patch:
        patch.setattr(checksums, "replace_file", die)
        assert command("resume=out iterations=6") == 130
    put("out/.torchcfr.0123abcd.tmp/result.json")
    assert command("resume=out iterations=7") == 0
    assert not [*Path().glob("out/*.old*"), *Path().glob("out/.*.tmp")]


def test_a_sweep_keeps_a_users_files(capsys):
    jobs = "out/kuhn_pdcfr+_gamma=1", "out/kuhn_pdcfr+_gamma=-1"
    mine = put("out/report.html", "out/notes/error.txt", "out/.stop")
    line = "-m game=kuhn algo.gamma=1,-1 engine=torch iterations=2 outputs=[report]"
    assert command(f"{line} hydra.sweep.dir=out") == 1
    for job in jobs:
        Path(job, "error.txt").write_text("mine")
        mine[Path(job, "error.txt")] = b"mine"
    capsys.readouterr()
    assert command("resume=out iterations=3") == 1
    assert mine.items() <= snapshot(".").items() and not list(Path().rglob("*.old*"))
    out = capsys.readouterr().out
    assert out.count("failed") == 1 and "failed: gamma" in out and "report.2.html" in out


def test_links_in_a_folder_are_not_written_through():
    assert command(f"{RUN} iterations=2") == 0
    put("precious")
    for name in ("events.out.tfevents.1.torchcfr", "strategy.csv"):
        Path("out", name).unlink(missing_ok=True)
        Path("out", name).symlink_to("../precious")
    assert command("resume=out iterations=3 outputs=[tensorboard,strategy]") == 0
    assert Path("precious").read_text() == "mine"


def test_a_refusal_leaves_no_folder_where_a_held_file_cannot_be_unlinked(monkeypatch):
    locks, unlink = [], Path.unlink

    def unlink_if_free(path, **options):
        if locks[0].is_locked:
            raise PermissionError
        unlink(path, **options)

    def make_lock(path):
        locks.append(FileLock(path))
        return locks[0]

    monkeypatch.setattr("torchcfr.experiment.folders.FileLock", make_lock)
    with monkeypatch.context() as patch, pytest.raises(KeyError), locked(Path("a/b")):
        patch.setattr(Path, "unlink", unlink_if_free)
        patch.setattr(sys, "platform", "win32")
        raise KeyError
    assert not list(Path().iterdir())


def test_a_long_name_is_saved_and_a_private_file_stays_private():
    solution = torchcfr.solve("nfg2", iterations=1, engine="torch")
    for path in (Path("a" * 251 + ".npz"), Path("🂡" * 62 + ".npz")):
        path.touch(0o600)
        solution.save(path)
        assert torchcfr.Solution.load(path).iterations == 1 and not path.stat().st_mode & 0o077


def test_values_removes_its_drafts_and_keeps_other_files():
    line = "--random 1 --iterations 1 --workers 1 --bets a --oop AA,KK --ip QQ,JJ"
    mine = put("other/values.json", "data/.shard-notes.tmp")
    put("data/.shard-000000.npy.0123abcd.tmp")
    assert command(f"values other {line}") == 1 and command(f"values data {line}") == 0
    assert mine.items() <= snapshot(".").items()
    assert [path.name for path in Path().glob("data/.*.tmp")] == [".shard-notes.tmp"]
