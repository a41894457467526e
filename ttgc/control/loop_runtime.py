"""The kernels of a closed-loop fit's law."""

import numpy as np

from ttgc.control.packing import CONTROLS, STATES
from ttgc.control.safety_runtime import keep_limits
from ttgc.model.cost import TURN
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.jit import kernel
from ttgc.symbolic.tape import run_tape
from ttgc.tt.compiled import row_times_block
from ttgc.tt.gain import store_mix, times_splines
from ttgc.tt.lanes import store
from ttgc.tt.splines import local_splines

# Further places in `meta`, which goes on with the angles' indices and then with the safety filter's own `meta`.
# `data` holds the cores, the linear map, the outward map, the defaults of p, the tape's outputs there, its constants,
# and the filter's `data`. Those outputs are [equilibrium | holding | low | high | the filter's settings | schedule].
(
    ORDER, VARYING, CORES, SPLINES, RANK, LINEAR, OUTWARD, DEFAULTS, CONSTANTS, FILTER_DATA, SCHEDULE, OUTPUTS,
    FILTER_WORK, FILTER_META, ANGLES,
) = range(2, 17)  # fmt: skip


@kernel(inner=True)
def control(x: Array, p: Array, u: Array, meta: Indices, data: Array, code: Indices, work: Array) -> bool:
    """u holds the last control, if the law needs it. An empty p stands for the defaults.

    Returns whether the inputs and the control are finite.
    """
    d, m, order, q = meta[STATES], meta[CONTROLS], meta[ORDER], meta[VARYING]
    k, n, r = meta[CORES], meta[SPLINES], meta[RANK]
    wide = (order + q + 3) // 4 * 4
    mapped = (r + k + m + 3) // 4 * 4
    defaults = data[meta[DEFAULTS] :]
    rest = defaults[q:]
    for i in range(q):
        work[order + i] = p[i] - defaults[i] if len(p) else 0.0
    if len(p):
        rest = work[wide + mapped + r :]
        run_tape(code, data[meta[CONSTANTS] :], p, rest[meta[OUTPUTS] :], rest)
    last = work[meta[FILTER_WORK] :]
    for j in range(m):
        last[j] = u[j] if order > d else rest[d + j]
    for i in range(order):
        work[i] = (x[i] if i < d else last[i - d]) - rest[i]
    for i in meta[ANGLES : meta[FILTER_META]]:
        work[i] -= TURN * np.floor(work[i] / TURN + 0.5)
    squares = 0.0
    for i in range(order + q):
        squares += work[i] * work[i]
    for b in range(0, mapped, 4):
        store(work, wide + b, row_times_block(work, 0, wide, data, meta[LINEAR] + wide * b))
    row, following = work[wide:], work[wide + mapped :]
    for j in range(k):
        first, values, _ = local_splines(work[wide + r + j], n)
        for b in range(0, r, 4):
            store_mix(following, b, values, times_splines(row, data, (j * n + first) * r * r + b, r))
        row, following = following, row
    finite = squares < np.inf
    has_filter = len(meta) > meta[FILTER_META]
    for j in range(m):
        demand = work[wide + r + k + j]
        for a in range(r):
            demand += data[meta[OUTWARD] + j * r + a] * row[a]
        if len(p) and meta[OUTPUTS] > meta[SCHEDULE]:
            for i in range(order):
                demand += rest[meta[SCHEDULE] + j * order + i] * work[i]
        demand += rest[d + j]
        low, high = rest[d + m + j], rest[d + 2 * m + j]
        finite = finite and abs(demand) < np.inf and low <= high
        u[j] = min(max(demand, low), high)
    if not (finite and has_filter):
        return finite
    settings = rest[d + 3 * m :]
    for i in range(meta[SCHEDULE] - d - 3 * m):
        finite = finite and settings[i] > 0  # or p has put the equilibrium outside a limit
    own = meta[meta[FILTER_META] :]
    keep_limits(own, data[meta[FILTER_DATA] :], p if len(p) else defaults, rest, settings, last[m:], x, last, u)
    return finite


@kernel(nogil=False, lean=True)
def control_one(x: Array, u: Array, meta: Indices, data: Array, code: Indices, work: Array) -> bool:
    """Holds the interpreter lock throughout, so threads can share one workspace."""
    return len(x) == meta[STATES] and control(x, x[:0], u, meta, data, code, work)


@kernel(nogil=False, lean=True)
def control_one_at(x: Array, p: Array, u: Array, meta: Indices, data: Array, code: Indices, work: Array) -> bool:
    return len(x) == meta[STATES] and len(p) == meta[VARYING] and control(x, p, u, meta, data, code, work)


@kernel(lean=True)
def control_many(rows: Array, u: Array, meta: Indices, data: Array, code: Indices, work: Array) -> bool:
    """For rows [x | p], or x alone."""
    finite = True
    for row in range(len(rows)):
        finite &= control(rows[row], rows[row, meta[STATES] :], u[row], meta, data, code, work)
    return finite
