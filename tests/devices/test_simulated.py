import os
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
def test_every_feature_on_a_simulated_device():
    files = "tests/devices/test_features.py", "tests/devices/test_search.py"
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", *files]
    environment = os.environ | {"TORCHCFR_TEST_DEVICE": "sim"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-20_000:]
    assert "skipped" not in done.stdout.splitlines()[-1]
