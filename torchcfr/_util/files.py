"""Where caches live, and how a file is replaced without ever being half written."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from platformdirs import user_cache_path

from torchcfr.errors import InputError


def cache_folder(kind: str) -> Path:
    """The cache for one `kind` of thing, under `TORCHCFR_CACHE` or the user's cache folder."""
    return Path(os.environ.get("TORCHCFR_CACHE") or user_cache_path("torchcfr")) / kind


class WriteError(InputError, OSError):
    """The cause may be the path or the disk, so a handler of either kind catches it."""


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once all of it is on disk."""
    path = os.path.expanduser(path)
    if os.path.isdir(path or "."):
        raise WriteError(f"Cannot write {path!r}, which is a folder. Give a file's name in it.")
    target = Path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as cause:
        # Making a folder where a file is fails with "File exists", which would mislead.
        reason = "Not a directory" if isinstance(cause, FileExistsError) else cause.strerror
        error = WriteError(f"Cannot write {path}: {reason or cause}. Check the path and the disk.")
        error.strerror = reason
        raise error from cause
    finally:
        with suppress(OSError):
            draft.unlink()
