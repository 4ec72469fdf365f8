"""The run folders in folders/ were written by release beb055f. Never write them again."""

import shutil
from pathlib import Path

import pytest

from tests.support.commands import command, curve, result
from torchcfr import InputError, holdem, solve
from torchcfr.experiment.report import write_report

# Folder -> the command that made it, which ran for 30 iterations.
TABULAR = {
    "tabular": "game=kuhn algo=pdcfr+ algo.gamma=4",
    "openspiel": "game=openspiel game.spec='liars_dice(dice_sides=2)' algo=auto",
    "file": "game=file game.path=table.csv algo=apcfr+",
    "holdem": "game=holdem game.board=Ts3h2h5c9s game.oop=AA,76s game.ip=KK,A4s algo=dcfr",
}


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "folders", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", TABULAR)
@pytest.mark.parametrize("way", ["resume", "repeat"])
@pytest.mark.slow
def test_a_released_run_continues_as_an_unbroken_one(name, way):
    before = curve(name)
    moved = "game.path=table.csv" * (name == "file")
    line = f"resume={name} {moved}" if way == "resume" else f"{TABULAR[name]} hydra.run.dir={name}"
    assert command(f"{line} iterations=40 outputs=[]") == 0
    assert command(f"{TABULAR[name]} iterations=40 outputs=[] hydra.run.dir=whole") == 0
    assert result(name)["iterations"] == 40
    assert curve(name)[: len(before)] == before
    assert result(name)["gains"] == pytest.approx(result("whole")["gains"], rel=1e-6, abs=1e-12)


def test_a_released_tree_keeps_its_size_at_the_threshold_of_merge():
    for total in (35, 40):
        assert command(f"resume=tied iterations={total}") == 0
    spot = "board=Ts3h2h5c9s pot=100 stack=200 oop=AA,76s ip=KK,A4s bets=50%,65% merge=0.0999"
    line = " ".join(f"game.{key}" for key in spot.split())
    options = "algo=dcfr engine=torch iterations=40 points=3 outputs=[] hydra.run.dir=whole"
    assert command(f"game=holdem {line} {options}") == 0
    assert result("tied")["gains"] == pytest.approx(result("whole")["gains"], rel=1e-9)


def test_a_program_continues_such_a_tree_too():
    game = holdem("Ts3h2h5c9s", 100, 200, "AA,76s", "KK,A4s", "50%,65%", merge=0.1)
    solution = solve(game, "dcfr", 31, start="tied/solution.npz", engine="torch")
    assert sum(game.payoff.shape) < sum(solution.game.payoff.shape) == 262
    with pytest.raises(InputError, match="pot was 100, not 200"):
        other = holdem("Ts3h2h5c9s", 200, 200, "AA,76s", "KK,A4s", "50%,65%", merge=0.1)
        solve(other, "dcfr", 31, start="tied/solution.npz")


def test_a_released_folder_loses_no_file_that_may_be_edited():
    Path("tabular/strategy.csv").write_text("edited")
    assert command("resume=tabular iterations=31 outputs=[strategy]") == 0
    assert command("resume=tabular iterations=32") == 0
    assert [path.read_text() for path in Path("tabular").glob("*.old*")] == ["edited"]
    assert Path("tabular/strategy.csv").read_text().startswith("player")


def test_a_released_run_keeps_its_game_if_that_is_now_read_otherwise(capsys):
    config, whole = Path("file/config.yaml"), f"{TABULAR['file']} hydra.run.dir=whole"
    config.write_text(config.read_text().replace("/tmp/project/", f"{Path.cwd()}/"))
    assert command(f"{whole} iterations=32 outputs=[]") == 0
    for total, table in ((31, "1,0\n0,9\n"), (32, "not a table")):
        Path("table.csv").write_text(table)
        assert command(f"resume=file iterations={total}") == 0
        assert "the game that it stored" in capsys.readouterr().err
    assert result("file")["gains"] == pytest.approx(result("whole")["gains"], rel=1e-6)
    assert command("resume=holdem game.pot=300") == 1


def test_a_released_deep_run_continues():
    before = curve("deep")
    assert command("resume=deep iterations=5") == 0
    assert (result("deep")["iterations"], result("deep")["episodes"]) == (5, 500)
    assert curve("deep")[:3] == before


def test_a_released_sweep_continues():
    jobs = [path.parent for path in Path("sweep").glob("*/result.json")]
    assert command("resume=sweep iterations=40") == 0
    assert [result(job)["iterations"] for job in jobs] == [40] * 4
    assert len(list(Path("sweep").glob("*/result.json"))) == 4


@pytest.mark.parametrize("name", [*TABULAR, "deep", "sweep"])
def test_a_released_folder_gets_a_report(name):
    algo = "hs_dcfr" if name == "sweep" else result(name)["algo"]
    assert algo in write_report(Path(name)).read_text("utf-8")
