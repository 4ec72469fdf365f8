"""Signals as requests to save or stop, which a run answers between two iterations."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any, Self

import psutil

WORKING = threading.Lock()  # held while a job of a sweep runs in this process
_ORPHANED = threading.Event()  # set once the process that launched this one is gone
STOP = ".torchcfr-stop"  # a file that asks all jobs of a sweep to stop, on whatever machine


class Stop:
    """Whether Ctrl-C or SIGTERM has asked the work to stop.

    folder: that of a sweep, or of many boards. A `STOP` file there is a request too.
    broadcasts: whether a signal creates that file, as in the process that launches the jobs.
    """

    def __init__(self, folder: Path | None = None, *, broadcasts: bool = False) -> None:
        self._marker = None if folder is None else folder / STOP
        self._broadcast = self._marker if broadcasts else None
        self.signal: int | None = None
        self.saved = False  # once a single run has saved, a signal skips its plots and exports

    @property
    def requested(self) -> bool:
        told = self._marker is not None and self._marker.exists()
        return self.signal is not None or told or _ORPHANED.is_set()

    def listen(self) -> None:
        """Take over the signals, for good."""
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, self._handle)
            # Under submitit, SIGTERM is left to `Requeue`: a job that ended would count as done.
            handler = signal.getsignal(signal.SIGTERM)
            if handler is signal.SIG_DFL or isinstance(getattr(handler, "__self__", None), Stop):
                signal.signal(signal.SIGTERM, self._handle)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over the signals within the block."""
        if self._broadcast:
            self._broadcast.unlink(missing_ok=True)
        before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        self.listen()
        try:
            yield
        finally:
            for number, handler in before.items():
                if signal.getsignal(number) != handler:
                    signal.signal(number, handler)
            if self._broadcast:
                self._broadcast.unlink(missing_ok=True)

    def _handle(self, number: int, _: FrameType | None) -> None:
        again = self.signal == number == signal.SIGINT
        if again or (self.saved and self._marker is None):
            raise KeyboardInterrupt(number)
        self.signal = number
        if self._broadcast:
            with suppress(OSError):
                self._broadcast.touch()


class Requeue:
    """Holds submitit's signals back in a `with` block, until the job has saved.

    Before a time limit or a pre-emption, submitit's handlers queue the job again and exit, or
    wait for the kill. Neither saves.
    """

    def __enter__(self) -> Self:
        self.pending: list[int] = []
        self._handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if getattr(signal.getsignal(number), "__module__", "").startswith("submitit."):
                    self._handlers[number] = signal.signal(number, self._hold)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self.pass_on()

    def pass_on(self) -> None:
        while self.pending:
            number = self.pending.pop(0)
            self._handlers[number](number, None)

    def _hold(self, number: int, _: FrameType | None) -> None:
        self.pending.append(number)


@cache
def end_with(parent: int) -> None:
    """Once the process `parent` is gone, stop this worker's job, let it save, and exit."""

    def watch() -> None:
        workers, command = [], psutil.Process().cmdline()[:3]
        with suppress(psutil.NoSuchProcess):
            launcher = psutil.Process(parent)
            for child in launcher.children():
                with suppress(psutil.Error):
                    workers += [child] if child.cmdline()[:3] == command else []
            while launcher.is_running() and launcher.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.1)
        _ORPHANED.set()
        with WORKING:
            for worker in workers:  # a worker that never got a job runs no such thread
                with suppress(psutil.Error):
                    worker.terminate()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
