"""Ctrl-C and SIGTERM as a request to stop, which work answers when its state is whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType


class Stop:
    """A `marker` file carries the request from a sweep, which `tells`, to jobs on any machine."""

    def __init__(self, marker: Path | None = None, *, tells: bool = False) -> None:
        self.marker, self.tells = marker, tells
        self.signal: int | None = None
        self.saved = False  # once all is, a single run need not finish its plots and exports

    @property
    def requested(self) -> bool:
        return self.signal is not None or (self.marker is not None and self.marker.exists())

    def listen(self) -> None:
        """Take over the signals, for good."""
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, self._handle)
            # submitit has its own plan for SIGTERM: it queues a pre-empted job again.
            handler = signal.getsignal(signal.SIGTERM)
            if handler is signal.SIG_DFL or isinstance(getattr(handler, "__self__", None), Stop):
                signal.signal(signal.SIGTERM, self._handle)

    @contextmanager
    def listening(self) -> Iterator[None]:
        before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        self.listen()
        try:
            yield
        finally:
            for number, handler in before.items():
                if signal.getsignal(number) != handler:
                    signal.signal(number, handler)

    def _handle(self, number: int, _: FrameType | None) -> None:
        again = self.signal == number == signal.SIGINT
        if again or (self.saved and self.marker is None):
            raise KeyboardInterrupt(number)
        self.signal = number
        if self.marker is not None and self.tells:
            with suppress(OSError):
                self.marker.touch()
