"""Arrays that stay in their file. Each block has a checksum, which is verified on its first use."""

import mmap
import sys
import weakref
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcfr._util.archive import Member, crc32
from torchcfr.errors import InputError

NO_RESERVE = 0x4000  # Linux would otherwise refuse to map more than its memory


class _MappedArray(NamedTuple):
    path: str
    content: np.ndarray  # the array's bytes
    block: int  # bytes
    checksums: np.ndarray  # [blocks] CRC-32
    unverified: np.ndarray  # [blocks]


_MAPPED: dict[int, _MappedArray] = {}  # by the address of the array, while it is in use


def mapped(member: Member, block: int, checksums: np.ndarray) -> np.ndarray:
    """An array whose pages are read when they are used. `verify` a part before using it."""
    if checksums.shape != (-(-member.nbytes // block),):
        raise ValueError("the checksums do not fit their array")
    private: Any = {"access": mmap.ACCESS_COPY}
    if sys.platform == "linux":
        private = {"flags": mmap.MAP_PRIVATE | NO_RESERVE}
    pages = mmap.mmap(member.file.fileno(), 0, **private)
    array = np.ndarray(member.shape, member.dtype, pages, member.start)
    content = np.ndarray(member.nbytes, np.uint8, pages, member.start)
    unverified, address = np.ones(len(checksums), bool), array.ctypes.data
    _MAPPED[address] = _MappedArray(member.file.name, content, block, checksums, unverified)
    weakref.finalize(array, _MAPPED.pop, address)
    return array


def verify(view: Tensor, rows: Any = ...) -> Tensor:
    """Return `view`. If it lies in a mapped array, first check the blocks under `view[rows]`."""
    if _array_of(view) is not None and view.numel():
        run = view.ndim > 0 and view.stride(-1) == 1  # then a row is verified in one piece
        starts = np.array(0)
        for length, stride in list(zip(view.shape, view.stride(), strict=True))[: view.ndim - run]:
            starts = np.add.outer(starts, np.arange(length) * stride)
        verify_runs(view, starts[rows].ravel(), view.shape[-1] if run else 1)
    return view


def verify_runs(view: Tensor, starts: np.ndarray, length: int) -> None:
    """As `verify`, for `length` numbers in a row from each of `starts` in the view's memory."""
    if (own := _array_of(view)) is None:
        return
    starts = (int(view.storage_offset()) + starts) * view.itemsize
    firsts, ends = starts // own.block, (starts + length * view.itemsize - 1) // own.block + 1
    spans = set(zip(firsts.tolist(), ends.tolist(), strict=True))
    for k in {k for span in spans for k in range(*span) if own.unverified[k]}:
        if crc32(own.content[k * own.block :][: own.block].data) != own.checksums[k]:
            raise InputError(f"{own.path} is damaged: a checksum is wrong. Use another copy of it.")
        own.unverified[k] = False


def _array_of(view: Tensor) -> _MappedArray | None:
    with suppress(RuntimeError):  # the tensors of torch.func have no address
        return _MAPPED.get(view.untyped_storage().data_ptr()) if _MAPPED else None
    return None


def unverified(owner: object, name: str) -> Any:
    """The field `name` of a solution (or None) without its check: the caller must `verify` it."""
    return getattr(owner, "__dict__", {}).get(name)
