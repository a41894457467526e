"""The kernels of a box fit's law. Its tape is that of -1/2 R^-1 B(x)', and is empty if B is constant."""

from __future__ import annotations

import numpy as np
from numba import carray

from ttgc.control.layout import Layout
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.frames import Given, Numbers, Raw
from ttgc.runtime.jit import kernel
from ttgc.symbolic.tape import run_tape
from ttgc.tt.compiled import row_times_block, train_gradient
from ttgc.tt.lanes import fused, load, repeat, store

# Places in `meta`. The maps take [gradient | z], or [1 | z] for the correction, to the unsaturated control if B is
# constant, and to the full gradient if not. The two trains' rows follow the header; a first row of 0 means no train.
STATES, CONTROLS = range(2)
MAPPED, WIDTH, OUTER_ROWS, INNER_ROWS, OUTER_MAP, INNER_MAP, CORRECTION, CONSTANTS, REGISTERS, HEADER = range(2, 12)
# Places in `data`: two radii, then four numbers per state, then four per control.
FADE, INNER_RADIUS, PER_STATE = 0, 1, 4
_ANY_LENGTH = 2**40


@kernel()
def control(x: Array, u: Array, meta: Indices, data: Array, code: Indices, work: Array) -> bool:
    """Returns whether the state and the control are finite."""
    d, m, mapped = meta[STATES], meta[CONTROLS], meta[MAPPED]
    wide, rows = (d + 3) // 4 * 4, (mapped + 3) // 4 * 4
    z, y, free = wide, 2 * wide + 4, 2 * wide + 4 + rows  # the gradient is at 0
    gauge, farthest, squares = 1.0, 0.0, 0.0
    for i in range(wide):
        work[i] = 0.0
    for i in range(d):
        at = PER_STATE + 4 * i
        work[z + i] = offset = x[i] - data[at]
        gauge = max(gauge, offset * data[at + 1], offset * data[at + 2])
        farthest = max(farthest, abs(offset * data[at + 3]))
        squares += (offset * data[at + 3]) ** 2
    if not squares < np.inf:
        return False
    near = farthest <= data[INNER_RADIUS]
    first, linear = (meta[INNER_ROWS], meta[INNER_MAP]) if near else (meta[OUTER_ROWS], meta[OUTER_MAP])
    if first:
        train_gradient(meta, first, d, meta[WIDTH], data, work, z, 1.0 if near else 1 / gauge, 0, free)
    for b in range(0, rows, 4):
        store(work, y + b, row_times_block(work, 0, 2 * wide, data, linear + 2 * wide * b))
    if meta[CORRECTION] and data[FADE] * squares < 1:
        work[z - 4], work[z - 3], work[z - 2], work[z - 1] = 1.0, 0.0, 0.0, 0.0
        work[free] = (1 - data[FADE] * squares) ** 2
        for b in range(0, rows, 4):
            correction = row_times_block(work, z - 4, wide + 4, data, meta[CORRECTION] + (wide + 4) * b)
            store(work, y + b, fused(repeat(work, free), correction, load(work, y + b)))
    if len(code):
        for i in range(m * d):
            work[free + i] = 0.0
        run_tape(code, data[meta[CONSTANTS] :], x, work[free + m * d :], work[free:])
    finite = True
    for j in range(m):
        s, at = work[y + j] if len(code) == 0 else 0.0, PER_STATE + 4 * (d + j)
        for i in range(d if len(code) else 0):
            s += work[free + j * d + i] * work[y + i]
        finite = finite and abs(s) < np.inf
        u[j] = data[at] * np.tanh(data[at + 1] + data[at + 2] * s) if data[at] else data[at + 3] + s
    return finite


class BoxPolicy(Layout):
    meta: Raw
    data: Given
    code: Raw
    code_length: int
    work: Numbers


def box_policy(line: BoxPolicy, at: Given, x: Given, last: Given, u: Numbers) -> int:
    """The kernel reads no length but the code's."""
    controls = carray(u, line.controls)
    code = carray(line.code, (line.code_length, 4), np.uint32)
    meta = carray(line.meta, _ANY_LENGTH, np.int64)
    data = carray(line.data, _ANY_LENGTH)
    if not control(carray(x, line.states), controls, meta, data, code, carray(line.work, _ANY_LENGTH)):
        controls[:] = np.nan
    return 0
