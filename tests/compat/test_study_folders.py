"""The trials in study/ were written by the first release with `compare`. Never write them again."""

import json
import shutil
from pathlib import Path

import pytest

from torchcfr import compare
from torchcfr.deep import OutcomeMCCFR, Trainer
from torchcfr.studies import trials

STUDY = Path(__file__).parent / "study"
ALGOS = ["cfr+", "dcfr", OutcomeMCCFR(episodes=10)]  # the last two stopped after 2 iterations
OPTIONS = {"iterations": 4, "seeds": 1, "engine": "torch", "workers": 1}


def test_stored_trials_are_read_or_continued(tmp_path, monkeypatch):
    def runner(*arguments):
        starts.append((made := make(*arguments)).iterations)
        return made

    shutil.copytree(STUDY, tmp_path, dirs_exist_ok=True)
    whole, starts, make = compare("kuhn", ALGOS, **OPTIONS), [], trials._runner
    monkeypatch.setattr(trials, "_runner", runner)
    stored = compare("kuhn", ALGOS, folder=tmp_path, **OPTIONS)
    assert starts == [2, 2]
    # MCCFR drew other episodes then, so its points are the stored ones and those of its table.
    (path,) = STUDY.glob("*mccfr*.json")
    points = json.loads(path.read_text())["points"][:2]
    run = Trainer("kuhn", start=STUDY / f"{path.stem}.npz")
    later = [run.exploitability.item() for _ in run.run(4)]
    curves, count = stored.curves(), 4
    expected = [point["exploitability"] for point in points] + later
    assert list(curves["exploitability"])[-count:] == pytest.approx(expected)
    assert list(curves["iteration"]) == list(whole.curves()["iteration"])
    for key in ("exploitability", "current_exploitability", "nodes"):
        assert list(curves[key])[:-count] == pytest.approx(list(whole.curves()[key])[:-count])
