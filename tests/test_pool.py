"""The pool of worker processes, where they are forked."""

import multiprocessing
import os
import sys
import time
from contextlib import closing

import pytest

from torchcfr import InputError
from torchcfr._util.processes import in_order

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="each worker would import torch")


@pytest.fixture(autouse=True)
def no_worker_is_left():
    before = set(multiprocessing.active_children())
    yield
    assert set(multiprocessing.active_children()) <= before


def test_results_keep_their_order():
    def slow_at_first(number):
        time.sleep(0.05 * (number == 0))
        return number, os.getpid()

    numbers, workers = zip(*in_order(slow_at_first, range(30), 2), strict=True)
    assert numbers == tuple(range(30)) and os.getpid() not in workers


def test_an_error_arrives_with_its_place():
    with pytest.raises(ZeroDivisionError) as caught:
        list(in_order(lambda number: 1 / number, [1, 0], 2))
    assert "1 / number" in caught.value.__notes__[0]


def test_a_worker_that_dies_is_reported():
    with pytest.raises(InputError, match="worker was killed"):
        list(in_order(os._exit, [1, 1, 1], 2))


def test_closing_ends_work_in_progress():
    began = time.perf_counter()
    with closing(in_order(time.sleep, [0, 100, 100], 2)) as results:
        next(results)
    assert time.perf_counter() - began < 50
