"""Triton's kernels compile for an A100 and an H100, with no GPU at hand."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT

pytest.importorskip("triton")

# Between them they have every kernel, at the largest blocks. `tests/support/compiling.py` has more.
CASES = {
    "listed": {"sweep_tile", "add_up"},  # a batch of Leducs
    "small": {"sweep_down", "add_up", "sweep_up", "score"},  # the same, in registers
    "battleship3": {"sweep_tile", "add_up"},
    "local": {"sweep_tile", "add_up"},
    "every hand": {"sweep_tile", "settle", "pass_up"},
    "liars_dice2x5": {"sweep_tile", "multiply"},
    "phantom_ttt": {"sweep_tile", "add_up", "multiply"},
}
SHARED_BYTES = 48 * 1024  # which every GPU gives a program


@pytest.mark.slow
def test_no_kernel_spills_adds_atomically_or_rounds_coarsely():
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "tests.support.compiling", *CASES]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-5000:]
    kernels = list(map(json.loads, done.stdout.splitlines()))
    for case, functions in CASES.items():
        own = [kernel for kernel in kernels if kernel["case"] == case]
        assert {name for kernel in own for name in kernel["functions"]} == functions, case
        assert len({(kernel["sm"], kernel["dtype"]) for kernel in own}) == 4, case
    for kernel in kernels:
        assert (kernel["spilled"], kernel["atomic"]) == (0, []), kernel
        assert kernel["shared"] <= SHARED_BYTES, kernel
        assert bool(kernel["float32"]) == (kernel["dtype"] == "float32"), kernel
        assert not [name for name in kernel["float32"] if "approx" in name or "full" in name], (
            kernel
        )
