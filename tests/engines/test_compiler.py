"""Each operation of the rule compiler against torch, and the key of the kernel cache."""

import math
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pytest
import torch

from torchcfr._util.kernels import compiler
from torchcfr._util.kernels.simd import load, store
from torchcfr.engines.fused.rules import Rule
from torchcfr.engines.fused.sparse import kernels
from torchcfr.compiler.symbols import OPERATIONS
from torchcfr.compiler.tracing import trace
from torchcfr.minimizers import Minimizer

# Each order of two numbers, with ties and zeros.
X = torch.tensor([-1.5, -0.3, 0.0, 0.0, 0.7, 0.7, 2.0, 3.0], dtype=torch.float64)
Y = torch.tensor([-1.5, 0.4, 0.0, -2.0, 0.7, 1.2, -0.5, 0.25], dtype=torch.float64)

UNARY = "abs sqrt exp log relu neg square sign sigmoid tanh zeros_like ones_like"
UNARY += " detach clone logical_not reciprocal rsqrt"
BINARY = "add sub mul div pow lt le gt ge eq ne maximum minimum clamp_min clamp_max"
CASES = {
    **{name: lambda x, y, name=name: getattr(torch, name)(x) for name in UNARY.split()},
    **{name: getattr(torch, name) for name in BINARY.split()},
    "truediv": lambda x, y: 2 / x,
    "clamp": lambda x, y: x.clamp(-0.2, 1) + x.clip(min=y),
    "where": lambda x, y: torch.where(x > y, x, 3.0) + x.where(y > 0, y),
    "masked_fill": lambda x, y: x.masked_fill(~(y > 0), 2),
    "logic": lambda x, y: ((x > 0) & (y > 0) | (x < -1)) * 1.0,
    "operators": lambda x, y: (1 - x) * 2**y + abs(-x) + (x <= y) + 2 * (x == y) + 4 * (x != y),
}


def test_every_operation_has_a_case():
    assert set(CASES) >= OPERATIONS


def compiled(function, x, y):
    @dataclass(frozen=True)
    class One(Minimizer):
        def rule(self, x, y):
            return function(x, y), y

    rule = Rule(trace(One())).generate()

    @numba.njit(no_cfunc_wrapper=True)
    def run(x, y, out):
        for at in range(0, len(x), 8):
            store(out, at, rule(load(x, at, 8), load(y, at, 8), x, 0, 1)[0])

    out = torch.zeros_like(x)
    run(x.numpy(), y.numpy(), out.numpy())
    return out


@pytest.mark.parametrize("name", CASES)
def test_an_operation_agrees_with_torch(name):
    expected = CASES[name](X, Y).double()
    np.testing.assert_allclose(compiled(CASES[name], X, Y), expected, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exp_and_log_over_their_whole_range(dtype):
    limits = torch.finfo(dtype)
    edges = [0, 1, -1, torch.inf, -torch.inf, torch.nan, limits.max, -limits.max]
    powers = torch.linspace(-1, 1, 4000, dtype=dtype) ** 3 * (math.log(limits.max) - 2)
    for function, x in ((torch.exp, powers), (torch.log, powers.exp())):
        x = torch.cat([x, torch.tensor(edges, dtype=dtype)])
        found = compiled(lambda x, _, function=function: function(x), x, x)
        np.testing.assert_allclose(found, function(x), rtol=4 * limits.eps)


def test_an_edit_to_any_kernel_source_changes_the_key(tmp_path, monkeypatch):
    root = shutil.copytree(Path(compiler.__file__).parents[2], tmp_path / "torchcfr")
    monkeypatch.setattr(compiler, "__file__", str(root / "_util/kernels/compiler.py"))
    key = partial(compiler._sources.__wrapped__, kernels.advance.__module__)
    files = [*root.glob("_util/kernels/*.py"), *root.glob("engines/fused/**/*.py")]
    keys = {key()}
    for file in files:
        file.write_text(file.read_text() + "# edited\n")
        keys.add(key())
    assert {"sweeps.py", "rules.py", "simd.py"} <= {file.name for file in files}
    assert len(keys) == 1 + len(files)


@pytest.mark.parametrize("function", [torch.maximum, torch.minimum])
def test_extremes_keep_a_nan_on_either_side(function):
    x, y = X.masked_fill(X > 1, torch.nan), Y.masked_fill(Y < -1, torch.nan)
    np.testing.assert_array_equal(compiled(function, x, y), function(x, y))
