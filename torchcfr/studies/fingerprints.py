"""A digest of all that decides a run, so that a stored one is never taken for another.

A rule is edited many times under one name, so the digest covers the user's code: its classes and
functions, and the helpers and constants that they refer to. Libraries count by name alone.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "torch", "torchcfr"}


def fingerprint(value: Any) -> str:
    """16 hexadecimal digits, which are the same in every process."""
    digest = hashlib.sha256()
    for part in _serialized(value, ()):
        digest.update(part)
    return digest.hexdigest()[:16]


def _serialized(value: Any, above: tuple[int, ...]) -> Iterator[bytes]:
    """The bytes to hash. `above` has the ids of the objects that contain `value`, to end cycles."""
    value = value.numpy(force=True) if isinstance(value, Tensor) else value
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif id(value) in above:
        yield b"^"
    elif (contents := _contents(value)) is None:
        yield f"{value!a},".encode()
    else:
        yield b"("
        for item in contents:
            yield from _serialized(item, (*above, id(value)))
        yield b")"


def _contents(value: Any) -> Any:
    """The values that make up this one; None if its `repr` says it all."""
    match value:
        case str() | bytes() | int() | float() | None:
            return None
        case list() | tuple() | np.ndarray():
            return value
        case Mapping():
            return list(value.items())
        case set() | frozenset():
            return sorted(map(repr, value))
        case ModuleType():
            return [value.__name__]
        case CodeType():
            return value.co_code, value.co_consts, value.co_names
        case MethodType():
            return value.__func__, value.__self__
        case partial():
            return value.func, value.args, value.keywords
        case property():
            return [value.fget]
        case cached_property():
            return [value.func]
        case type() if _is_users(value):
            return value.__name__, value.__bases__, _attributes(value)
    if isinstance(value, FunctionType) and _is_users(value):
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, _globals(value)
    if hasattr(value, "__wrapped__"):  # as by `staticmethod` or `cache`
        return [value.__wrapped__]
    if inspect.isclass(value) or inspect.isroutine(value):
        return [value.__name__]
    kind = type(value)
    opaque = kind.__repr__ is object.__repr__ or isinstance(value, nn.Module)
    if hasattr(value, "__dict__") and (opaque or is_dataclass(value) or _is_users(kind)):
        cached = (k for k in vars(value) if isinstance(getattr(kind, k, None), cached_property))
        names = vars(value).keys() - {*cached, *_unused_additions(value)}
        return kind, [(k, vars(value)[k]) for k in sorted(names)]
    return None


def _unused_additions(value: Any) -> list[str]:
    """Fields marked as "added" that have their defaults. Trials stored before them stay valid."""
    added = (f for f in fields(value) if "added" in f.metadata) if is_dataclass(value) else ()
    return [item.name for item in added if getattr(value, item.name) == item.default]


def _is_users(definition: Any) -> bool:
    """Whether a module, a class or a function is the user's, and not a library's."""
    module = definition.__name__ if inspect.ismodule(definition) else definition.__module__
    return str(module).partition(".")[0] not in LIBRARIES


def _attributes(kind: type) -> dict[str, Any]:
    """The class's attributes, without those that Python, `dataclass` and `ABC` add."""
    added = ("__", "_abc_")
    return {k: v for k, v in vars(kind).items() if k == "__call__" or not k.startswith(added)}


def _globals(function: FunctionType) -> list[Any]:
    """The global values that `function` names, also within the user's modules that it names."""
    names, codes = set[str](), [function.__code__]
    for code in codes:
        names.update(code.co_names)
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    found, scopes = [], [function.__globals__]
    for scope in scopes:
        for value in (scope[name] for name in sorted(names & scope.keys())):
            found.append(value)
            own = isinstance(value, ModuleType) and _is_users(value)
            if own and not any(vars(value) is known for known in scopes):
                scopes.append(vars(value))
    return found
