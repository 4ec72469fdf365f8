"""A user's simulator and a game with only observations, through the command."""

import sys

import pytest

from tests.support import ROOT
from tests.support.commands import command, result

OWN = f"game=simulator game.factory=own_simulator.Kuhn --config-dir {ROOT / 'examples'}"
QUICK = "algo=ppo algo.episodes=8 algo.hidden=[4] points=2 outputs=[] hydra.run.dir=run"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_a_simulator_is_solved():
    assert command(f"algo=cfr+ engine=torch iterations=200 outputs=[] hydra.run.dir=run {OWN}") == 0
    assert result("run")["value"] == pytest.approx(-1 / 18, abs=1e-3)


@pytest.mark.slow
def test_a_simulator_trains_and_resumes_only_with_consent(capsys):
    assert command(f"{QUICK} iterations=1 +game.players=3 +game.cards=4 {OWN}") == 0
    assert command("resume=run iterations=2") != 0
    assert "game.factory=own_simulator.Kuhn" in capsys.readouterr().err
    assert command(f"resume=run iterations=2 --config-dir {ROOT / 'examples'}") == 0
    assert (result("run")["iterations"], result("run")["episodes"]) == (2, 2 * 3 * 8)


@pytest.mark.slow
def test_oshi_zumo_trains_and_resumes():
    game = "game=openspiel game.spec=oshi_zumo response_episodes=20"
    assert command(f"{QUICK} iterations=1 {game}") == 0
    assert command("resume=run iterations=2") == 0
    assert result("run")["evaluation"].startswith("lower bound")
