"""The command replaces or deletes only what it wrote, which each folder records by checksum.

A file is written in a staging folder, recorded, and then moved into place. The record also keeps a
file's earlier checksums, so it stays true if the command is killed between those steps.
"""

import hashlib
import os
import re
import shutil
import sys
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from torchcfr._util.files import draft_of, remove_drafts, replace_file
from torchcfr.experiment.folders import (
    CHECKPOINT,
    CONFIG,
    CURVE,
    ERROR,
    PAGES,
    RESULT,
    SOLUTION,
    SWEEP,
    TABLE,
    TRIALS,
    damaged,
    holds_runs,
    read_record,
    sweep_of,
    write_record,
)

CHECKSUMS, STAGE = ".checksums.json", "torchcfr"
STATE = (CONFIG, RESULT, CURVE, SOLUTION, CHECKPOINT)  # what a run continues from
RESERVED = (*STATE, SWEEP, TRIALS)  # these are read by name, so they cannot be renumbered
EXPORTS = (*PAGES, TABLE, "node.csv", "node.png")
MOST_HASHED = 1 << 30  # bytes. One process would take long to read a larger checkpoint

# By file name. The list is empty if a release that kept no checksums wrote the file.
Checksums = dict[str, list[str]]


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """An empty folder inside `folder`, for the files that `publish` will take."""
    stage = draft_of(folder / STAGE)
    stage.mkdir(parents=True)
    try:
        yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def remove_stages(folder: Path, *names: str) -> None:
    """Remove what a killed command left half-written, including drafts of the files `names`."""
    remove_drafts(folder, [STAGE, CHECKSUMS, *names])


def publish(*drafts: Path) -> list[Path]:
    """Move staged files into their folder, in order, and return where they went.

    If the user has a strategy.csv there, or has edited ours, the new one is strategy.2.csv.
    """
    if not drafts:
        return []
    folder = drafts[0].parent.parent
    known = read_checksums(folder)
    targets = [_make_room(folder / draft.name, known) for draft in drafts]
    known = {name: sums for name, sums in known.items() if (folder / name).exists()}
    for draft, target in zip(drafts, targets, strict=True):
        known[target.name] = [*known.get(target.name, [])[-2:], _checksum(draft)]
    write_record(folder / CHECKSUMS, {"files": known})
    for draft, target in zip(drafts, targets, strict=True):
        replace_file(draft, target)
        for stale in set(_versions(folder / draft.name, known)) - {target}:
            _remove(stale, known)
    return targets


def publish_record(path: Path, content: dict[str, Any]) -> None:
    with staged(path.parent) as stage:
        write_record(stage / path.name, content)
        publish(stage / path.name)


def find_own(path: Path) -> Path | None:
    """The file that the command wrote for `path`, under that name or a numbered one."""
    known = read_checksums(path.parent)
    files = (file for file in _versions(path, known) if file.is_file())
    return next((f for f in files if not known[f.name] or _is_own(f, known)), None)


def remove_own(folder: Path, names: Iterable[str]) -> None:
    """Delete the files of these `names` that the command wrote, and none of the user's."""
    known = read_checksums(folder)
    for name in names:
        for path in _versions(folder / name, known):
            with suppress(FileNotFoundError):  # the jobs of a sweep all remove its pages
                _remove(path, known)


@contextmanager
def written_directly(path: Path) -> Iterator[None]:
    """For a `RESERVED` file that other code may write in the block, without a staging folder."""
    _make_room(path, read_checksums(path.parent))
    try:
        yield
    finally:
        if path.is_file():
            known = read_checksums(path.parent) | {path.name: [_checksum(path)]}
            write_record(path.parent / CHECKSUMS, {"files": known})


def inherit(folder: Path, names: Iterable[str]) -> None:
    """Record that a release without checksums may have written these files."""
    known: Checksums = {name: [] for name in names} | read_checksums(folder)
    write_record(folder / CHECKSUMS, {"files": known})


def read_checksums(folder: Path) -> Checksums:
    if not (path := folder / CHECKSUMS).is_file():
        # Earlier releases kept none. A job that failed under them has no result either.
        is_job = (folder / ".hydra").is_dir() and sweep_of(folder) is not None
        is_run = holds_runs(folder)
        return {name: [] for name in (*RESERVED, *EXPORTS) * is_run + (ERROR,) * is_job}
    known = read_record(path).get("files")
    if not isinstance(known, dict) or not all(isinstance(sums, list) for sums in known.values()):
        raise damaged(path)
    return known


def failure(folder: Path) -> str | None:
    """Why the job in `folder` failed, if it did."""
    path = find_own(folder / ERROR)
    return None if path is None else path.read_text("utf-8", "replace").partition("\n")[0]


def _make_room(path: Path, known: Checksums) -> Path:
    """Where a new `path` can be written without the loss of anything that is not ours."""
    unrecorded = known.get(path.name) == []
    if not os.path.lexists(path) or _is_own(path, known) or (unrecorded and path.name in STATE):
        return path
    if unrecorded or path.name in RESERVED:
        _set_aside(path)
        return path
    others = (path.with_stem(f"{path.stem}.{number}") for number in count(2))
    other = next(p for p in others if not os.path.lexists(p) or _is_own(p, known))
    print(f"Note: {path} is yours, and stays. The new one is {other.name}.", file=sys.stderr)
    return other


def _remove(path: Path, known: Checksums) -> None:
    if _is_own(path, known):
        path.unlink()
    elif not known[path.name] and path.exists():
        _set_aside(path)


def _set_aside(path: Path) -> None:
    others = (path.with_stem(f"{path.stem}.old{number or ''}") for number in count())
    kept = path.rename(next(other for other in others if not os.path.lexists(other)))
    print(f"Note: {path} may have your changes, so it is kept as {kept.name}.", file=sys.stderr)


def _versions(path: Path, known: Checksums) -> list[Path]:
    """The recorded files that have the name of `path`, with or without a number."""
    pattern = rf"{re.escape(path.stem)}(\.[0-9]+)?{re.escape(path.suffix)}"
    return [path.with_name(name) for name in known if re.fullmatch(pattern, name)]


def _is_own(path: Path, known: Checksums) -> bool:
    sums = known.get(path.name, [])
    if not sums or not path.is_file() or path.is_symlink():
        return False
    # Earlier releases hashed all of a large checkpoint too.
    return _checksum(path) in sums or (path.stat().st_size > MOST_HASHED and _hash(path) in sums)


def _checksum(path: Path) -> str:
    """A large zip file is hashed by its directory, which holds each member's CRC."""
    if path.stat().st_size > MOST_HASHED:
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            lines = (f"{own.filename} {own.file_size} {own.CRC}\n" for own in archive.infolist())
            return hashlib.sha256("".join(lines).encode()).hexdigest()
    return _hash(path)


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
