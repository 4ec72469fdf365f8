"""Compiling a module of kernels for one rule and one precision, and caching the result.

Kernel modules are plain Python. Their constants (the vector width, the rule) are globals that get
their values here, in a private copy of the module for each combination.
"""

import hashlib
import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import torch

from torchcfr._util.files import cache_folder
from torchcfr.engines.fused.rules import Program, vectorise

log = logging.getLogger("torchcfr")

# No allocation or reference counting, no Python wrappers inside, no checks for division by zero.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_kernels: dict[Any, Any] = {}
_lock = threading.Lock()


def compile_kernel(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    program: Program | None = None,
    **constants: Any,
) -> Callable[..., Any]:
    """`function`, compiled for arguments of these types. It releases the GIL.

    The functions of this package that it calls are compiled with it. In all of them, the globals
    named in `constants` have those values, and `rule` runs `program`. The constants must determine
    the arguments' types: name the precision among them.
    """
    key = (function.__module__, function.__name__, program, sorted(constants.items()))
    with _lock:
        if (name := repr(key)) not in _kernels:
            digest = hashlib.sha256(name.encode() + _sources(function.__module__)).hexdigest()[:24]
            constants |= {"rule": vectorise(program)} if program else {}
            signature = tuple(map(numba.typeof, arguments))
            _kernels[name] = _compile(function, signature, digest, constants)
        return _kernels[name]


@contextmanager
def flushing_subnormals() -> Iterator[None]:
    """Long discounted runs decay into subnormal numbers, on which many processors crawl."""
    tiny = 5e-324
    before = tiny * 2 == 0
    torch.set_flush_denormal(True)  # for this thread alone
    try:
        yield
    finally:
        torch.set_flush_denormal(before)


def _compile(function: Any, signature: Any, digest: str, constants: dict[str, Any]) -> Any:
    def dispatcher() -> Any:
        # numba names its cache files after the function. With the digest in the name, each file
        # only ever holds one kernel, and processes that write it at once write the same thing.
        copy = _specialise(function, constants, digest, {})
        return numba.njit(nogil=True, **OPTIONS)(copy)

    kernel, folder = dispatcher(), cache_folder("kernels")
    files = f"*/*{digest}*"
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        if not any(folder.glob(files)):
            _announce()
        kernel.enable_caching()
        kernel.compile(signature)
    except numba.core.errors.NumbaError:
        raise
    except Exception:  # the cache is read-only, full or damaged
        with suppress(OSError):
            for file in folder.glob(files):
                file.unlink()
        kernel = dispatcher()
        kernel.compile(signature)
    finally:
        numba.config.CACHE_DIR = before
    kernel.disable_compile()
    return kernel


@cache
def _announce() -> None:
    log.warning("Compiling kernels. They are cached, so later runs start at once.")


def _specialise(
    function: Any, constants: dict[str, Any], digest: str, done: dict[Any, Any]
) -> FunctionType:
    """A copy of `function` that sees the constants, and compiled copies of its callees."""
    namespace = function.__globals__ | constants
    for name in function.__code__.co_names:
        callee = namespace.get(name)
        if isinstance(callee, FunctionType) and callee.__module__.startswith(str(__package__)):
            if callee not in done:
                copy = _specialise(callee, constants, digest, done)
                done[callee] = numba.njit(forceinline=True, no_cpython_wrapper=True, **OPTIONS)(
                    copy
                )
            namespace[name] = done[callee]
    copy = FunctionType(function.__code__, namespace, function.__name__, function.__defaults__)
    copy.__qualname__ = f"{function.__name__}_{digest}"
    return copy


@cache
def _sources(module: str) -> bytes:
    """The code behind a module's kernels. numba only notices edits to a kernel's own file."""
    names, pending = set(), [module, __name__]
    while pending:
        if (name := pending.pop()) not in names and name.startswith(f"{__package__}."):
            names.add(name)
            values = vars(sys.modules[name]).values()
            pending += [str(getattr(value, "__module__", "")) for value in values]
    texts = (Path(str(sys.modules[name].__file__)).read_bytes() for name in sorted(names))
    return numba.__version__.encode() + b"".join(texts)
