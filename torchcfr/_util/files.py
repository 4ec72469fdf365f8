"""Where caches live, and how a file is replaced without ever being half written."""

import os
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from platformdirs import user_cache_path

from torchcfr.errors import InputError

HAS_OWNERS = os.name == "posix"  # on Windows, the folder decides who has access
DRAFT_NAME = 40  # characters of a name that its draft keeps: at most 160 of a name's 255 bytes


def cache_folder(kind: str) -> Path:
    """The cache for one `kind` of thing, under `TORCHCFR_CACHE` or the user's cache folder."""
    return Path(os.environ.get("TORCHCFR_CACHE") or user_cache_path("torchcfr")) / kind


class WriteError(InputError, OSError):
    """A file cannot be written. The path or the disk may be at fault, so it is both errors."""


def write_error(path: object, cause: OSError) -> WriteError:
    # Making a folder where a file is fails with "File exists", which would mislead.
    reason = "Not a directory" if isinstance(cause, FileExistsError) else cause.strerror
    error = WriteError(f"Cannot write {path}: {reason or cause}. Check the path and the disk.")
    error.strerror = reason
    return error


@contextmanager
def atomic_write(path: str | os.PathLike[str], mode: int = 0o666) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once all of it is on disk."""
    path = os.path.expanduser(path)
    if os.path.isdir(path or "."):
        raise WriteError(f"Cannot write {path!r}, which is a folder. Give a file's name in it.")
    target = Path(path)
    draft = draft_of(target)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "wb", opener=partial(os.open, mode=mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace_file(draft, target)
    except OSError as cause:
        raise write_error(path, cause) from cause
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def if_own(path: Path) -> Iterator[Path]:
    """Open a cached file only if this user owns it and no one else can write it.

    Otherwise it raises `PermissionError`. The path that it gives stays with the file that was
    checked, even if another file takes that name later.
    """
    if not HAS_OWNERS:
        yield path
        return
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # a pipe would wait for a writer
    try:
        found = os.fstat(descriptor)
        if not stat.S_ISREG(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o022:
            raise PermissionError
        yield Path(f"/dev/fd/{descriptor}")
    finally:
        os.close(descriptor)


def draft_of(path: Path) -> Path:
    """A new, hidden name beside `path`, for writing what will replace it."""
    return path.with_name(f".{path.name[:DRAFT_NAME]}.{uuid.uuid4().hex[:8]}.tmp")


def replace_file(draft: Path, target: Path) -> None:
    """Replace `target` with `draft`, without giving other users more access than they had."""
    with suppress(OSError):  # there may be no target yet, and some file systems have no modes
        draft.chmod(draft.stat().st_mode & (target.stat().st_mode | 0o700))
    draft.replace(target)


def remove_drafts(folder: Path, names: Iterable[str]) -> None:
    """Remove the drafts that a killed process left of these `names`, which may have wildcards."""
    for name in names:
        for draft in folder.glob(f".{name[:DRAFT_NAME]}.{'[0-9a-f]' * 8}.tmp"):
            if draft.is_dir() and not draft.is_symlink():
                shutil.rmtree(draft)
            else:
                draft.unlink()
