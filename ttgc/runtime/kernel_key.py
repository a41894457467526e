"""A digest of everything that goes into a kernel's machine code.

Numba copies callees and constants into that code, but stamps only the kernel's own file. This follows the names in the
bytecode instead, so a change recompiles exactly the kernels that can reach it.
"""

import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = {"numpy", "numba", "llvmlite", "scipy", *sys.stdlib_module_names}  # known by name and version


def kernel_key(kernel: Any) -> bytes:
    """Of a dispatcher or a function, with all that it calls."""
    reached = [kernel]
    digest = hashlib.sha256()
    for routine in reached:  # which grows
        text, callees = _routine(routine)
        digest.update(text.encode())
        for callee in callees:
            if callee not in reached:
                reached.append(callee)
    return digest.digest()


def describe_type(kind: Any) -> str:
    """Numba's own name for a named tuple leaves out its fields, whose order the code depends on."""
    if not hasattr(kind, "types"):
        return str(kind)
    members = ", ".join(map(describe_type, kind.types))
    return f"{getattr(kind, 'instance_class', 'tuple')}{getattr(kind, 'fields', '')}({members})"


@functools.cache
def _routine(routine: Any) -> tuple[str, list[Any]]:
    """A text that changes whenever the routine does, and the routines that it names."""
    function = _function(routine)
    names = sorted(set(_names(function.__code__)))
    callees: list[Any] = []
    parts = [
        function.__code__,
        function.__defaults__,
        tuple(cell.cell_contents for cell in function.__closure__ or ()),
        tuple(_named(function.__globals__, names)),
        tuple(sorted(getattr(routine, "targetoptions", {}).items())),
    ]
    if hasattr(routine, "_defn"):  # an intrinsic also depends on the types and models that its file registers
        with suppress(OSError):
            parts.append(_source(function.__module__))
    return _describe(tuple(parts), callees), callees


def _function(value: Any) -> Any:
    """The Python function of a dispatcher or an intrinsic. Anything else stands for itself."""
    return getattr(value, "py_func", None) or getattr(value, "_defn", value)


@functools.cache
def _source(module: str) -> str:
    return inspect.getsource(sys.modules[module])


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _named(scope: dict[str, Any], names: list[str], within: tuple[ModuleType, ...] = ()) -> Iterator[tuple[str, Any]]:
    """What the names mean in a scope, and as attributes of the modules among them."""
    for name in names:
        if name in scope:
            value = scope[name]
            yield name, value
            if isinstance(value, ModuleType) and not _is_library(value.__name__) and value not in within:
                yield from _named(vars(value), names, (*within, value))


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _describe(value: Any, callees: list[Any]) -> str:
    """The same text in every process. Routines are only named, and added to `callees`."""
    if isinstance(value, CodeType):
        arguments = value.co_argcount, value.co_varnames, value.co_freevars
        return _describe((value.co_code, value.co_consts, value.co_names, arguments), callees)
    if isinstance(value, tuple):
        members = ", ".join(_describe(member, callees) for member in value)
        return f"{_describe(type(value), callees)}({members})"
    if isinstance(value, set | frozenset):
        return repr(sorted(_describe(member, callees) for member in value))
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | Enum | None):
        return repr(value)
    if isinstance(value, type):
        contents = [getattr(value, name, "") for name in ("_fields", "_field_defaults", "__members__")]
        return f"{value.__module__}.{value.__qualname__}{contents}"
    if isinstance(function := _function(value), FunctionType):
        if not _is_library(function.__module__):
            callees.append(value)
        return f"{function.__module__}.{function.__qualname__}"
    return str(getattr(value, "__name__", type(value).__name__))
