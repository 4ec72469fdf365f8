"""Compiling a module of kernels for one rule and one precision, and caching the result.

Kernel modules are plain Python. Their constants (the vector width, the rule) are globals that get
their values here, in a private copy of the module for each combination.
"""

import hashlib
import os
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import torch

from torchcfr._util.kernels.cache import KernelCache

# No allocation or reference counting, no Python wrappers inside, no checks for division by zero.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
INLINED = OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}

_kernels: dict[Any, Any] = {}
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a compilation that is half done
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def compile_kernel(
    function: Callable[..., Any], arguments: tuple[Any, ...], **constants: Any
) -> Callable[..., Any]:
    """`function`, compiled for arguments of these types. It releases the GIL.

    The functions of this package that it calls are compiled with it. In all of them, the globals
    named in `constants` have those values, or what their `generate()` makes. The constants' reprs
    key the cache, and must determine the arguments' types: name the precision among them.
    """
    key = function.__module__, function.__name__, sorted(constants.items())
    with _lock:
        if (name := repr(key)) not in _kernels:
            digest = hashlib.sha256(name.encode() + _sources(function.__module__)).hexdigest()[:24]
            constants |= {k: v.generate() for k, v in constants.items() if hasattr(v, "generate")}
            signature = tuple(map(numba.typeof, arguments))
            _kernels[name] = _compile(function, signature, digest, constants)
        return _kernels[name]


class flushing_subnormals:
    """Long discounted runs decay into subnormal numbers, on which many processors crawl."""

    def __enter__(self) -> None:
        tiny = 5e-324
        self._before = tiny * 2 == 0
        torch.set_flush_denormal(True)  # for this thread alone

    def __exit__(self, *_: object) -> None:
        torch.set_flush_denormal(self._before)


def _compile(function: Any, signature: Any, digest: str, constants: dict[str, Any]) -> Any:
    kernel = numba.njit(nogil=True, **OPTIONS)(_specialise(function, constants, digest, {}))
    kernel._cache = KernelCache(f"{function.__name__}_{digest}")
    kernel.compile(signature)
    kernel.disable_compile()
    return kernel


def _specialise(
    function: Any, constants: dict[str, Any], digest: str, done: dict[Any, Any]
) -> FunctionType:
    """A copy of `function` that sees the constants, and compiled copies of its callees."""
    namespace = function.__globals__ | constants
    for name in function.__code__.co_names:
        callee = namespace.get(name)
        if isinstance(callee, FunctionType) and callee.__module__.startswith("torchcfr."):
            if callee not in done:
                copy = _specialise(callee, constants, digest, done)
                done[callee] = numba.njit(copy, **INLINED)
            namespace[name] = done[callee]
    copy = FunctionType(function.__code__, namespace, function.__name__, function.__defaults__)
    copy.__qualname__ = f"{function.__name__}_{digest}"
    return copy


@cache
def _sources(module: str) -> bytes:
    """The code of this folder, and of the module's subpackage, such as engines/fused.

    A kernel may call no other. numba only notices edits to a kernel's own file.
    """
    here = Path(__file__).parent
    own = here.parents[1].joinpath(*module.split(".")[1:-1][:2])
    files = sorted([*here.glob("*.py"), *own.rglob("*.py")])
    return numba.__version__.encode() + b"".join(map(Path.read_bytes, files))
