"""The reproduction command, at a small size."""

import json
import shutil

import pytest

import torchcfr
from torchcfr.experiment.reproduce import command
from torchcfr.experiment.reproduce.figures import MATRIX_ITERATIONS, trace
from torchcfr.minimizers import PCFRPlus


@pytest.mark.slow
def test_it_writes_everything_and_then_does_only_what_is_missing(tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("TORCHCFR_LIBRATUS", raising=False)
    monkeypatch.setattr(command, "GAMES", ["kuhn", "hunl_subgame3"])
    arguments = ["--out", str(tmp_path), "--iterations", "40", "hydra/launcher=basic"]
    arguments += ["engine=torch"]
    assert command.main(arguments) == 0
    assert "without the two HUNL subgames" in capsys.readouterr().err
    assert (tmp_path / "convergence.png").stat().st_size > 10_000
    assert (tmp_path / "nfg.png").stat().st_size > 10_000
    assert "| Kuhn Poker | 58 | 12 | 30 | 6 | 2 |" in (tmp_path / "sizes.md").read_text("utf-8")
    results = (tmp_path / "results.md").read_text("utf-8")
    expected = torchcfr.solve("kuhn", PCFRPlus(gamma=5), 40, engine="torch").exploitability.item()
    assert float(results.splitlines()[-1].split("|")[8].strip(" *")) == pytest.approx(
        expected, rel=0.05
    )

    runs = tmp_path / "runs"
    shutil.rmtree(runs / "kuhn_dcfr")
    interrupted = runs / "kuhn_pcfr+_gamma=5" / "result.json"
    interrupted.write_text(json.dumps(json.loads(interrupted.read_text()) | {"status": "running"}))
    untouched = (runs / "kuhn_cfr" / "result.json").stat().st_mtime_ns
    (tmp_path / "sizes.md").write_text("edited")
    assert command.main(arguments) == 0
    assert (tmp_path / "sizes.md").read_text() == "edited" and (tmp_path / "sizes.2.md").is_file()
    assert "2 of 9 runs to do" in capsys.readouterr().out
    assert (runs / "kuhn_cfr" / "result.json").stat().st_mtime_ns == untouched
    assert (tmp_path / "results.md").read_text("utf-8") == results

    assert command.main([*arguments, "--iterations", "30"]) == 1
    assert "Raise --iterations" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--games", "khun"], "Did you mean 'kuhn'"),
        (["--iterations", "0"], "at least 1"),
        (["algo=cfr"], "Unknown override 'algo'"),
        (["--games", "hunl_subgame3", "--libratus", "nowhere"], "git clone"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, capsys, monkeypatch, arguments, words):
    monkeypatch.setenv("TORCHCFR_LIBRATUS", "")
    assert command.main(["--out", str(tmp_path / "out"), *arguments]) == 1
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_sizes_are_the_papers(load):
    assert list(load("leduc").full_size().values()) == [9457, 936, 5520, 12, 5]
    assert list(load("goofspiel4").full_size().values()) == [1077, 270, 576, 7, 8]


def test_discounting_sheds_the_dominated_actions_regret():
    (slow, _), (fast, regrets) = trace("nfg3", "pcfr+"), trace("nfg3", "pdcfr+")
    assert regrets[0] == pytest.approx([100 / 3, 100 / 3, 0], rel=0.02)
    assert regrets[-1, 0] == pytest.approx(2 * regrets[-1, 1])
    assert fast[MATRIX_ITERATIONS == 1000] < 1e-4 * slow[MATRIX_ITERATIONS == 1000]
