"""The table of DCFR's exponents, and its file."""

import json

import pytest
import torch

from tests.support.commands import command
from torchcfr import InputError, Solution, solve
from torchcfr.minimizers import DCFR, HSDCFR, LearnedDCFR

FILE = {"format": "torchcfr schedule", "version": 1, "exponents": [[1, -1, 30], [4, -3, 25]]}


@pytest.mark.parametrize(
    ("exponents", "twin"),
    [
        ([[2, -1, 3]], DCFR(2, -1, 3)),
        (FILE["exponents"], HSDCFR()),
        ([[1, -1, 30], [2.5, -2, 27.5], [4, -3, 25]], HSDCFR()),
    ],
)
def test_straight_tables_are_known_algorithms(load, backend, exponents, twin):
    got, expected = (solve(load("kuhn"), a, 30, **backend) for a in (LearnedDCFR(exponents), twin))
    torch.testing.assert_close(got.policy.strategies, expected.policy.strategies)


def test_the_last_row_holds_after_the_horizon():
    algo, t = LearnedDCFR(FILE["exponents"], horizon=10), torch.tensor([10.0, 50.0])
    torch.testing.assert_close(algo.schedule(t, {}), DCFR(4, -3, 25).schedule(t, {}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_solution_outlives_the_file(load, tmp_path, encoding):
    path = tmp_path / "schedule.json"
    LearnedDCFR(torch.tensor(FILE["exponents"]).double().requires_grad_()).save(path)
    assert json.loads(path.read_text()) == FILE
    path.write_text(json.dumps(FILE, indent=2), encoding)
    solve(load("kuhn"), LearnedDCFR(file=path, horizon=30), 10).save(tmp_path / "kuhn.npz")
    path.unlink()
    start = Solution.load(tmp_path / "kuhn.npz")
    resumed = solve(load("kuhn"), start.algo, 30, start=start)
    torch.testing.assert_close(resumed.value, solve(load("kuhn"), "hs_dcfr", 30).value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "no file"),
        ("", "no JSON"),
        ("[1]", "no torchcfr schedule"),
        (json.dumps(FILE | {"version": 2}), "Upgrade"),
        (json.dumps(FILE | {"exponents": []}), "rows"),
        (json.dumps(FILE | {"exponents": [[1, 2]]}), "rows"),
        (json.dumps(FILE | {"exponents": [[1, 2, -1]]}), "gamma at least 0"),
        (json.dumps(FILE | {"exponents": [[1, 2, "x"]]}), "real numbers"),
        (json.dumps(FILE | {"exponents": [[1, 2, float("nan")]]}), "finite"),
    ],
)
def test_bad_files(tmp_path, text, cause):
    path = tmp_path / "schedule.json"
    if text is not None:
        path.write_text(text)
    with pytest.raises(InputError, match=cause) as error:
        LearnedDCFR(file=path)
    assert str(path) in str(error.value)


def test_the_command_loads_a_file(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LearnedDCFR(FILE["exponents"]).save(tmp_path / "schedule.json")
    algo = "algo=learned_dcfr algo.file=schedule.json"
    assert command(f"game=kuhn {algo} iterations=30 outputs=[]") == 0
    (result,) = tmp_path.rglob("result.json")
    expected = solve(load("kuhn"), "hs_dcfr", 30).exploitability.item()
    assert json.loads(result.read_text())["exploitability"] == pytest.approx(expected)
