"""One command at a time in the folder of a run or a sweep."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from torchcfr.errors import InputError

LOCK = ".lock"


class InUseError(InputError):
    """Another command holds the folder."""


@contextmanager
def locked(folder: Path, new: bool = False) -> Iterator[Path]:
    """Hold `folder` from before it is first read, or if it must be `new`, one named like it.

    A command that fails before it writes leaves neither a lock file nor a folder that it made.
    """
    made = [path for path in folder.parents if not path.exists()]
    if new or not folder.exists():
        made.insert(0, folder := make_folder(folder, new))
    lock, was_there = FileLock(folder / LOCK), (folder / LOCK).exists()
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InUseError(f"{folder} is in use by a running command. Wait, or stop it.") from None
    try:
        yield folder
    except BaseException:
        # Windows cannot unlink an open file. Elsewhere, another command could take a released one.
        if sys.platform == "win32":
            lock.release()
        with suppress(OSError):
            if not was_there:
                (folder / LOCK).unlink(missing_ok=True)
            for path in made:
                path.rmdir()
        raise
    finally:
        lock.release()


def make_folder(folder: Path, new: bool) -> Path:
    """Commands that ask for a `new` folder in the same second each get their own."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    path, numbers = folder, count(2)
    while new:
        with suppress(FileExistsError):
            path.mkdir()
            return path
        path = folder.with_name(f"{folder.name}_{next(numbers)}")
    folder.mkdir(exist_ok=True)
    return folder
