"""`torchcfr boards`."""

import csv
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

import torchcfr
from tests.support import ROOT
from tests.support.commands import command, result, snapshot
from torchcfr.experiment.signals import STOP
from torchcfr.experiment.tabular import TabularJob

SPOT = "game.oop=AA,QJs game.ip=KK,99 game.bets=a engine=torch points=2 node=check"
TWO = f"boards out --boards Qh7h4s9c2d,Ah7h4h4c2d:3 {SPOT}"
QUICK = "--workers 1 outputs=[]"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(path="out/boards.csv"):
    with open(path, newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def test_the_table_has_each_solve_and_their_means():
    assert command(f"{TWO} iterations=20 --workers 2") == 0
    rows, weights = table(), {}
    # With their weights, 6 + 3 hands meet 6 + 3 on the first board, and 3 + 4 meet 12 on the other.
    for board, deals in {"Qh7h4s9c2d": 9 * 9, "Ah7h4h4c2d": 3 * 7 * 12}.items():
        game = torchcfr.holdem(board, 200, 800, "AA,QJs", "KK,99", bets="a")
        node = torchcfr.solve(game, "pdcfr+", 20, engine="torch").node("check")
        assert float(rows[board]["ip check"]) == pytest.approx(node.strategy()["check"])
        assert float(rows[board]["oop ev"]) == pytest.approx(node.holdings(0).average()["ev"])
        assert Path("out", rows[board]["report"]).is_file()
        weights[board] = deals * node.probability
    mean = sum(weight * float(rows[board]["ip ev"]) for board, weight in weights.items())
    assert float(rows["all"]["ip ev"]) == pytest.approx(mean / sum(weights.values()))
    assert float(rows["paired"]["ip ev"]) == pytest.approx(float(rows["Ah7h4h4c2d"]["ip ev"]))


def test_it_goes_on_where_it_stopped(monkeypatch):
    run = TabularJob.run

    def stopping(job):
        for t in run(job):
            if job.settings["game"]["board"].startswith("A"):
                Path("out", STOP).touch()
            yield t

    with monkeypatch.context() as patch:
        patch.setattr(TabularJob, "run", stopping)
        command(f"{TWO} iterations=20 {QUICK}")
    assert (table()["all"]["boards"], result("out/Ah7h4h4c2d")["status"]) == ("1", "interrupted")
    done = snapshot("out/Qh7h4s9c2d")
    assert command(f"{TWO} iterations=20 {QUICK}") == 0
    assert snapshot("out/Qh7h4s9c2d") == done
    assert command(f"{TWO} iterations=20 {QUICK}".replace("out ", "whole ", 1)) == 0
    assert table() == table("whole/boards.csv")
    assert command(f"{TWO} iterations=30 {QUICK} node=allin") == 0
    assert "ip fold" in table()["all"]
    assert result("out/Qh7h4s9c2d")["iterations"] == 30


def test_nothing_of_the_users_or_of_another_spot_is_replaced(capsys):
    Path("spot.yaml").write_text("pot: 10\nstack: 10")
    line = f"{TWO} iterations=2 {QUICK} game.path=spot.yaml"
    assert command(line) == 0
    before = snapshot("out")
    assert command(f"{line} algo=cfr") == 1
    Path("spot.yaml").write_text("pot: 20\nstack: 10")
    assert command(line) == 1
    assert "pot was 10, not 20" in capsys.readouterr().err
    assert snapshot("out") == before
    Path("spot.yaml").write_text("pot: 10\nstack: 10")
    Path("out/boards.csv").write_text("mine")
    assert command(line) == 0
    assert Path("out/boards.csv").read_text() == "mine"
    assert table("out/boards.2.csv")["all"]["boards"] == "2"


def test_a_failed_board_is_named_and_left_out(capsys):
    Path("list.csv").write_text("board,weight\nQh 7h 4s 9c 2d,1\nAhAsAd4c2d,2\n")
    assert command(f"boards out --file list.csv {SPOT} game.oop=AA iterations=2 {QUICK}") == 1
    assert "AsAhAd4c2d failed" in capsys.readouterr().err
    assert table()["all"]["boards"] == "1"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--flops 2000", "1,755"),
        ("--flops 1 game.oop=AhKh game.bets=none", "tells suits apart"),
        ("--boards Qh7h4s9c node=check/check/9c", "deals 9c"),
        ("--flops 1 node=check/check/10c", "deals Tc"),
        ("--boards Qh7h4s9c2d node=fold", "Unknown action"),
        ("--boards Qh7h4s9c2d game=kuhn", "game=holdem"),
    ],
)
def test_refusals_write_nothing(arguments, cause, capsys):
    assert command(f"boards out {arguments}") == 1
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("lock", "cause"),
    [
        ("KK/check", "No space"),  # it passes, to the next check
        ("KK/check/check/*/check", "No space"),
        ("KhKs/check", "The lock 'KhKs/check' tells suits apart"),
        ("KK/check/check/2♣/check", "The card in the lock"),
    ],
)
def test_a_subset_of_flops_takes_only_locks_that_treat_suits_alike(
    lock, cause, capsys, monkeypatch
):
    def full(folder):
        raise OSError("No space")

    monkeypatch.setattr(shutil, "disk_usage", full)
    Path("locks.yaml").write_text(f"{lock}: {{check: 1}}", encoding="utf-8")
    assert command(f"boards out --flops 2 {SPOT} locks=locks.yaml") == 1
    assert cause in capsys.readouterr().err


def test_boards_that_the_disk_cannot_hold_are_refused_at_once(capsys, monkeypatch):
    def leave(free):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))

    options = "game.oop=22+,A2s+ game.ip=22+ game.bets=a engine=torch points=2 iterations=1"
    line = f"--boards Qh7h4s9c,Qh7h4h9h {options} {QUICK}"
    assert command(f"boards measured {line}") == 0
    size = sum(path.stat().st_size for path in Path("measured").glob("*/solution.npz"))
    leave(int(0.7 * size))
    assert command(f"boards out {line}") == 1
    assert "2 boards need about" in capsys.readouterr().err
    assert not Path("out").exists()
    assert command(f"boards measured {line}") == 0  # what is solved needs no room
    leave(int(1.1 * size))
    assert command(f"boards out {line}") == 0


def test_a_folder_of_version_1_continues():
    shutil.copytree(ROOT / "tests/compat/boards_1", "out")
    before = table()["all"]
    line = f"boards out --boards Qh7h4s9c2d {SPOT} {QUICK}"
    assert command(f"{line} iterations=5") == 0
    for key in ("reach", "oop equity", "ip ev", "ip check"):
        assert float(table()["all"][key]) == pytest.approx(float(before[key]))
    assert command(f"{line} iterations=10") == 0
    assert result("out/Qh7h4s9c2d")["iterations"] == 10
