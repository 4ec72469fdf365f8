"""One run of the command: its outputs, its settings and its refusals."""

import json
import math
import shutil
from pathlib import Path

import pyspiel
import pytest
import torch
from matplotlib.image import imread
from open_spiel.python.algorithms.exploitability import exploitability
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchcfr
from tests.support import ROOT
from tests.support.commands import assert_same_state, command, curve, result
from torchcfr._util.display import progress_bar
from torchcfr._util.files import cache_folder
from torchcfr.experiment.catalogue import locate
from torchcfr.experiment.folders import make_folder
from torchcfr.experiment.tabular import TabularJob
from torchcfr.games.presets import PRESETS
from torchcfr.minimizers import ALGORITHMS, PCFRPlus, PDCFRPlus, PWCFRPlus
from torchcfr.theory import regret_bounds

QUIET = "hydra.run.dir=out outputs=[]"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_leduc_run(capsys):
    assert command("game=leduc algo=pdcfr+") == 0
    (folder,) = Path("runs").iterdir()
    found, printed = result(folder), capsys.readouterr()
    assert [found[key] for key in ("game", "algo", "engine")] == ["leduc", "pdcfr+", "fused"]
    assert found["iterations"] == 20_000 and found["seconds"] > 0
    assert found["exploitability"] < 1e-6
    assert found["value"] == pytest.approx(-0.0856064, abs=1e-6)
    assert f"tensorboard --logdir {folder}" in printed.out and "100%" in printed.err

    policy = torchcfr.load_policy(torchcfr.load_game("leduc"), folder / "strategy.csv")
    theirs = exploitability(pyspiel.load_game("leduc_poker"), policy.to_openspiel())
    assert found["exploitability"] == pytest.approx(theirs, abs=1e-10)
    assert "leduc" in (folder / "report.html").read_text(encoding="utf-8")
    red, _, blue, _ = imread(folder / "convergence.png").transpose(2, 0, 1)
    assert (blue - red > 0.3).any(0).sum() > 500  # the curve crosses the picture

    events = EventAccumulator(str(folder)).Reload()
    steps, values = zip(*curve(folder), strict=True)
    assert len(steps) >= 50 and (steps[0], steps[-1]) == (1, 20_000)
    expected = {
        "iterations": steps,
        "exploitability": values,
        "log10_exploitability": [math.log10(value) for value in values],
        "value": [value for _, value in curve(folder, "value")],
        "iterations_per_second": [value for _, value in curve(folder, "iterations_per_second")],
    }
    for tag, figures in expected.items():
        assert tuple(event.step for event in events.Scalars(tag)) == steps
        assert [event.value for event in events.Scalars(tag)] == pytest.approx(figures, rel=1e-6)
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    hparams = metadata.parse_session_start_info_plugin_data(content).hparams
    assert hparams["algo"].string_value == "pdcfr+"
    assert "alpha=2.3" in hparams["whole algo"].string_value
    assert "iterations" not in hparams  # the budget; the scalar has those that ran


def test_the_groups_hold_the_library(capsys):
    assert command("--help") == 0
    lines = dict(line.partition(": ")[::2] for line in capsys.readouterr().out.splitlines()[:20])
    assert set(PRESETS) <= set(lines["game"].split(", "))
    assert set(ALGORITHMS) <= set(lines["algo"].split(", "))
    for kind in ALGORITHMS.values():
        assert locate(f"torchcfr.minimizers.{kind.__name__}").func is kind


@pytest.mark.slow
@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_runs_as_in_the_library(name):
    assert command(f"game=kuhn algo={name} engine=torch iterations=12 {QUIET}") == 0
    expected = torchcfr.solve("kuhn", name, 12, engine="torch")
    last = torchcfr.exploitability(expected.game, expected.current_policy).item()
    assert result("out")["exploitability"] == expected.exploitability.item()
    assert result("out")["current_exploitability"] == pytest.approx(last, abs=1e-12)
    assert command("resume=out") == 0


def test_the_files_in_conf_can_be_copied():
    for group, name, old, new in [
        ("game", "leduc", "source: leduc", "source: kuhn"),
        ("algo", "pdcfr+", "# gamma: 2", "gamma: 2"),
    ]:
        Path("mine", group).mkdir(parents=True)
        text = (ROOT / "conf" / group / f"{name}.yaml").read_text()
        Path("mine", group, "copy.yaml").write_text(text.replace(old, new))
    assert command(f"--config-dir mine game=copy algo=copy algo.alpha=2 iterations=9 {QUIET}") == 0
    expected = torchcfr.solve("kuhn", PDCFRPlus(alpha=2, gamma=2), 9)
    assert_same_state(torchcfr.Solution.load("out/solution.npz"), expected)


def test_settings_reach_the_solver():
    line = "algo.gamma=3 algo.alternating=false iterations=1e2 engine=torch dtype=float32 threads=2"
    assert command(f"game=kuhn {line} {QUIET}") == 0
    algo = PDCFRPlus(gamma=3, alternating=False)
    expected = torchcfr.solve("kuhn", algo, 100, engine="torch", dtype=torch.float32)
    assert_same_state(torchcfr.Solution.load("out/solution.npz"), expected)
    assert [result("out")[key] for key in ("engine", "dtype", "threads")] == ["torch", "float32", 2]
    assert torch.get_num_threads() == 1


def test_a_target_stops_the_run_with_enough_points():
    assert command(f"target=1e-3 iterations=1e9 {QUIET}") == 0
    expected = torchcfr.solve("leduc", iterations=10**9, target=1e-3)
    assert result("out")["status"] == "target_reached"
    assert curve("out")[-1] == (expected.iterations, expected.exploitability.item())
    assert len(curve("out")) >= 50


def test_a_time_limit_stops_the_run(capsys):
    assert command(f"game=kuhn time_limit=0.1 iterations=1e12 {QUIET}") == 0
    assert result("out")["status"] == "time_limit"
    assert "resume=out" in capsys.readouterr().out


@pytest.mark.parametrize("line", ["iterations=0", "iterations=1", "game=file game.path=even.csv"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_curves_that_a_log_plot_cannot_show(line):
    Path("even.csv").write_text("1,-1\n-1,1\n")
    assert command(f"game=kuhn {line} hydra.run.dir=out") == 0
    assert curve("out")[-1] == (result("out")["iterations"], result("out")["exploitability"])
    assert imread("out/convergence.png").std() > 0


def test_an_openspiel_string_needs_no_inner_quotes():
    spec = "battleship(board_width=2,board_height=1,ship_sizes=[1],ship_values=[1],num_shots=1)"
    assert command(f"game=openspiel game.spec={spec} iterations=10 {QUIET}") == 0
    assert result("out")["game"] == spec
    assert result("out")["value"] == pytest.approx(0.25)  # the first shot hits half of the time


def test_a_file_whose_name_hydra_would_misread():
    Path("my game (a=1,b).csv").write_text("1,0\n0,2\n")
    assert command(f"game=file 'game.path=my game (a=1,b).csv' {QUIET}") == 0
    assert result("out")["value"] == pytest.approx(2 / 3)


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.slow
def test_the_example_rule(engine):
    shutil.copytree(ROOT / "examples", "mine")
    line = f"--config-dir mine algo=damped algo.trust=1 game=nfg3 engine={engine} iterations=20"
    assert command(f"{line} {QUIET}") == 0
    assert command("resume=out iterations=40 --config-dir mine") == 0
    expected = torchcfr.solve("nfg3", PCFRPlus(), 40, engine="torch").exploitability.item()
    assert result("out")["exploitability"] == pytest.approx(expected, rel=1e-9)
    assert (result("out")["algo"], result("out")["engine"]) == ("damped", engine)


def test_a_warm_start():
    assert command("game=kuhn hydra.run.dir=first outputs=[strategy]") == 0
    cold = torchcfr.solve("kuhn", iterations=5).exploitability
    for number, start in enumerate(["first", "first/strategy.csv"]):
        line = f"game=kuhn start={start} iterations=5 outputs=[] hydra.run.dir=warm{number}"
        assert command(line) == 0
        assert result(f"warm{number}")["exploitability"] < cold / 100


def test_locks():
    # Against a second player who always folds to a bet, every hand wins the ante.
    folds = {name: {"Pass": 1} for name in ("0b", "1b", "2b")}
    Path("locks.json").write_text(json.dumps(folds, indent="\t"))
    assert command(f"game=kuhn locks=locks.json iterations=500 {QUIET}") == 0
    assert result("out")["value"] == pytest.approx(1, abs=1e-6)


def test_locks_may_have_decimal_commas():
    Path("locks.yaml").write_text("1b:\n  Pass: 0,250\n  Bet: 75%\n")
    assert command(f"game=kuhn locks=locks.yaml iterations=5 {QUIET}") == 0
    assert torchcfr.Solution.load("out/solution.npz").strategy("1b") == {"Pass": 0.25, "Bet": 0.75}


@pytest.mark.parametrize(
    ("line", "name", "text", "words"),
    [
        ("locks=a.yaml", "a.yaml", "0b: {Pass: 0,5}", "a comma ends an entry"),
        ("locks=a.yaml", "a.yaml", "0b: {Pass: 0,5, Bet: 0,5}", "a comma ends an entry"),
        ("locks=a.yaml", "a.yaml", "0b: {Pass: half}", "'Pass' at '0b' is 'half'"),
        ("locks=a.yaml", "a.yaml", "0b: {Pass: 1}\n0b: {Bet: 1}", "line 2: 0b is given twice"),
        ("locks=a.yaml", "a.yaml", "0b: [", "line 1"),
        ("locks=a.yaml", "a.yaml", "0b: {Pass: {Bet: 1}}", "'Pass' at '0b'"),
        pytest.param(
            "locks=a.yaml", "a.yaml", "0b: " + "[" * 2000 + "]" * 2000, "a.yaml", id="nested"
        ),
        ("--config-dir . algo=a", "algo/a.yaml", "gamma: [", "a.yaml"),
    ],
)
def test_a_faulty_file_is_named(line, name, text, words, capsys):
    Path("algo").mkdir()
    Path(name).write_text(text)
    assert command(f"game=kuhn {line}") == 1
    err = capsys.readouterr().err
    assert words in err and err.count("\n") == 1


def test_the_bounds_are_logged_across_a_resume():
    line = f"game=kuhn algo=pwcfr+ algo.alternating=false engine=torch bounds=true {QUIET}"
    assert command(f"{line} iterations=20") == command("resume=out iterations=40") == 0
    expected = regret_bounds("kuhn", PWCFRPlus(alternating=False), range(1, 41), engine="torch")
    bounds = curve("out", "omd_bound")
    assert bounds == [(t, pytest.approx(row["omd_bound"].item())) for t, row in expected]
    assert all(low <= high for (_, low), (_, high) in zip(curve("out"), bounds, strict=True))


def test_the_bounds_of_a_float32_run_are_of_the_game_as_given():
    # In float32 these payoffs all round to 2^30, and that game has no regret to bound.
    Path("g.csv").write_text(f"{2**30 + 3},{2**30}\n{2**30},{2**30 + 1}\n")
    line = "game=file game.path=g.csv algo=pwcfr+ algo.alternating=false engine=torch bounds=true"
    assert command(f"{line} dtype=float32 iterations=5 {QUIET}") == 0
    twice = [(t, pytest.approx(2 * figure, rel=1e-3)) for t, figure in curve("out")]
    assert curve("out", "weighted_regret_bound") == twice and curve("out")[-1][1] > 1e-3


def test_a_folder_may_start_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHCFR_CACHE", str(cache_folder("")))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert command("game=kuhn iterations=3 outputs=[] hydra.run.dir=~/out") == 0
    assert result("home/out")["iterations"] == 3


@pytest.mark.parametrize(
    ("line", "words", "remedy"),
    [
        ("bounds=true", "Set algo.alternating=false", "algo.alternating=false"),
        ("game=kuhn game.max_histories=5", "raise game.max_histories", "game.max_histories=99"),
        ("game=openspiel", "Add game.spec=", "game.spec=kuhn_poker"),
        ("outputs=plot", "outputs=[", "outputs=[strategy]"),
        ("device=meta", "device=cpu", "device=cpu"),
    ],
)
def test_a_remedy_works_as_it_is_written(line, words, remedy, capsys):
    line = f"{'game=nfg2' * ('game=' not in line)} engine=torch iterations=2 {QUIET} {line}"
    assert command(line) == 1 and words in capsys.readouterr().err
    assert command(f"{line} {remedy}") == 0


def test_a_refusal_names_the_commands_own_argument(capsys):
    Path("pairs.csv").write_text(";C;D\nC;3,3;0,5\nD;5,0;1,1\n")
    spot = "--random 1 --iterations 1 --workers 1 --bets a --oop AA,KK --ip QQ,JJ"
    for line, remedy in (
        (f"game=file game.path=pairs.csv engine=torch iterations=1 {QUIET}", "game.payoffs='both'"),
        (f"values data {spot} --force-allin 20", "--force-allin='20%'"),
    ):
        assert command(line) == 1 and remedy in capsys.readouterr().err
        assert command(f"{line} {remedy}") == 0


def test_a_sampling_runs_folder_is_a_start():
    line = "game=kuhn algo=outcome_mccfr iterations=1 algo.episodes=20 outputs=[strategy]"
    assert command(f"{line} hydra.run.dir=first") == 0
    assert command(f"game=kuhn start=first engine=torch iterations=0 {QUIET}") == 0
    assert result("out")["exploitability"] == pytest.approx(result("first")["exploitability"])


@pytest.mark.parametrize("progress", [True, False])
def test_progress_governs_the_bar_of_a_games_builder(progress, monkeypatch, capsys):
    def make_game(job):
        with progress_bar("Building"):
            return torchcfr.load_game("nfg2")

    monkeypatch.setattr(TabularJob, "make_game", make_game)
    assert command(f"engine=torch iterations=1 progress={progress} {QUIET}") == 0
    assert ("Building" in (err := capsys.readouterr().err)) == bool(err) == progress


def test_runs_of_the_same_second_get_their_own_folders():
    assert [make_folder(Path("runs/a"), new=True).name for _ in range(3)] == ["a", "a_2", "a_3"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("game=ledc", ["'leduc'?", "battleship3", "game.spec"]),
        ("game=null", ["Unknown game"]),
        ("algo=pdcfr", ["Unknown algorithm", "linear_cfr"]),
        ("algo=cfr,cfr+", ["Add -m"]),
        ("iteratons=5", ["'iterations'?"]),
        ("algo.gama=5", ["'algo.gamma'?", "algo.alpha"]),
        ("+algo.delta=5", ["delta"]),
        ("algo._target_=absent.Rule", ["absent", "--config-dir"]),
        ("leduc", ["KEY=VALUE"]),
        ("algo.gamma=-1", ["gamma", "at least 0"]),
        ("algo=wcfr+ algo.w=[1,2]", ["fewer weights"]),
        ("iterations=-1", ["iterations", "at least 0"]),
        ("iterations=1e30", ["at most"]),
        ("target=nan", ["target", "finite"]),
        ("threads=0", ["threads"]),
        ("device=cuda:99", ["device=cpu"]),
        ("dtype=float16", ["float32, float64"]),
        ("engine=fused compile=true", ["engine=torch"]),
        ("bounds=true", ["alternating"]),
        ("outputs=[plt]", ["'plot'?"]),
        ("game=openspiel", ["game.spec="]),
        ("game=kuhn_poker(players=2)", ["game=openspiel game.spec="]),
        ("current=3", ["true, false or null"]),
        ("game=openspiel game.spec=kuhn_poker(a=1,b=2)", ["cannot load"]),
        ("game=openspiel game.spec=chess", ["000,000 histories", "max_histories"]),
        ("game=file game.path=absent.efg", ["absent.efg"]),
        ("locks=absent.yaml", ["absent.yaml"]),
        ("resume=", ["is empty"]),
        ("hydra.run.dir=", ["is empty"]),
        ("~iterations", ["cannot be removed"]),
        ("~engine", ["cannot be removed"]),
        ("algo._target_=torchcfr.minimizers.Minimizer", ["lacks rule"]),
        ("-m algo=cfr,cfr+ hydra.run.dir=out", ["hydra.sweep.dir"]),
        ("resume=absent", ["holds no run"]),
        ("hydra.run.dir=a/b algo.alpha=x", ["alpha"]),
        ("-m algo=cfr,nope", ["Unknown algorithm"]),
        ("-m algo=cfr,cfr+ iterations=-5", ["iterations"]),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(line, words, capfd):
    assert command(line) == 1
    out, err = capfd.readouterr()
    assert not out and err.startswith("Error: ") and err.count("\n") == 1
    assert all(word in err for word in words)
    assert not list(Path().iterdir())
