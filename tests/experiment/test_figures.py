"""What a run reports: certified scores, the last iterate, many players, and large games."""

import json
from pathlib import Path

import pyspiel
import pytest
import torch
from open_spiel.python.algorithms.expected_game_score import policy_value
from open_spiel.python.algorithms.exploitability import exploitability, nash_conv
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcfr
from tests.support.commands import assert_same_state, command, curve, result
from torchcfr import Solution
from torchcfr.experiment import job
from torchcfr.games.phantom.game import PhantomGame

QUIET = "hydra.run.dir=out outputs=[] progress=false"
HEX = "game=openspiel game.spec=dark_hex(board_size=2,gameversion=adh) game.max_histories=1"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_last_iterate_is_logged_beside_the_average():
    assert command("game=kuhn algo=cfr iterations=30 outputs=[tensorboard] hydra.run.dir=out") == 0
    last = Solution.load("out/solution.npz").current_policy.to_openspiel()
    expected = exploitability(pyspiel.load_game("kuhn_poker"), last)
    assert result("out")["current_exploitability"] == pytest.approx(expected, abs=1e-12)
    assert expected > 2 * result("out")["exploitability"]
    logged = EventAccumulator("out").Reload().Scalars("current_exploitability")
    points = curve("out", "current_exploitability")
    assert [(e.step, pytest.approx(e.value)) for e in logged] == points and len(points) == 30
    assert command("resume=out iterations=40 current=false") == 0
    assert "current_exploitability" not in result("out")


def test_a_sampling_run_logs_its_last_iterate():
    assert command(f"game=kuhn algo=external_mccfr algo.episodes=10 iterations=3 {QUIET}") == 0
    last = torchcfr.deep.Trainer("kuhn", start="out/checkpoint.npz").current_policy
    expected = exploitability(pyspiel.load_game("kuhn_poker"), last.to_openspiel())
    assert result("out")["current_exploitability"] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("algo", ["pdcfr+", "outcome_mccfr"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_missed_target_is_said_once(algo, capsys):
    assert command(f"game=kuhn algo={algo} iterations=3 target=1e-9 {QUIET}") == 0
    out, err = capsys.readouterr()
    assert (result("out")["status"], result("out")["converged"]) == ("finished", False)
    assert err.count("\n") == 1 and f"is {result('out')['exploitability']:.3g}." in err
    assert "missed the target" in err and "missed" not in out
    assert command("resume=out iterations=1000 target=0.05 progress=false") == 0
    assert result("out")["converged"] is True and not capsys.readouterr().err


def test_a_float32_run_reports_its_true_exploitability(capsys):
    table = torch.tensor([[1000002, 999999], [999999, 1000001]], dtype=torch.float64)
    Path("game.csv").write_text("1000002,999999\n999999,1000001\n")
    line = "game=file game.path=game.csv dtype=float32 engine=torch iterations=40"
    assert command(f"{line} {QUIET}") == 0
    x, y = (s[1:].double() for s in Solution.load("out/solution.npz").policy.strategies)
    x, y, table = x / x.sum(), y / y.sum(), table - 1e6
    expected = ((table @ y).max() - (x @ table).min()).item() / 2
    assert result("out")["exploitability"] == pytest.approx(expected, abs=1e-14)
    assert result("out")["value"] == pytest.approx(1e6 + (x @ table @ y).item(), abs=1e-9)
    assert curve("out")[-1] == (40, result("out")["exploitability"])
    assert f"{expected:.3e}" in capsys.readouterr().out

    # As an earlier release may have left it.
    saved = json.loads(Path("out/curve.json").read_text())
    saved["points"][-1]["exploitability"] = 0
    Path("out/curve.json").write_text(json.dumps(saved))
    assert command("resume=out target=0") == 0
    assert result("out")["exploitability"] == pytest.approx(expected, abs=1e-14)
    assert result("out")["converged"] is False


def test_three_players(capsys):
    spec = "kuhn_poker(players=3)"
    line = f"game=openspiel game.spec={spec} algo.alternating=false engine=torch iterations=20"
    assert command(f"{line} hydra.run.dir=out") == 0
    found, solution, out = result("out"), Solution.load("out/solution.npz"), capsys.readouterr().out
    game, policy = pyspiel.load_game(spec), solution.to_openspiel()
    assert found["nash_conv"] == pytest.approx(nash_conv(game, policy), abs=1e-12)
    assert found["nash_conv"] == pytest.approx(sum(found["gains"])) and len(found["gains"]) == 3
    assert found["values"] == pytest.approx(policy_value(game.new_initial_state(), [policy] * 3))
    assert curve("out", "values/2")[-1] == (20, found["values"][2])
    assert curve("out", "cce_gap")[-1] == (20, solution.cce_gap.item())
    assert f"{found['cce_gap']:.3e}" in out and out.count("need not reach") == 1
    assert command(f"-m {line} algo.gamma=1,2 outputs=[]") == 0
    assert capsys.readouterr().out.count("need not reach") == 1


def test_a_raked_spot(capsys):
    spot = "game=holdem game.board=Ts3h2h5c9s game.oop=AA,76s game.ip=KK,A4s engine=torch"
    assert command(f"{spot} game.rake=0.05 game.rake_cap=12 iterations=10 {QUIET}") == 0
    game = torchcfr.holdem("Ts3h2h5c9s", 200, 800, "AA,76s", "KK,A4s", rake=0.05, rake_cap=12)
    expected = torchcfr.solve(game, iterations=10, engine="torch").values.tolist()
    assert result("out")["values"] == expected and -12 <= sum(expected) <= -10
    out = capsys.readouterr().out
    assert f"{expected[1]:+,.6g} for ip" in out and out.count("need not reach") == 1
    for change in ("game.rake=null", "game.rake_cap=null", "game.rake=0.1"):
        assert command(f"resume=out iterations=20 {change}") == 1
    assert command("resume=out iterations=20") == 0


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("", (100, 30, 900)),
        ("iterations=20000 points=100 checkpoint_every=60 time_limit=0", (20_000, 100, 60)),
        ("target=0.9", (20_000, 100, 900)),
    ],
)
def test_a_large_game_has_its_own_defaults(line, expected, monkeypatch, capsys):
    def settings():
        return tuple(map(result("out")["config"].get, ("iterations", "points", "checkpoint_every")))

    monkeypatch.setattr(PhantomGame, "table_limit", 10)
    monkeypatch.setattr(job, "WORK", 1)
    monkeypatch.setattr(job, "SEQUENCES_PER_SECOND", 0.01)
    assert command(f"{HEX} {line} engine=torch outputs=[strategy] hydra.run.dir=out") == 0
    assert settings() == expected and "unset" not in result("out")["config"]
    assert "too large for a CSV" in capsys.readouterr().out and not list(Path().glob("out/*.csv"))
    assert command("resume=out time_limit=0") == 0 and settings() == expected


@pytest.mark.slow
def test_phantom_tic_tac_toe_runs_and_resumes():
    assert command("game=phantom_ttt iterations=2 hydra.run.dir=out") == 0
    assert command("resume=out iterations=3 outputs=[]") == 0
    assert "current_exploitability" not in result("out")
    assert_same_state(Solution.load("out/solution.npz"), torchcfr.solve("phantom_ttt", "pdcfr+", 3))
