"""Compiling a module of kernels for one precision, and caching the result.

Kernel modules are plain Python. Their constants, such as the vector width, are globals that get
their values here, in a private copy of each function for each combination that it sees.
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
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from numba.types import Type

from torchcfr._util import clock
from torchcfr._util.collector import without_collector
from torchcfr._util.kernels.cache import KernelCache
from torchcfr._util.kernels.pipeline import KernelLibrary
from torchcfr._util.kernels.target import CONTEXT, Callee, Kernel

_kernels: dict[Any, Any] = {}
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a compilation that is half done
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def compile_kernel(
    function: Callable[..., Any], arguments: tuple[Any, ...], **constants: Any
) -> Callable[..., Any]:
    """`function`, compiled for arguments like these, or of these types. It releases the GIL.

    The functions of this package that it calls are compiled with it. In all of them, the globals
    named in `constants` have those values, which may be other such functions. The constants' reprs
    key the cache, and must determine the arguments' types: name the precision among them.
    """
    shown = sorted((name, _shown(value)) for name, value in constants.items())
    with _lock:
        if (name := repr((function.__module__, function.__name__, shown))) not in _kernels:
            digest = _digest(name, function, constants)
            signature = tuple(a if isinstance(a, Type) else numba.typeof(a) for a in arguments)
            _kernels[name] = _compile(function, signature, digest, constants)
        return _kernels[name]


def compile_function(define: Callable[[Any], None], signature: Any, key: str) -> int:
    """The address of the LLVM function that `define` fills in. `key` must determine its code."""
    name, codegen = f"routine_{_digest(key, define)}", CONTEXT.codegen()
    with clock.paused(), _lock, global_compiler_lock:
        if name not in _kernels:
            if (code := KernelCache(name).read(codegen)) is not None:
                library = codegen.unserialize_library(code)
            else:
                library = KernelLibrary(codegen, name)
                define(ir.Function(module := library.create_ir_module(name), signature, name))
                library.add_ir_module(module)
                library.finalize()
                KernelCache(name).write(codegen, library.serialize_using_object_code())
            _kernels[name] = library
        return _kernels[name].get_pointer_to_function(name)


class flushing_subnormals:
    """Long discounted runs decay into subnormal numbers, on which many processors crawl."""

    def __enter__(self) -> None:
        tiny = 5e-324
        self._before = tiny * 2 == 0
        torch.set_flush_denormal(True)  # for this thread alone

    def __exit__(self, *_: object) -> None:
        torch.set_flush_denormal(self._before)


def _compile(function: Any, signature: Any, digest: str, constants: dict[str, Any]) -> Any:
    copy = _specialise(function, constants, {})
    copy.__qualname__ = f"{function.__name__}_{digest}"
    kernel = Kernel(copy)
    kernel._cache = KernelCache(copy.__qualname__)
    with clock.paused(), without_collector():
        kernel.compile(signature)
    kernel.disable_compile()
    return kernel


def _specialise(function: Any, constants: dict[str, Any], done: dict[Any, Any]) -> FunctionType:
    """A copy of `function` that sees the constants, and compiled copies of its callees.

    It is named after all that it sees. Kernels share a callee of one name, which is compiled once.
    """
    seen = {name: constants[name] for name in function.__code__.co_names if name in constants}
    shown = {name: _shown(value) for name, value in seen.items()}
    for name, callee in _callees(function, constants).items():
        if callee not in done:
            inner = _specialise(callee, constants, done)
            if (key := inner.__qualname__) not in _kernels:
                _kernels[key] = Callee(inner)
            done[callee] = _kernels[key]
        seen[name], shown[name] = done[callee], done[callee].__qualname__
    namespace = function.__globals__ | seen
    copy = FunctionType(function.__code__, namespace, function.__name__, function.__defaults__)
    digest = hashlib.sha256(repr((_shown(function), shown)).encode()).hexdigest()[:24]
    copy.__qualname__ = f"{function.__name__}_{digest}"
    return copy


def _shown(value: Any) -> Any:
    """A function's own repr has its address."""
    return (value.__module__, value.__name__) if isinstance(value, FunctionType) else value


def _callees(function: Any, constants: dict[str, Any]) -> dict[str, FunctionType]:
    """The functions of this package that it names."""
    known = function.__globals__
    named = ((k, constants.get(k, known[k])) for k in function.__code__.co_names if k in known)
    functions = ((name, own) for name, own in named if isinstance(own, FunctionType))
    return {name: own for name, own in functions if own.__module__.startswith("torchcfr.")}


def _digest(key: str, function: Callable[..., Any], constants: dict[str, Any] | None = None) -> str:
    """Of `key`, and of the code in this folder and in that of each function that a kernel reaches.

    numba only notices edits to a kernel's own file.
    """
    reached = [function]
    for caller in reached:
        reached += [own for own in _callees(caller, constants or {}).values() if own not in reached]
    folders = {Path(__file__).parent, *(Path(own.__code__.co_filename).parent for own in reached)}
    sources = b"".join(sorted(map(_sources, folders)))
    return hashlib.sha256(f"{key} {numba.__version__}".encode() + sources).hexdigest()[:24]


@cache
def _sources(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.glob("*.py"))))).digest()
