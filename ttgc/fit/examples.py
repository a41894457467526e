"""What a train is fitted to: a table of points, and a compiled loss that says what its columns mean."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.jit import c_function
from ttgc.tt.single_lanes import Pointer, Singles, aligned_zeros, in_eights

# (point, places, move, outputs, opposite) -> the loss at one point, whose states were moved by `move`. It replaces
# the train's `outputs` there by its gradient in them, up to a factor that is the same for all points. For mirrored
# examples it does the same with the outputs at the `opposite` move.
Loss = Callable[[Pointer, Any, Pointer, Pointer, Pointer], float]

STATES, OUTPUTS, LABELS = range(3)  # `places` holds two counts, and then the first column of each label
_SINGLES = types.CPointer(types.float32)
_SIGNATURE = types.float64(_SINGLES, types.CPointer(types.int64), _SINGLES, _SINGLES, _SINGLES)


class Examples(NamedTuple):
    """A row of `points` is [the train's inputs | scatter | labels]. A draw moves each state by about the scatter."""

    points: Singles
    places: Indices
    loss: int  # its address
    is_mirrored: bool

    @staticmethod
    def of(
        loss: Loss,
        sizes: tuple[int, int],
        inputs: Array,
        scatter: Array,
        labels: Sequence[Array],
        *,
        is_mirrored: bool = False,
    ) -> Examples:
        """`sizes` counts the states among the inputs, and the outputs. Each array has a row for each point."""
        parts = [part.reshape(len(part), int(np.prod(part.shape[1:]))) for part in (inputs, scatter, *labels)]
        edges = np.cumsum([0, *(part.shape[1] for part in parts)])
        points = aligned_zeros(len(inputs), in_eights(edges[-1]))
        for part, first, end in zip(parts, edges, edges[1:]):
            points[:, first:end] = part
        return Examples(points, np.array([*sizes, *edges[2:]], np.int64), _compiled(loss).address, is_mirrored)


@functools.cache
def _compiled(loss: Loss) -> Any:
    return c_function(loss, _SIGNATURE)


def _call_loss(_: Any, address: Any, point: Any, places: Any, move: Any, outputs: Any, opposite: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = list(arguments[1:])
        pointers[1] = context.make_array(signature.args[2])(context, builder, pointers[1]).data
        kind = ir.FunctionType(ir.DoubleType(), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)

    return types.float64(address, point, places, move, outputs, opposite), build


call_loss = intrinsic(_call_loss)  # (address, the loss's arguments), with `places` as an array
