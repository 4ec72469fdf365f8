"""Pausing Python's collector of cycles, which is slow while many objects are being made."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collector(lasting: bool = False) -> Iterator[None]:
    """`lasting` objects then join the oldest generation at once, without being searched."""
    if not gc.isenabled():  # the program or another thread has paused it, and will end the pause
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        # What a program has frozen must stay so. Python 3.12 itself freezes a few hundred objects.
        if lasting and gc.get_freeze_count() < 1000:
            gc.freeze()
            gc.unfreeze()
        gc.enable()
