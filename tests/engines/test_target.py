"""The kernels' own numba target. A failure here names what a new version of numba broke."""

import inspect
import itertools
import math
import re

import numba
import numpy as np
import pytest

from tests.support import ROOT
from torchcfr._util.kernels import cache, pipeline, target
from torchcfr._util.kernels.compiler import compile_kernel

# The methods of numba's that each class replaces, and the attributes that it sets for numba.
REPLACED = {
    cache.KernelCache: "load_overload save_overload",
    pipeline.Codegen: "_library_class set_env",
    pipeline.KernelLibrary: "finalize _optimize_final_module _optimize_functions",
    pipeline.Pipeline: "define_pipelines",
    pipeline._Lower: "_find_singly_assigned_variable _singly_assigned_vars _blk_local_varmap",
    pipeline._LoweringPass: "lowering_class run_pass",
    target.Callee: "get_call_template compile targetdescr _cache",
    target._Context: "init _internal_codegen load_additional_registries post_lowering "
    "get_arg_packer get_python_api",
    target._TypingContext: "resolve_function_type",
    target._Unboxing: "to_native_value",
}


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHCFR_CACHE", str(tmp_path))


@pytest.mark.parametrize("own", REPLACED, ids=lambda own: own.__name__)
def test_numba_still_has_what_is_replaced(own):
    """Under another name, numba's own would run in its place, and nothing else might fail."""
    bases = [base for base in own.__mro__ if base.__module__.startswith("numba.")]
    known = set(re.findall(r"\w+", "".join(map(inspect.getsource, bases))))
    assert set(REPLACED[own].split()) - known == set()


def test_no_other_folder_uses_numbas_internals():
    # numba documents `types` and `cgutils` for extensions.
    pattern = re.compile(r"^ *(from|import) numba\.(?!types|core import cgutils$)", re.MULTILINE)
    files = (ROOT / "torchcfr").rglob("*.py")
    assert {path.parent.name for path in files if pattern.search(path.read_text("utf-8"))} == {
        "kernels"
    }


def test_kernels_and_a_users_own_functions_compile_in_turn():
    def lower(a, b):
        return min(a, b)

    def higher(a, b):
        return a + b - min(a, b)

    def allocating(a, b):
        return min(a, b) + len([a] * b) + np.ones(b).sum()

    for kernel, expected in (lower, 2), (higher, 3):
        assert numba.njit(allocating)(2, 3) == 8
        assert compile_kernel(kernel, (2, 3))(2, 3) == expected


def test_integers_are_divided_and_shifted_as_in_python():
    def integers(a, b):
        return a // b, a % b, a / b, a >> 1, abs(a), min(a, b), max(a, b), int(a / b), np.int8(a)

    kernel = compile_kernel(integers, (1, 1))
    for a, b in itertools.product((-7, -6, 0, 7), (-3, -1, 2)):
        assert kernel(a, b) == integers(a, b)
    assert kernel(1, 0)[:3] == (0, 0, math.inf)  # as in NumPy: nothing is raised


def test_floats_are_compared_and_rounded_as_in_python():
    def floats(a, b):
        return min(a, b), max(a, b), a < b, a != b, a % b, math.isnan(a), np.float32(a * b)

    kernel = compile_kernel(floats, (1.0, 1.0))
    for a, b in itertools.product((-2.5, 0.1, math.nan), (-0.7, 2.0, math.nan)):
        np.testing.assert_equal(kernel(a, b), floats(a, b))
