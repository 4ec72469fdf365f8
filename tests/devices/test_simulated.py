import os
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("names", [("features", "search"), ("triton",)], ids="-".join)
def test_every_feature_on_a_simulated_device(names):
    if "triton" in names:
        pytest.importorskip("triton")
    files = [f"tests/devices/test_{name}.py" for name in names]
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", *files]
    environment = os.environ | {"TORCHCFR_TEST_DEVICE": "sim"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-20_000:]
    assert "skipped" not in done.stdout.splitlines()[-1]
