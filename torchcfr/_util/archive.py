"""Stored formats: the version that each carries, and the container of saved runs.

That container is a zip of one JSON document and the arrays that it refers to.
"""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from torch import Tensor

from torchcfr._util.files import atomic_write
from torchcfr.errors import InputError

HEADER = "header.json"
ARRAY = "$array"
OPENERS = {
    "torchcfr solution": "Solution.load(path)",
    "torchcfr deep run": "deep.train(game, iterations=0, start=path)",
}


def write_archive(
    path: str | os.PathLike[str], kind: str, version: int, content: Mapping[str, Any]
) -> None:
    """Save nested dicts and lists of plain values, arrays and tensors, atomically."""
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:

        def pack(value: Any, name: str) -> Any:
            if callable(value):  # a large array, made only now so that one is held at a time
                value = value()
            if isinstance(value, Tensor):
                value = value.numpy(force=True)
            if isinstance(value, np.ndarray):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, value, allow_pickle=False)
                return {ARRAY: f"{name}.npy"}
            if isinstance(value, Mapping):
                return {key: pack(v, f"{name}/{key}".lstrip("/")) for key, v in value.items()}
            if isinstance(value, list | tuple) and not set(map(type, value)) <= {str, int, float}:
                return [pack(item, f"{name}/{index}") for index, item in enumerate(value)]
            return value

        header = {"format": kind, "version": version, **pack(content, "")}
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header))


@contextmanager
def read_archive(path: str | os.PathLike[str], kind: str, version: int) -> Iterator[dict[str, Any]]:
    """What `write_archive` saved, with numpy arrays. A failure in the block means damage, too."""
    try:
        file = open(os.path.expanduser(path), "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            text = archive.read(HEADER)

            def unpack(item: dict[str, Any]) -> Any:
                if ARRAY not in item:
                    return item
                with archive.open(item[ARRAY]) as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                    member.read()  # reading a member to its end is what verifies its checksum
                return array

            header = json.loads(text)
            if header.get("format") in OPENERS.keys() - {kind}:
                raise InputError(f"{path} is no {kind}. {how_to_open(path)}")
            check_version(path, header, kind, version)
            yield json.loads(text, object_hook=unpack)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, json and numpy have many ways to report damage
        raise InputError(
            f"{path} is damaged, or is no {kind} ({type(error).__name__}: {str(error)[:80]}). "
            "Use another copy of it."
        ) from None


def how_to_open(path: str | os.PathLike[str]) -> str:
    """What an archive is and what opens it, for a user who has given it to another reader."""
    unreadable = OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile
    with suppress(*unreadable), zipfile.ZipFile(os.path.expanduser(path)) as archive:
        kind = json.loads(archive.read(HEADER))["format"]
        return f"It is a {kind}: open it with torchcfr.{OPENERS[kind]}."
    return "If it is a saved solution, open it with torchcfr.Solution.load(path)."


def check_version(path: object, header: Any, kind: str | None, version: int) -> None:
    """Refuse a file of another `kind` of format, or of a `version` after this release's."""
    header = header if isinstance(header, dict) else {}
    name, found = header.get("format"), header.get("version")
    if name != kind or not isinstance(found, int | float) or not found >= 1:
        raise InputError(
            f"{path} is damaged, or is no {kind or 'file of a run'}: it has the format {name!r}, "
            f"version {found!r}. Check the path, or use another copy of it."
        )
    if found > version:
        raise InputError(
            f"{path} has format version {found:g}, and this torchcfr reads up to {version}. "
            "Upgrade torchcfr."
        )
