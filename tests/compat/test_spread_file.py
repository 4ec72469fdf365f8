"""saved/spread.npz was written once, by three processes, in format version 6. Never write it again.

Its state lies as the treeplex has it, so that layout must never change for a game of cards.
"""

import json
from pathlib import Path
from zipfile import ZipFile

import pytest
import torch

from tests.compat.test_poker_file import SPEC
from tests.support.processes import in_processes, needs_fork
from torchcfr import Solution, score, solve

PATH = Path(__file__).parent / "saved" / "spread.npz"


def test_a_file_of_several_processes_is_read_and_continued():
    with ZipFile(PATH) as archive:
        assert json.loads(archive.read("header.json"))["version"] == 6
    saved = Solution.load(PATH)
    assert saved.value.item() == pytest.approx(-0.0593648768, abs=1e-9)
    whole = Solution.load(PATH.with_name("poker.npz"))  # which the three had read
    torch.testing.assert_close(saved.state.regret, whole.state.regret, rtol=0, atol=0)
    torch.testing.assert_close(score(saved.game, saved).gains, saved.gains)
    resumed = solve(SPEC, "dcfr", 15, engine="torch", start=PATH)
    torch.testing.assert_close(resumed.gains, solve(SPEC, "dcfr", 15, engine="torch").gains)


@needs_fork
def test_two_processes_continue_it():
    expected = solve(SPEC, "dcfr", 15, start=PATH).value.item()

    def job(rank):
        return solve(SPEC, "dcfr", 15, start=PATH, distributed=True).value.item()

    assert in_processes(2, job) == [expected] * 2
