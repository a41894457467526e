"""Four-lane vectors for compiled code.

Ranks are around 10 to 20, too short for the compiler's own vectoriser. LLVM maps these to whatever the CPU has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 4
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def _shuffle(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, LANES), picks))


def _zero(_: Any) -> Any:
    return _lanes(), lambda *_: ir.Constant(_VECTOR, [0.0] * LANES)


def _load(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(builder.bitcast(_address(context, builder, *call), _VECTOR.as_pointer()), align=8)

    return _lanes(array, index), build


def _repeat(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> Any:
        first = builder.insert_element(
            _VECTOR(ir.Undefined), builder.load(_address(context, builder, *call)), _INDEX(0)
        )
        return _shuffle(builder, first, first, [0] * LANES)

    return _lanes(array, index), build


def _spread(_: Any, value: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], _INDEX(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return _lanes(types.float64), build


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), _VECTOR.as_pointer())
        builder.store(arguments[2], address, align=8)

    return types.void(array, index, value), build


def _add(_: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), lambda _, builder, __, arguments: builder.fadd(*arguments)


def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64"), arguments)

    return _lanes(a, b, c), build


def _totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        def fold(x: Any, y: Any, first: list[int], second: list[int]) -> Any:
            return builder.fadd(_shuffle(builder, x, y, first), _shuffle(builder, x, y, second))

        pairs = [fold(arguments[i], arguments[i + 1], [0, 4, 2, 6], [1, 5, 3, 7]) for i in (0, 2)]
        return fold(pairs[0], pairs[1], [0, 1, 4, 5], [2, 3, 6, 7])

    return _lanes(a, b, c, d), build


def _summed(_: Any, a: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        lanes = [builder.extract_element(arguments[0], _INDEX(lane)) for lane in range(LANES)]
        return builder.fadd(builder.fadd(*lanes[:2]), builder.fadd(*lanes[2:]))

    return types.float64(a), build


zero = intrinsic(_zero)
load = intrinsic(_load)  # (array, i): array[i : i + 4]
repeat = intrinsic(_repeat)  # (array, i): array[i] in every lane
spread = intrinsic(_spread)  # (number): the number in every lane
store = intrinsic(_store)  # (array, i, v)
add = intrinsic(_add)
fused = intrinsic(_fused)  # (a, b, c): a b + c
summed = intrinsic(_summed)  # (a): the sum of its lanes
totals = intrinsic(_totals)  # (a, b, c, d): the sum of each, one per lane
