"""Compiled kernels on disk.

numba's own cache runs whatever machine code it reads, and gives all processors one file name. Here
a file is named after its processor too, and begins with the checksum of the rest.
"""

import hashlib
import logging
import pickle
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from torchcfr._util.files import atomic_write, cache_folder

log = logging.getLogger("torchcfr")

CHECKSUM_BYTES = 32


class KernelCache(NullCache):
    """`name` must determine the kernel's code and the types of its arguments."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        path = self._path(context.codegen())
        with suppress(OSError):
            content = path.read_bytes()
            checksum, payload = content[:CHECKSUM_BYTES], content[CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that mean nothing to another process
            return
        path, payload = self._path(result.codegen), dumps(result._reduce())
        with suppress(OSError), atomic_write(path) as file:  # the cache may be read-only or full
            file.write(_checksum(path, payload) + payload)

    def _path(self, codegen: Any) -> Path:
        machine = codegen.magic_tuple(), llvmlite.__version__, sys.implementation.cache_tag
        key = hashlib.sha256(repr(machine).encode()).hexdigest()[:12]
        return cache_folder("kernels") / f"{self._name}_{key}.kernel"


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


@cache
def _announce() -> None:
    log.warning("Compiling kernels. They are cached, so later runs start at once.")
