"""Processes: a pool of workers, a parallel `map` on it, and holding Ctrl-C back."""

import _signal  # type: ignore[import-not-found]
import atexit
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple, Self, TypeVar

import torch

from torchcfr.errors import InputError

A = TypeVar("A")
B = TypeVar("B")

AHEAD = 4  # inputs for each worker that may wait, so that a slow one does not idle the others
EXIT_SECONDS = 10  # how long a closed worker may take to end by itself


class WorkerLostError(InputError):
    """A worker process ended before it answered."""


class Worker(NamedTuple):
    """The parent's handle on a process that answers each request with (result, error)."""

    send: Callable[[Any], object]
    receive: Callable[[], Any]
    kill: Callable[[], object]
    close: Callable[[], object]  # frees the pipes, and waits for the process to end

    def call(self, request: Any, timeout: float | None = None) -> Any:
        """The answer to `request`. What the worker raises is raised here.

        timeout: the seconds after which the worker is killed, and `TimeoutError` is raised.
        """
        alarm, began = threading.Timer(timeout or 0, self.kill), time.monotonic()
        if timeout is not None:
            alarm.start()
        try:
            self.send(request)
            result, error = self.receive()
        except (OSError, EOFError, pickle.UnpicklingError):
            if timeout is not None and time.monotonic() - began >= timeout:
                raise TimeoutError from None
            raise WorkerLostError(
                "A worker was killed, perhaps for lack of memory. Use fewer."
            ) from None
        finally:
            alarm.cancel()
        if error is not None:
            raise error
        return result


class Pool:
    """Workers that each take one request at a time. Leaving its `with` block kills them.

    The standard library's executor cannot end a worker in mid-task, as Ctrl-C must.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._processes: list[Worker] = []
        self._idle: SimpleQueue[Worker] = SimpleQueue()
        self._threads = ThreadPoolExecutor(count)  # they start with the first `submit`

    def launch(self, start: Callable[[], Worker]) -> None:
        for _ in range(self.count):
            self._processes.append(worker := start())
            self._idle.put(worker)

    def call(self, request: Any) -> Any:
        """`Worker.call` of the next idle worker."""
        worker = self._idle.get()
        try:
            return worker.call(request)
        finally:
            self._idle.put(worker)

    def submit(self, function: Callable[..., B], *arguments: Any) -> Future[B]:
        """Run a `function` that uses `call`, without waiting for it."""
        return self._threads.submit(function, *arguments)

    def __enter__(self) -> Self:
        atexit.register(self.__exit__)  # or Python would wait for the workers of an open pool
        return self

    def __exit__(self, *_: object) -> None:
        atexit.unregister(self.__exit__)
        workers, self._processes = self._processes, []
        for worker in workers:
            worker.kill()
        self._threads.shutdown(cancel_futures=True)
        for worker in workers:
            worker.close()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch, and so the kernels, on one thread."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def process_context() -> Any:
    """How workers start. On Linux they are forked, unless the user has chosen "spawn".

    Python 3.14's default there, "forkserver", would import torch and the user's script in each.
    """
    method = multiprocessing.get_start_method(allow_none=True)
    forks = sys.platform == "linux" and method != "spawn"
    return multiprocessing.get_context("fork" if forks else method)


def in_order(
    function: Callable[[A], B], inputs: Iterable[A], workers: int
) -> Generator[B, None, None]:
    """A lazy `map` in `workers` processes of one thread each, which end when it is closed.

    With one worker, everything runs in this process. `function` goes to each worker once, and need
    not be picklable where workers are forked.
    """
    if workers == 1:
        yield from map(function, inputs)
        return
    _check_start()
    pending: deque[Future[B]] = deque()
    with Pool(workers) as pool:
        pool.launch(partial(child, function, process_context()))
        for item in inputs:
            pending.append(pool.submit(pool.call, item))
            if len(pending) > AHEAD * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def interpreter(script: str, arguments: Sequence[str]) -> Worker:
    """A fresh Python of one thread, whose `script` answers pickles on its standard streams.

    Unlike a child of `multiprocessing`, it neither forks nor runs the user's script again, and a
    daemonic process may start it.
    """
    process: Any = subprocess.Popen(
        [sys.executable, "-P", script, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )

    def close() -> None:
        with suppress(OSError), process:
            pass

    send, receive = partial(_dump, process.stdin), partial(pickle.load, process.stdout)
    return Worker(send, receive, process.kill, close)


def _dump(pipe: Any, message: Any) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _answer(function: Callable[[Any], Any], request: Any) -> tuple[Any, BaseException | None]:
    try:
        return function(request), None
    except BaseException as error:
        if not isinstance(error, InputError):  # a traceback is lost on the way
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
        return None, error
    finally:
        sys.stdout.flush()  # a worker ends by being killed


def child(function: Callable[[Any], Any], context: Any) -> Worker:
    """A process of the `multiprocessing` context, which answers requests with `function`."""
    ours, theirs = multiprocessing.Pipe()
    (process := context.Process(target=_serve_child, args=(function, theirs))).start()
    theirs.close()

    def close() -> None:
        ours.close()  # at which an idle child ends by itself
        process.join(EXIT_SECONDS)
        process.kill()
        process.join()

    return Worker(ours.send, ours.recv, process.kill, close)


def _serve_child(function: Callable[[Any], Any], pipe: Any) -> None:
    """A child's whole life. It leaves Ctrl-C to the parent, and ends when the parent does."""

    def exit_with_parent() -> None:
        parent.join()
        os._exit(1)

    parent = multiprocessing.parent_process() or multiprocessing.current_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)
    threading.Thread(target=exit_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):  # the parent has gone
        while True:
            pipe.send(_answer(function, pipe.recv()))


def _check_start() -> None:
    """A worker that is not forked imports the user's script, and dies if that starts workers."""
    context = process_context()
    if context.get_start_method() == "fork":
        return
    (trial := context.Process()).start()
    trial.join()
    if (trial.exitcode or 0) > 0:
        raise InputError(
            "A worker failed as it imported your script, which each one does on this system. Put "
            'the script\'s work under `if __name__ == "__main__":`, or give workers=1.'
        )


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Raise `KeyboardInterrupt` only after the block. A handler of the user's own is left alone."""
    # `signal` adds enum conversions to `_signal`, which would slow short runs.
    main = threading.current_thread() is threading.main_thread()
    if not main or _signal.getsignal(_signal.SIGINT) is not _signal.default_int_handler:
        yield
        return
    received: list[int] = []
    _signal.signal(_signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        _signal.signal(_signal.SIGINT, _signal.default_int_handler)
    if received:
        raise KeyboardInterrupt
