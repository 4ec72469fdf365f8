"""Each operation of the rule compiler against torch, and the key of the kernel cache."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchcfr._util.kernels import cache, compiler
from torchcfr._util.kernels.routines import run
from torchcfr.compiler import llvm, programs
from torchcfr.compiler.schedule import schedule
from torchcfr.compiler.symbols import OPERATIONS
from torchcfr.compiler.tracing import trace
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.fused.holdem.kernels import traverse
from torchcfr.engines.fused.sparse import kernels
from torchcfr.minimizers import Minimizer, PDCFRPlus
from torchcfr.minimizers.infoset import Setting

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


def call(routine, spans):
    run(routine, spans, 0, 1, 0, 0, spans, spans)


def on_llvm(program, arrays):
    """Each entry is an infoset of one action."""
    dtype, spans = str(arrays["regret"].numpy().dtype), np.array([[1, len(arrays["regret"])]])
    routine = llvm.render(
        program, llvm.CallingConvention(dtype, 8, 2, 0, 1, 0), lambda _: llvm.Port(dtype, None)
    )
    (bound,) = llvm.bind([routine], [{k: v.numpy() for k, v in arrays.items()}], [0], 1)
    compiler.compile_kernel(call, (bound, spans))(bound, spans)


def on_triton(program, arrays):
    launch = pytest.importorskip("torchcfr.engines.triton.launch")
    from torchcfr.engines.triton.sweeps import sweep
    from torchcfr.engines.triton.tiles import tiles_of

    device, like = torch.device("cpu" if launch.INTERPRETED else "cuda"), arrays["regret"]
    treeplex = Treeplex(
        np.array([[0, 1, len(like)]]), lambda: np.zeros(len(like), int), device=device
    )
    padded = {k: torch.cat([v[:1], v]).to(device) for k, v in arrays.items()}
    phases = sweep(
        tiles_of(treeplex), program, padded | {"earned": padded["regret"]}, like.dtype, up=True
    )
    launch.Launcher(phases, torch.ones(1, dtype=torch.int8, device=device))(
        padded["regret"].new_zeros(1, 1, 1)
    )
    like.copy_(padded["regret"][1:])


@pytest.fixture(params=[on_llvm, on_triton])
def compiled(request):
    def evaluate(function, x, y):
        @dataclass(frozen=True)
        class One(Minimizer):
            def rule(self, x, y):
                return function(x, y), y

        arrays = {"regret": x.clone(), "instant": y.clone(), "weight": y.clone()}
        request.param(trace(One()), arrays)
        return arrays["regret"]

    return evaluate


@pytest.mark.parametrize("name", CASES)
def test_an_operation_agrees_with_torch(compiled, name):
    expected = CASES[name](X, Y).double()
    np.testing.assert_allclose(compiled(CASES[name], X, Y), expected, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exp_and_log_over_their_whole_range(compiled, dtype):
    limits = torch.finfo(dtype)
    edges = [0, 1, -1, torch.inf, -torch.inf, torch.nan, limits.max, -limits.max]
    powers = torch.linspace(-1, 1, 4000, dtype=dtype) ** 3 * (math.log(limits.max) - 2)
    for function, x in ((torch.exp, powers), (torch.log, powers.exp())):
        x = torch.cat([x, torch.tensor(edges, dtype=dtype)])
        found = compiled(lambda x, _, function=function: function(x), x, x)
        np.testing.assert_allclose(found, function(x), rtol=4 * limits.eps)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_quotient_is_exact_at_the_edges(compiled, dtype):
    limits = torch.finfo(dtype)
    sizes = torch.tensor([0, limits.tiny, 0.3, 7, limits.max, torch.inf, torch.nan], dtype=dtype)
    x, y = torch.cartesian_prod(*[torch.cat([sizes, -sizes])] * 2).T
    for function in (lambda x, y: x / y, lambda x, y: 1 / (x / y)):  # which shows the sign of 0
        np.testing.assert_array_equal(compiled(function, x, y), function(x, y))


def test_a_power_of_a_negative_number_or_of_zero(compiled):
    x, y = torch.cartesian_prod(X, torch.tensor([-3, -2, -0.5, 0, 1, 2, 2.5, 3]).double()).T
    np.testing.assert_allclose(compiled(torch.pow, x, y), x**y, rtol=1e-14)


def test_a_plain_rule_takes_three_loops_and_keeps_only_its_weights():
    update = programs.rule_update(trace(PDCFRPlus()), Setting())
    loops = schedule(programs.kernel_update(update, Setting(), False)).loops
    stored = [[name for name, _ in loop.stores] for loop in loops]
    assert stored == [["average"], ["regret"], ["strategy"]]
    assert [len(loop.kept) for loop in loops] == [0, 1, 0]


@pytest.mark.parametrize(
    ("function", "file"),
    [
        (kernels.advance, "engines/fused/sparse/sweeps.py"),
        (kernels.advance, "_util/kernels/simd.py"),
        (traverse, "games/public/showdown_kernels.py"),
        (llvm.render, "compiler/schedule.py"),
    ],
)
def test_an_edit_to_any_kernel_source_changes_the_key(function, file, monkeypatch):
    monkeypatch.setattr(compiler, "_sources", compiler._sources.__wrapped__)
    before, read = compiler._digest("", function), Path.read_bytes
    edited = Path(compiler.__file__).parents[2] / file
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path == edited))
    assert compiler._digest("", function) != before


@pytest.mark.skipif(os.name != "posix", reason="only there do files have owners and modes")
def test_code_that_another_user_could_have_written_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHCFR_CACHE", str(tmp_path))
    entry, codegen = cache.KernelCache("entry"), SimpleNamespace(magic_tuple=tuple)
    before = os.umask(0)
    try:
        entry.write(codegen, "code")
    finally:
        os.umask(before)
    (file,) = tmp_path.glob("kernels/*")
    assert (entry.read(codegen), file.stat().st_mode & 0o777) == ("code", 0o600)
    file.chmod(0o620)
    assert entry.read(codegen) is None
    file.chmod(0o600)
    monkeypatch.setattr(entry, "_path", lambda _: file)
    monkeypatch.setattr(os, "geteuid", lambda: file.stat().st_uid + 1)
    assert entry.read(codegen) is None


@pytest.mark.parametrize("function", [torch.maximum, torch.minimum])
def test_extremes_keep_a_nan_on_either_side(compiled, function):
    x, y = X.masked_fill(X > 1, torch.nan), Y.masked_fill(Y < -1, torch.nan)
    np.testing.assert_array_equal(compiled(function, x, y), function(x, y))
