"""A clock that stands still while kernels compile, so that an empty cache costs a run no time."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Paused(threading.local):
    seconds = 0.0


_paused = _Paused()


def now() -> float:
    """`time.perf_counter`, less what this thread has spent `paused`."""
    return time.perf_counter() - _paused.seconds


@contextmanager
def paused() -> Iterator[None]:
    began = now()
    try:
        yield
    finally:
        _paused.seconds += now() - began
