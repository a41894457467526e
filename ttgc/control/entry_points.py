"""The laws' kernels with arguments that are pointers, so that compiled runs can call them by address."""

from typing import Any

import numba
import numpy as np

from ttgc.control import box_runtime, loop_runtime
from ttgc.control.packing import CONTROLS, STATES
from ttgc.runtime.jit import kernel
from ttgc.symbolic.machine_code import pointer


@kernel(inner=True, inline=True)
def _unpacked(x: Any, context: Any, u: Any) -> tuple[Any, ...]:
    """`context` holds the address and the length of each of a packed law's four arrays."""
    meta = numba.carray(pointer(context[0]), context[1], np.int64)
    return (
        numba.carray(x, meta[STATES]), numba.carray(u, meta[CONTROLS]), meta,
        numba.carray(pointer(context[2]), context[3], np.float64),
        numba.carray(pointer(context[4]), (context[5], 4), np.uint32),
        numba.carray(pointer(context[6]), context[7], np.float64),
    )  # fmt: skip


def box_control(context: Any, _: Any, x: Any, p: Any, ahead: Any, u: Any) -> int:
    state, control, meta, data, code, work = _unpacked(x, context, u)
    if not box_runtime.control(state, control, meta, data, code, work):
        control[:] = np.nan
    return 0


def loop_control(context: Any, _: Any, x: Any, p: Any, ahead: Any, u: Any) -> int:
    state, control, meta, data, code, work = _unpacked(x, context, u)
    if not loop_runtime.control(state, numba.carray(p, meta[loop_runtime.VARYING]), control, meta, data, code, work):
        control[:] = np.nan
    return 0
