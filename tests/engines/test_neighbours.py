"""Kernels and threads beside other processes."""

import ctypes
import multiprocessing

import numba
import numpy as np
import pytest
import torch
from llvmlite import ir

import torchcfr
from torchcfr._util.kernels import cache, compiler
from torchcfr.engines.fused.sparse.packing import interleave
from torchcfr.engines.fused.sparse.sweeps import pair, paired

FACTOR = 1


def scale(values):
    return FACTOR * values[0]


def run(monkeypatch):
    """The kernel's result, and whether it had to be compiled."""
    monkeypatch.setattr(compiler, "_kernels", {})
    kernel = compiler.compile_kernel(scale, (np.ones(1),), FACTOR=3)
    return kernel(np.full(1, 2.0)), bool(kernel.stats.cache_misses)


def test_a_kernel_with_any_flipped_bit_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHCFR_CACHE", str(tmp_path))
    assert [run(monkeypatch), run(monkeypatch)] == [(6, True), (6, False)]
    (file,) = tmp_path.glob("kernels/*")
    for share in (0, 0.2, 0.5, 0.99):
        content = bytearray(file.read_bytes())
        content[int(share * len(content))] ^= 4
        file.write_bytes(content)
        assert run(monkeypatch) == (6, True)
    assert run(monkeypatch) == (6, False)


def test_a_truncated_or_unwritable_cache_costs_only_the_compiling(tmp_path, monkeypatch):
    def define(function):
        ir.IRBuilder(function.append_basic_block()).ret(ir.IntType(32)(7))

    def both(folder):
        monkeypatch.setenv("TORCHCFR_CACHE", str(folder))
        kernel = run(monkeypatch)
        address = compiler.compile_function(define, ir.FunctionType(ir.IntType(32), []), "seven")
        return *kernel, ctypes.CFUNCTYPE(ctypes.c_int32)(address)()

    assert both(tmp_path) == (6, True, 7)
    files = list(tmp_path.glob("kernels/*.kernel"))
    for file in files:
        file.write_bytes(file.read_bytes()[:100])
    assert both(tmp_path) == (6, True, 7)
    assert [file.stat().st_size > 100 for file in files] == [True, True]
    (tmp_path / "file").touch()
    assert both(tmp_path / "file" / "cache") == (6, True, 7)


def test_kernels_share_a_callee_unless_it_sees_other_constants():
    def fill(rows, group, lanes):
        interleave(rows, group, lanes)
        lanes[-1] = FACTOR

    callees = []
    for lanes, factor, expected in (1, 3, [7, 0, 3]), (1, 4, [7, 0, 4]), (2, 3, [7, 7, 3]):
        arguments = np.full((1, 1), 7.0), np.zeros(1, int), np.zeros(3)
        kernel = compiler.compile_kernel(fill, arguments, LANES=lanes, FACTOR=factor)
        kernel(*arguments)
        assert arguments[-1].tolist() == expected
        callees.append(kernel.py_func.__globals__["interleave"])
    assert callees[0] is callees[1] is not callees[2]


def test_one_version_of_a_callee_serves_every_literal(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHCFR_CACHE", str(tmp_path))

    def both(table):
        return pair(table, 0), pair(table, 1), pair(table, len(table) - 1)

    table = paired(*np.arange(6).reshape(3, 2).T)
    kernel = compiler.compile_kernel(both, (table,))
    assert kernel(table) == ((0, 1), (2, 3), (4, 5))
    rows = [row for _, row in kernel.py_func.__globals__["pair"].signatures]
    assert set(rows) == {numba.int64}


def test_a_kernel_reads_arrays_of_any_layout_and_refuses_other_types(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHCFR_CACHE", str(tmp_path))

    def weighted_sum(nested):
        (table, records), factor = nested
        total = 0.0
        for row in range(len(table)):
            for column in range(table.shape[1]):
                total += table[row, column] * records[column].weight
        return total * factor

    records = np.array([(0, 1), (0, 10), (0, 100)], [("flag", "i1"), ("weight", "f8")])
    table = np.arange(48, dtype=np.float32).reshape(6, 8)
    views = table[::-2, 1:7:2], table.T[1::3, :3]
    kernel = compiler.compile_kernel(weighted_sum, (((views[0], records), 2),))
    for view in views:
        assert kernel(((view, records), 2)) == 2 * (view @ records["weight"]).sum()
    # Only the call checks types. The kernel would read anything as if it were an array.
    for wrong in (views[0].astype(float), records), (table[0], records), ([1], records), (table,):
        with pytest.raises(TypeError, match="No matching definition"):
            kernel((wrong, 2))


def test_each_processor_has_its_own_file():
    class Machine(str):
        def magic_tuple(self):
            return "x86_64", self

    paths = {cache.KernelCache("kernel")._path(Machine(name)) for name in ("zen3", "skylake")}
    assert len(paths) == 2


def solve_on_threads(_=None):
    utility = torch.randn(400, 30, 30, generator=torch.manual_seed(0))
    return torchcfr.solve(torchcfr.matrix_game(utility), iterations=40).value.sum().item()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_solves_after_its_parent():
    torch.set_num_threads(2)
    try:
        expected = solve_on_threads()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.map_async(solve_on_threads, [0]).get(120) == [expected]
        assert solve_on_threads() == expected
    finally:
        torch.set_num_threads(1)


def test_a_callers_coarse_matrix_products_are_set_aside_and_restored():
    seen, matmul = [], torch.backends.cuda.matmul

    class Watching(torchcfr.minimizers.CFRPlus):
        def review(self, state, judge):
            seen.append((matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision))
            return state

        def next_review(self, t):
            return t + 1

    torch.set_float32_matmul_precision("medium")
    try:
        torchcfr.solve("nfg2", Watching(), 1, dtype="float32", engine="torch")
        assert (torch.get_float32_matmul_precision(), matmul.fp32_precision) == ("medium", "tf32")
        torch.set_float32_matmul_precision("highest")
        matmul.fp32_precision = "tf32"  # the newer setting alone
        torchcfr.solve("nfg2", Watching(), 1, dtype="float32", engine="torch")
        assert matmul.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == [("ieee", "ieee")] * 2
