"""An archive that many processes write at once, and read back, each only its own *runs* of numbers.

It is one ordinary file of `archive.py`, so it replaces the last one in a single step, and any other
number of processes can read it. A run is [its start in the file's array, its start in the process's
own, its length], in numbers of the flattened arrays.
"""

import io
import math
import os
import struct
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from typing import Any, BinaryIO

import numpy as np

from torchcfr._util.archive import ARRAY, Member, fill_archive, packed
from torchcfr._util.distributed import Group
from torchcfr._util.files import WriteError, atomic_write

ALIGNMENT, PADDING = 64, 0xD935  # of an array in the file, and the zip field that pads to it


@dataclass(frozen=True, eq=False)
class Scattered:
    """An array of which each number is in the `runs` [n, 3] of exactly one process."""

    shape: tuple[int, ...]
    dtype: np.dtype
    runs: np.ndarray
    own: Callable[[], np.ndarray]  # made only when it is written, so that one is held at a time

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def header(self) -> bytes:
        """That of a .npy file."""
        fields = {"descr": self.dtype.str, "fortran_order": False, "shape": self.shape}
        np.lib.format.write_array_header_1_0(text := io.BytesIO(), fields)
        return text.getvalue()


def write_jointly(
    path: str | os.PathLike[str], kind: str, version: int, content: Mapping[str, Any], group: Group
) -> None:
    """`write_archive` of the leader's `content`, whose `Scattered` arrays all processes fill."""
    members: list[tuple[zipfile.ZipInfo, Scattered, int]] = []  # with where its numbers start
    end = 0

    def place(value: Any, name: str) -> Any:
        nonlocal end
        if not isinstance(value, Scattered):
            return value
        info = zipfile.ZipInfo(f"{name}.npy")
        info.header_offset, info.CRC = end, 0
        info.file_size = info.compress_size = len(value.header) + value.nbytes
        gap = -(end + len(info.FileHeader(zip64=True)) + 4) % ALIGNMENT
        info.extra = struct.pack("<HH", PADDING, gap) + bytes(gap)
        members.append((info, value, end + len(info.FileHeader(zip64=True) + value.header)))
        end = members[-1][2] + value.nbytes
        return {ARRAY: info.filename}

    rest = packed(content, place)
    with group.agreed(), ExitStack() as stack:
        file = stack.enter_context(atomic_write(path)) if group.leads else None
        if file:  # NFS would send whole pages of a growing file, over the others' numbers
            file.truncate(end)
        draft = group.first(os.path.abspath(file.name) if file else "")
        try:
            with open(draft, "r+b") as shared:
                parts = [_write(shared, array, start) for _, array, start in members]
                shared.flush()
                os.fsync(shared.fileno())
        except OSError as error:
            raise WriteError(
                f"Cannot write {path}: {error.strerror}. Check the disk, and that all machines "
                "share this folder."
            ) from error
        checksums = np.bitwise_xor.reduce(group.gather(parts))
        if file:
            for (info, array, _), checksum in zip(members, checksums.tolist(), strict=True):
                info.CRC = checksum ^ _combined([zlib.crc32(array.header)], [array.nbytes])
                file.seek(info.header_offset)
                file.write(info.FileHeader(zip64=True) + array.header)
            file.seek(end)
            fill_archive(file, kind, version, rest, [info for info, _, _ in members])


def read_runs(member: Member, runs: np.ndarray) -> np.ndarray:
    """This process's own numbers of a stored array, flattened."""
    own = np.empty(runs[:, 2].sum(), member.dtype)
    for there, here, length in runs.tolist():
        member.file.seek(member.start + there * own.itemsize)
        member.file.readinto(own[here : here + length].data)  # type: ignore[attr-defined]
    return own


def discrepancy(member: Member, own: np.ndarray, runs: np.ndarray, leads: bool) -> int:
    """If the processes have read what was written, the exclusive or of their results is 0."""
    size = math.prod(member.shape)
    rest = member.crc ^ _combined([zlib.crc32(member.header)], [size * own.itemsize])
    return _checksum(own, runs, size) ^ (rest if leads else 0)


def _write(file: BinaryIO, array: Scattered, start: int) -> int:
    own = array.own().reshape(-1)
    for there, here, length in array.runs.tolist():
        file.seek(start + there * own.itemsize)
        file.write(own[here : here + length].data)
    return _checksum(own, array.runs, math.prod(array.shape))


def _checksum(own: np.ndarray, runs: np.ndarray, size: int) -> int:
    """The runs' part of the CRC-32 of an array of this `size`."""
    crcs = [zlib.crc32(own[here : here + length].data) for _, here, length in runs.tolist()]
    return _combined(crcs, (size - runs[:, 0] - runs[:, 2]) * own.itemsize)


def _combined(crcs: Any, following: Any) -> int:
    """The CRC-32 of a text from those [n] of its pieces, given the bytes `following` [n] each.

    A CRC is linear in its bits: each piece adds its own, moved on as if by that many zeros.
    """
    crcs, following = np.array(crcs, np.uint32), np.array(following, np.int64)
    for power in range(int(following.max(initial=0)).bit_length()):
        crcs = np.where(following >> power & 1, _moved(crcs, power), crcs)
    return int(np.bitwise_xor.reduce(crcs))


def _moved(crcs: np.ndarray, power: int) -> np.ndarray:
    """[n] moved on by 2 to this power of bytes."""
    bits = crcs[:, None] >> np.arange(32, dtype=np.uint32) & 1
    return np.bitwise_xor.reduce(bits * _moved_bits(power), 1)


@cache
def _moved_bits(power: int) -> np.ndarray:
    if power:
        return _moved(_moved_bits(power - 1), power - 1)
    return np.array([zlib.crc32(b"\0", 1 << k) ^ zlib.crc32(b"\0") for k in range(32)], np.uint32)
