"""Release beb055f saved these runs on its torch engine. Never write them again."""

from pathlib import Path

import pytest

from torchcfr import Solution, solve

# The exploitability that the release reached from each, by iteration 30.
CONTINUED = {
    "apcfr+": 0.0011054428398670768,
    "stable_prm+": 0.0005811834412805528,
    "smooth_prm+": 0.0017134183741543407,
}


@pytest.mark.parametrize("name", CONTINUED)
@pytest.mark.slow
def test_a_variant_continues_on_either_engine(name, backend):
    saved = Solution.load(Path(__file__).parent / "saved" / f"{name}.npz")
    continued = solve(saved.game, name, 30, start=saved, **backend)
    assert continued.exploitability.item() == pytest.approx(CONTINUED[name], rel=1e-9)
