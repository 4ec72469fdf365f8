"""Writing to a path that a user gave."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from torchcfr.errors import InputError
from torchcfr.files import atomic_write


class WriteError(InputError, OSError):
    """The cause may be the path or the disk, so a handler of either kind catches it."""


@contextmanager
def output_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """`atomic_write`, with ~ for the home folder and an error that names the file."""
    path = os.path.expanduser(path)
    if os.path.isdir(path or "."):
        raise WriteError(f"Cannot write {path!r}, which is a folder. Give a file's name in it.")
    try:
        with atomic_write(path) as file:
            yield file
    except OSError as cause:
        # Making a folder where a file is fails with "File exists", which would mislead.
        reason = "Not a directory" if isinstance(cause, FileExistsError) else cause.strerror
        error = WriteError(f"Cannot write {path}: {reason or cause}. Check the path and the disk.")
        error.strerror = reason
        raise error from cause
