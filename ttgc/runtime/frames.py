"""Frames: named sizes, numbers, tables, scratch arrays and routines, which a kernel reaches through one pointer.

A kernel that is written over a frame and plain pointers allocates nothing, and `export/translation.py` prints it as C.
There a size is a constant, a table goes to flash, and the scratch arrays lie on the stack.
"""

from __future__ import annotations

import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model

from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import c_function

# The annotations of fields and arguments, beside int and float. Only their names are read.
Given = Any  # a pointer to numbers that are only read
Numbers = Any  # a pointer to numbers that may be written
Raw = Any  # a pointer to an array of another type, which no printed kernel reads
Routine = Any  # machine code with four pointers
Part = Any  # a function of a frame of its own and of pointers, which returns flags

_POINTER = types.CPointer(types.float64)
_PART = types.CPointer(types.int64)
_KINDS = {
    "int": types.int64, "float": types.float64, "Given": _POINTER, "Numbers": _POINTER, "Raw": types.voidptr,
    "Routine": types.int64, "Part": _PART,
}  # fmt: skip
_LINE = 8  # numbers in a cache line


class Frame:
    """A subclass only declares fields. Frames that are filled from the same values share those of the same name."""


class Scratch(NamedTuple):
    """The value of a field of `Numbers`."""

    size: int


class ByPrecision(NamedTuple):
    """The value of a field that differs in C of single precision."""

    double: Any
    single: Any


Values = Mapping[str, Any]  # by field; a field without one is 0


def _name(annotation: Any) -> str:
    return annotation if isinstance(annotation, str) else str(annotation.__name__)


def fields_of(kind: type[Frame]) -> tuple[tuple[str, str], ...]:
    """Each name with its annotation. The class's module must postpone its annotations."""
    declared = (item for base in reversed(kind.__mro__) for item in inspect.get_annotations(base).items())
    return tuple((name, _name(annotation)) for name, annotation in declared)


def frame_of(function: Callable[..., Any]) -> type[Frame]:
    """That of its first argument."""
    kind: type[Frame] = function.__globals__[_name(next(iter(function.__annotations__.values())))]
    return kind


class _FrameType(types.Type):  # type: ignore[misc]
    """A pointer to a block of words: the address of the part that it is for, and then the fields."""

    def __init__(self, fields: tuple[tuple[str, str], ...]) -> None:
        self.places = {name: (place, kind) for place, (name, kind) in enumerate(fields, 1)}
        super().__init__(name=f"Frame{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}")


register_model(_FrameType)(lambda manager, kind: models.PrimitiveModel(manager, kind, ir.IntType(64).as_pointer()))


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _FrameType

    def generic_resolve(self, frame: _FrameType, name: str) -> Any:
        return _KINDS[frame.places[name][1]] if name in frame.places else None


def _load_field(context: Any, builder: Any, frame: _FrameType, block: Any, name: str) -> Any:
    place, kind = frame.places[name]
    word = builder.gep(block, [ir.IntType(64)(place)])
    value = builder.load(builder.bitcast(word, context.get_value_type(_KINDS[kind]).as_pointer()))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


infer_getattr(_Fields)
lower_getattr_generic(_FrameType)(_load_field)


def opener(kind: type[Frame]) -> Any:
    """For kernels that Python calls: a function that turns a block into its frame."""
    fields = fields_of(kind)

    def opened(_: Any, block: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return context.make_array(block)(context, builder, arguments[0]).data

        return _FrameType(fields)(block), build

    return intrinsic(opened)


def _tail(_: Any, numbers: Any, first: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        is_array = isinstance(numbers, types.Array)
        start = context.make_array(numbers)(context, builder, arguments[0]).data if is_array else arguments[0]
        return builder.gep(start, [arguments[1]])

    return _POINTER(numbers, types.int64), build


def _absent(_: Any) -> Any:
    return _POINTER(), lambda context, *_: context.get_constant_null(_POINTER)


def _is_given(_: Any, numbers: Any) -> Any:
    def build(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.icmp_unsigned("!=", arguments[0], arguments[0].type(None))

    return types.boolean(numbers), build


def _invoke(_: Any, routine: Any, *pointers: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = arguments[0]
        given = [builder.extract_value(arguments[1], k) for k in range(len(pointers))]
        result = ir.VoidType()
        if routine == _PART:
            given = [address, *given]
            address = builder.load(address)
            result = ir.IntType(64)
        kind = ir.FunctionType(result, [each.type for each in given])
        flags = builder.call(builder.inttoptr(address, kind.as_pointer()), given)
        return flags if routine == _PART else ir.IntType(64)(0)

    return types.int64(routine, types.StarArgTuple.from_types(pointers)), build


tail = intrinsic(_tail)  # (numbers, first): a pointer to numbers[first:], of a pointer or a contiguous array
absent = intrinsic(_absent)  # (): the null pointer
is_given = intrinsic(_is_given)  # (pointer): whether it is any other
invoke = intrinsic(_invoke)  # (routine or part, pointers...): the flags of a part


@functools.cache
def part_address(function: Callable[..., int]) -> int:
    pointers = [_POINTER] * (function.__code__.co_argcount - 1)
    _compiled_parts.append(c_function(function, types.int64(_FrameType(fields_of(frame_of(function))), *pointers)))
    return int(_compiled_parts[-1].address)


_compiled_parts: list[Any] = []  # their code lives as long as they do


def aligned(size: int) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    memory = np.zeros(size + _LINE)
    start = -memory.ctypes.data % (8 * _LINE) // 8
    return memory[start : start + size]


def aligned_copy(numbers: Any) -> Array:
    copy = aligned(np.size(numbers))
    copy[:] = np.ravel(numbers)
    return copy


class Blocks:
    """A frame and those of its parts, for one thread. A kernel may use `block` as long as this object lives.

    Tables are contiguous arrays, and a routine is an object with an `address`.
    """

    def __init__(self, kind: type[Frame], values: Values) -> None:
        self._values = {name: each.double if isinstance(each, ByPrecision) else each for name, each in values.items()}
        sizes = {name: each.size for name, each in self._values.items() if isinstance(each, Scratch)}
        starts = np.cumsum([0, *(-(-size // _LINE) * _LINE for size in sizes.values())])
        memory = aligned(starts[-1])
        self.scratch = {name: memory[start : start + size] for (name, size), start in zip(sizes.items(), starts)}
        self._parts: dict[str, np.ndarray] = {}
        self.block = self._filled("", kind, 0)

    def _filled(self, name: str, kind: type[Frame], address: int) -> np.ndarray:
        fields = fields_of(kind)
        block = self._parts[name] = np.zeros(1 + len(fields), np.int64)  # a part may refer to itself
        block[:] = [address, *(self._word(*field) for field in fields)]
        return block

    def _word(self, name: str, kind: str) -> int:
        value: Any = self.scratch.get(name, self._values.get(name))
        if value is None:
            return 0
        if kind == "int":
            return int(value)
        if kind == "float":
            return int(np.float64(value).view(np.int64))
        if kind == "Routine":
            return int(value.address)
        if kind == "Part":
            if name not in self._parts:
                self._filled(name, frame_of(value), part_address(value))
            value = self._parts[name]
        assert value.flags.c_contiguous and (kind in ("Raw", "Part") or value.dtype == np.float64), name
        return int(value.ctypes.data)
