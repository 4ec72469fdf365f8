"""Compiled kernels on disk.

numba's own cache runs whatever machine code it reads, and gives all processors one file name. Here
a file is named after its processor too, and begins with the checksum of the rest. One that another
user could have written is not read.
"""

import hashlib
import logging
import os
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

from torchcfr._util.files import HAS_OWNERS, atomic_write, cache_folder, if_own

log = logging.getLogger("torchcfr")

CHECKSUM_BYTES = 32


class KernelCache(NullCache):
    """`name` must determine the kernel's code and the types of its arguments."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (found := self.read(context.codegen())) is None:
            return _announce()
        return CompileResult._rebuild(context, *found)

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # addresses that mean nothing to another process
            self.write(result.codegen, result._reduce())

    def read(self, codegen: Any) -> Any:
        """What `write` was given, or None."""
        path = self._path(codegen)
        with suppress(OSError), if_own(path) as own, own.open("rb") as file:
            checksum, payload = file.read(CHECKSUM_BYTES), file.read()
            if checksum == _checksum(path, payload):
                return pickle.loads(payload)
        return None

    def write(self, codegen: Any, code: Any) -> None:
        path, payload = self._path(codegen), dumps(code)
        with suppress(OSError), atomic_write(path, 0o600) as file:  # it may be read-only or full
            file.write(_checksum(path, payload) + payload)

    def _path(self, codegen: Any) -> Path:
        machine = codegen.magic_tuple(), llvmlite.__version__, sys.implementation.cache_tag
        user = os.geteuid() if HAS_OWNERS else None
        key = hashlib.sha256(repr((machine, user)).encode()).hexdigest()[:12]
        return cache_folder("kernels") / f"{self._name}_{key}.kernel"


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


@cache
def _announce() -> None:
    log.warning("Compiling kernels. They are cached, so later runs start at once.")
