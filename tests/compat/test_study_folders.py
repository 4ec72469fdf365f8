"""The trials in study/ were written by the first release with `compare`. Never write them again."""

import shutil
from pathlib import Path

import pytest

from torchcfr import compare
from torchcfr.deep import OutcomeMCCFR
from torchcfr.studies import trials

ALGOS = ["cfr+", "dcfr", OutcomeMCCFR(episodes=10)]  # the last two stopped after 2 iterations
OPTIONS = {"iterations": 4, "seeds": 1, "engine": "torch", "workers": 1}


def test_stored_trials_are_read_or_continued(tmp_path, monkeypatch):
    def runner(*arguments):
        starts.append((made := make(*arguments)).iterations)
        return made

    shutil.copytree(Path(__file__).parent / "study", tmp_path, dirs_exist_ok=True)
    whole, starts, make = compare("kuhn", ALGOS, **OPTIONS), [], trials._runner
    monkeypatch.setattr(trials, "_runner", runner)
    stored = compare("kuhn", ALGOS, folder=tmp_path, **OPTIONS)
    assert starts == [2, 2]
    for key in ("iteration", "exploitability", "current_exploitability", "nodes"):
        assert list(stored.curves()[key]) == pytest.approx(list(whole.curves()[key]))
