"""Vectors of eight single-precision numbers for compiled code, with the operators + - * /.

They are read from and written to a place in an array or behind a pointer. LLVM maps them to whatever the CPU has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import ArrayLike, NDArray

Singles = NDArray[np.float32]
Pointer = Any  # to single-precision numbers
Lanes = Any

LANES = 8
LINE = 16  # numbers in a cache line
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


def in_eights(count: int) -> int:
    return -(-count // LANES) * LANES


def aligned_zeros(*shape: int) -> Singles:
    """They start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + LINE, np.float32)
    start = -memory.ctypes.data // memory.itemsize % LINE
    return memory[start : start + size].reshape(shape)


def in_rows(matrix: ArrayLike) -> Singles:
    """An aligned copy, with zeros that fill each row to whole vectors."""
    matrix = np.asarray(matrix)
    rows = aligned_zeros(*matrix.shape[:-1], in_eights(matrix.shape[-1]))
    rows[..., : matrix.shape[-1]] = matrix
    return rows


class _Eight(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Eight")


_lanes = _Eight()
register_model(_Eight)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, data = signature.args[0], arguments[0]
    if isinstance(kind, types.Array):
        data = context.make_array(kind)(context, builder, data).data
    return builder.gep(data, [arguments[1]])


def _shuffle(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def _in_every_lane(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return value if kind == _lanes else _in_every_lane(builder, context.cast(builder, value, kind, types.float32))


def _llvm(builder: Any, name: str, arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f32"), arguments)


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    """Either side may be a number."""

    def result(a: Any, b: Any) -> Any:
        return _lanes if _lanes in (a, b) else None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (_as_lanes(context, builder, *each) for each in zip(signature.args, arguments))
        return getattr(builder, instruction)(a, b)

    type_callable(symbol)(lambda _: result)
    for kinds in ((_Eight, _Eight), (_Eight, types.Number), (types.Number, _Eight)):
        lower_builtin(symbol, *kinds)(build)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _at(_: Any, array: Any, index: Any) -> Any:
    return types.CPointer(types.float32)(array, types.intp), _address


def _load(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(builder.bitcast(_address(context, builder, *call), _VECTOR.as_pointer()), align=4)

    return _lanes(array, types.intp), build


def _repeat(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> Any:
        return _in_every_lane(builder, builder.load(_address(context, builder, *call)))

    return _lanes(array, types.intp), build


def _spread(_: Any, number: Any) -> Any:
    return _lanes(types.float32), lambda _, builder, __, arguments: _in_every_lane(builder, arguments[0])


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), _VECTOR.as_pointer())
        builder.store(arguments[2], address, align=4)

    return types.void(array, types.intp, value), build


def _store_totals(_: Any, array: Any, index: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def fold(x: Any, y: Any, first: list[int], offset: int) -> Any:
            return builder.fadd(_shuffle(builder, x, y, first), _shuffle(builder, x, y, [i + offset for i in first]))

        left, right = (fold(arguments[i], arguments[i + 1], [0, 8, 1, 9, 4, 12, 5, 13], 2) for i in (2, 4))
        halves = fold(left, right, [0, 1, 8, 9, 4, 5, 12, 13], 2)
        totals = fold(halves, halves, [0, 1, 2, 3], 4)
        address = builder.bitcast(_address(context, builder, signature, arguments), totals.type.as_pointer())
        builder.store(totals, address, align=4)

    return types.void(array, types.intp, a, b, c, d), build


def _summed(_: Any, a: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        total = arguments[0]
        for half in (4, 2, 1):
            parts = (_shuffle(builder, total, total, list(range(first, first + half))) for first in (0, half))
            total = builder.fadd(*parts)
        return builder.extract_element(total, _INDEX(0))

    return types.float32(a), build


def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _lanes(a, b, c), lambda _, builder, __, arguments: _llvm(builder, "fmuladd", arguments)


def _root(_: Any, a: Any) -> Any:
    return _lanes(a), lambda _, builder, __, arguments: _llvm(builder, "sqrt", arguments)


def _whole_part(_: Any, a: Any, most: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        zero = ir.Constant(_VECTOR, [0.0] * LANES)
        ceiling = _in_every_lane(builder, arguments[1])
        value = builder.select(builder.fcmp_ordered(">", arguments[0], zero), arguments[0], zero)
        value = builder.select(builder.fcmp_ordered("<", value, ceiling), value, ceiling)
        return builder.sitofp(builder.fptosi(value, ir.VectorType(_INDEX, LANES)), _VECTOR)

    return _lanes(a, types.float32), build


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> None:
        address = builder.bitcast(_address(context, builder, *call), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # to read, to keep, and as data

    return types.void(array, types.intp), build


at = intrinsic(_at)  # (array, i): a pointer to array.flat[i]
load = intrinsic(_load)  # (array, i): array[i : i + 8]
repeat = intrinsic(_repeat)  # (array, i): array[i] in every lane
spread = intrinsic(_spread)  # (number): the number in every lane
store = intrinsic(_store)  # (array, i, v)
store_totals = intrinsic(_store_totals)  # (array, i, a, b, c, d): array[i : i + 4] gets the sum of each
summed = intrinsic(_summed)  # (a): the sum of its lanes
fused = intrinsic(_fused)  # (a, b, c): a b + c
root = intrinsic(_root)
whole_part = intrinsic(_whole_part)  # (a, most): the floor, between 0 and `most`; 0 for NaN
prefetch = intrinsic(_prefetch)  # (array, i): starts to bring array[i] into the cache
