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
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise, repeat
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchcfr._util.archive import ARRAY, Member, crc32, fill_archive, packed
from torchcfr._util.distributed import Group, GroupError
from torchcfr._util.files import atomic_write, draft_of, write_error
from torchcfr.errors import InputError

BLOCK = 1 << 20  # the bytes of an array that have a checksum of their own
ALIGNMENT, PADDING = 64, 0xD935  # of an array in the file, and the zip field that pads to it
REMEDY = "All machines must share that folder, under one path."

Pieces = np.ndarray  # [n, 3] the first byte in an array, the end and the CRC-32; each in one block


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
        """The header of its .npy file."""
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
            # NFS would also read the pages of a readable file, and then write them back whole.
            with open(os.open(draft, os.O_WRONLY | getattr(os, "O_BINARY", 0)), "wb") as shared:
                group.gather(None)  # all have it open, before a failure of the leader removes it
                written = [_write(shared, array, start) for _, array, start in members]
                _sync(shared)
        except FileNotFoundError:
            raise InputError(f"Process {group.rank} does not see {draft}. {REMEDY}") from None
        except OSError as error:
            raise write_error(path, error) from error
        sizes = (array.nbytes for _, array, _ in members)
        parts = group.gather([*map(_by_block, written, sizes)])
        if file:
            checksums = {}
            for (info, array, _), *pieces in zip(members, *parts, strict=True):
                ends = np.append(np.arange(BLOCK, array.nbytes, BLOCK), array.nbytes)
                blocks = checksums[info.filename] = np.zeros(len(ends), np.uint32)
                np.bitwise_xor.at(blocks, *map(np.concatenate, zip(*pieces, strict=True)))
                crcs = np.append(crc32(array.header), blocks)
                info.CRC = _combined(crcs, array.nbytes - np.append(0, ends))
                file.seek(info.header_offset)
                file.write(info.FileHeader(zip64=True) + array.header)
            file.seek(end)
            rest["checksums"] = {"block": BLOCK, "members": checksums}
            fill_archive(file, kind, version, rest, [info for info, _, _ in members])
            _sync(file)
        if group.neighbours < group.size:  # one machine's cache may have undone another's writes
            group.gather(None)
            if not _reads_back(draft, zip((own[2] for own in members), written, strict=True)):
                raise InputError(
                    f"Cannot write {path}: its file system has lost some of what several machines "
                    "wrote at once. Use a folder on another."
                )
            group.gather(None)


def require_shared(folder: Path, group: Group) -> None:
    """Refuse the leader's `folder` unless every process sees what the leader writes there."""
    if group.size == 1:
        return
    probe = group.first(draft_of(folder.absolute() / "probe"))
    try:
        with group.agreed():
            if group.leads:
                probe.touch()
        for rank, seen in enumerate(group.gather(probe.exists())):
            if not seen:
                raise GroupError(f"Process {rank} does not see the folder {probe.parent}. {REMEDY}")
    finally:
        if group.leads:
            probe.unlink(missing_ok=True)


def read_runs(member: Member, runs: np.ndarray) -> np.ndarray:
    """This process's own numbers of a stored array, flattened."""
    own = np.empty(runs[:, 2].sum(), member.dtype)
    for there, here, length in runs.tolist():
        member.file.seek(member.start + there * own.itemsize)
        member.file.readinto(own[here : here + length].data)  # type: ignore[attr-defined]
    return own


def discrepancy(member: Member, own: np.ndarray, runs: np.ndarray, leads: bool) -> int:
    """This process's term in the check of a stored array against its CRC-32.

    The array is intact if the exclusive or of all the processes' terms is 0.
    """
    size = math.prod(member.shape)
    rest = member.crc ^ _combined([crc32(member.header)], [size * own.itemsize])
    return _checksum(own, runs, size) ^ (rest if leads else 0)


def _write(file: BinaryIO, array: Scattered, start: int) -> Pieces:
    """Write this process's runs of an array whose numbers begin at byte `start` of the file."""
    own, pieces = array.own().reshape(-1).view(np.uint8), []
    for there, here, length in (array.runs * array.dtype.itemsize).tolist():
        file.seek(start + there)
        edges = [there, *range(there // BLOCK * BLOCK + BLOCK, there + length, BLOCK)]
        for first, end in pairwise([*edges, there + length] if length else []):
            file.write(piece := own[first - there + here : end - there + here].data)
            pieces.append((first, end, crc32(piece)))
    return np.array(pieces, np.int64).reshape(-1, 3)


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _by_block(pieces: Pieces, nbytes: int) -> tuple[np.ndarray, np.ndarray]:
    """[n] the block of each piece of an array, and the piece's part of that block's CRC-32."""
    blocks = pieces[:, 0] // BLOCK
    return blocks, _shifted(pieces[:, 2], np.minimum((blocks + 1) * BLOCK, nbytes) - pieces[:, 1])


def _reads_back(path: str, arrays: Iterable[tuple[int, Pieces]]) -> bool:
    """Whether the file holds what was written. `arrays` has each one's first byte and pieces."""
    with open(path, "rb") as file:
        if hasattr(os, "posix_fadvise"):  # the server's copy is meant, and not this machine's
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        for start, pieces in arrays:
            for first, end, crc in pieces.tolist():
                file.seek(start + first)
                if crc32(file.read(end - first)) != crc:
                    return False
    return True


def _checksum(own: np.ndarray, runs: np.ndarray, size: int) -> int:
    """The runs' part of the CRC-32 of an array of this `size`."""
    crcs = [crc32(own[here : here + length].data) for _, here, length in runs.tolist()]
    return _combined(crcs, (size - runs[:, 0] - runs[:, 2]) * own.itemsize)


def _combined(crcs: Any, following: Any) -> int:
    """The CRC-32 of a whole from its pieces' `crcs` [n], and the bytes `following` [n] each."""
    return int(np.bitwise_xor.reduce(_shifted(crcs, following)))


def _shifted(crcs: Any, following: Any) -> np.ndarray:
    """[n] each piece's term in the CRC-32 of the whole, given the bytes `following` the piece.

    A CRC is linear in its bits, so that of the whole is the exclusive or of these terms.
    """
    from zlib_ng.zlib_ng import crc32_combine

    return np.fromiter(map(crc32_combine, crcs, repeat(0), following), np.uint32)
