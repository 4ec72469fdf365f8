"""Stored formats: the version that each carries, and the container of saved runs.

That container is a zip of one JSON document and the arrays that it refers to.
"""

import io
import json
import math
import os
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import numpy as np
import orjson
from numpy.lib import format as npy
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
    with atomic_write(path) as file:
        fill_archive(file, kind, version, content)


def fill_archive(
    file: BinaryIO,
    kind: str,
    version: int,
    content: Mapping[str, Any],
    earlier: Sequence[zipfile.ZipInfo] = (),
) -> None:
    """Write an archive from the file's position on. Its `earlier` members lie before that."""
    members = list(earlier)

    def put(value: Any, name: str) -> Any:
        if callable(value):  # a large array, made only now so that one is held at a time
            value = value()
        if isinstance(value, Tensor):
            value = value.numpy(force=True)
        if not isinstance(value, np.ndarray):
            return value
        members.append(_write_array(file, f"{name}.npy", np.asarray(value, order="C")))
        return {ARRAY: f"{name}.npy"}

    header = {"format": kind, "version": version, **packed(content, put)}
    with zipfile.ZipFile(file, "w") as archive:
        archive.infolist().extend(members)
        archive.writestr(zipfile.ZipInfo(HEADER), _as_json(header))


def _write_array(file: BinaryIO, name: str, array: np.ndarray) -> zipfile.ZipInfo:
    """As `np.save` into a zip, which would copy the numbers and take longer over their checksum."""
    npy.write_array_header_1_0(header := io.BytesIO(), npy.header_data_from_array_1_0(array))
    info, numbers = zipfile.ZipInfo(name), _bytes_of(array)
    info.header_offset, info.CRC = file.tell(), crc32(numbers, crc32(header.getvalue()))
    info.file_size = info.compress_size = header.tell() + array.nbytes
    info.external_attr = 0o600 << 16  # the mode that zipfile gives
    file.write(info.FileHeader(zip64=True) + header.getvalue())
    file.write(numbers)
    return info


def crc32(data: Any, earlier: int = 0) -> int:
    """As zlib's, and several times as fast."""
    from zlib_ng import zlib_ng

    return zlib_ng.crc32(data, earlier)


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _as_json(header: Mapping[str, Any]) -> bytes | str:
    """orjson writes a game's names ten times as fast, but would turn infinity into null."""

    def exact(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: exact(item) for key, item in value.items()}
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return [*map(exact, value)]
        quick = orjson.dumps(value) if isinstance(value, list) else b"null"
        return orjson.Fragment(json.dumps(value) if b"null" in quick else quick)

    try:
        return orjson.dumps(exact(header))
    except orjson.JSONEncodeError:  # text that is no valid Unicode, or a key that is no text
        return json.dumps(header)


def packed(value: Any, put: Callable[[Any, str], Any], name: str = "") -> Any:
    """Nested dicts and lists, with `put` of each other item and its path."""
    if isinstance(value, Mapping):
        return {key: packed(v, put, f"{name}/{key}".lstrip("/")) for key, v in value.items()}
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {str, int, float}:
        return [packed(item, put, f"{name}/{index}") for index, item in enumerate(value)]
    return put(value, name)


class Member:
    """An array in an open archive, which is not read yet."""

    def __init__(self, file: BinaryIO, archive: zipfile.ZipFile, name: str) -> None:
        self.file, self._archive, self._info = file, archive, archive.getinfo(name)
        self.name = name
        with archive.open(name) as member:
            npy.read_magic(member)
            self.shape, self._transposed, self.dtype = npy.read_array_header_1_0(member)
            length = member.tell()
            member.seek(0)
            self.header, self.crc = member.read(length), self._info.CRC
        self.nbytes = math.prod(self.shape) * self.dtype.itemsize

    @property
    def is_plain(self) -> bool:
        """Whether its numbers lie in the file as they do in memory."""
        whole = self._info.file_size == len(self.header) + self.nbytes
        return whole and not (self._info.compress_type or self._transposed or self.dtype.hasobject)

    @property
    def start(self) -> int:
        """Where its numbers lie in the file."""
        if not self.is_plain:
            raise ValueError(f"{self.name} is compressed, or is not as it was saved")
        self.file.seek(
            self._info.header_offset + 26
        )  # to the lengths of its name and its extra field
        lengths = struct.unpack("<HH", self.file.read(4))
        return self.file.tell() + sum(lengths) + len(self.header)

    def read(self) -> np.ndarray:
        if not self.is_plain:
            with self._archive.open(self.name) as member:
                array = npy.read_array(member, allow_pickle=False)
                member.read()  # reading a member to its end is what verifies its checksum
            return array
        self.file.seek(self.start)
        numbers = _bytes_of(array := np.empty(self.shape, self.dtype))
        count = self.file.readinto(numbers)  # type: ignore[attr-defined]
        if count != self.nbytes or crc32(numbers, crc32(self.header)) != self.crc:
            raise zipfile.BadZipFile(f"Bad CRC-32 for file {self.name!r}")
        return array


@contextmanager
def read_archive(
    path: str | os.PathLike[str], kind: str, version: int, unread: tuple[str, ...] = ()
) -> Iterator[dict[str, Any]]:
    """What `write_archive` saved, with numpy arrays. A failure in the block means damage, too.

    An array whose path begins with one of `unread` comes as a `Member`.
    """
    try:
        file = open(os.path.expanduser(path), "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:

            def unpack(item: Any) -> Any:
                if isinstance(item, list) and not {list, dict}.isdisjoint(map(type, item)):
                    return [*map(unpack, item)]
                if not isinstance(item, dict):
                    return item
                if ARRAY not in item:
                    return {key: unpack(value) for key, value in item.items()}
                member = Member(file, archive, item[ARRAY])
                return member if member.name.startswith(unread) else member.read()

            header = json.loads(archive.read(HEADER))
            if header.get("format") in OPENERS.keys() - {kind}:
                raise InputError(f"{path} is no {kind}. {how_to_open(path)}")
            check_version(path, header, kind, version)
            yield unpack(header)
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
