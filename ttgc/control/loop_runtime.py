"""The kernels of a closed-loop fit's law."""

import numpy as np

from ttgc.arrays import Array, Indices
from ttgc.control.packing import CONTROLS, STATES
from ttgc.jit import kernel
from ttgc.model.cost import TURN
from ttgc.symbolic.tape import run_tape
from ttgc.tt.compiled import row_times_block
from ttgc.tt.gain import store_mix, times_splines
from ttgc.tt.lanes import store
from ttgc.tt.splines import local_splines

# Further places in `meta`, which ends with the angles' indices. `data` holds the cores, the linear map, the outward
# map, [equilibrium | holding | low | high | p] at the defaults, and the constants of their tape in p. That tape
# also gives the schedule, of which SCHEDULED counts the entries.
VARYING, CORES, SPLINES, RANK, LINEAR, OUTWARD, REST, CONSTANTS, SCHEDULED, ANGLES = range(2, 12)


@kernel(inner=True)
def control(x: Array, p: Array, u: Array, meta: Indices, data: Array, code: Indices, work: Array) -> bool:
    """Returns whether the inputs and the control are finite. An empty p stands for the defaults."""
    d, m, q, k, n, r = meta[STATES], meta[CONTROLS], meta[VARYING], meta[CORES], meta[SPLINES], meta[RANK]
    wide, mapped, squares = (d + q + 3) // 4 * 4, (r + k + m + 3) // 4 * 4, 0.0
    rest = data[meta[REST] :]
    schedule = d + 3 * m  # its place in `rest`, once the tape has run
    for i in range(q):
        work[d + i] = p[i] - rest[d + 3 * m + i] if len(p) else 0.0
    if len(p):
        rest = work[wide + mapped + r :]
        run_tape(code, data[meta[CONSTANTS] :], p, rest[schedule + meta[SCHEDULED] :], rest)
    for i in range(d):
        work[i] = x[i] - rest[i]
    for i in meta[ANGLES:]:
        work[i] -= TURN * np.floor(work[i] / TURN + 0.5)
    for i in range(d + q):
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
    for j in range(m):
        demand, low, high = work[wide + r + k + j], rest[d + m + j], rest[d + 2 * m + j]
        for a in range(r):
            demand += data[meta[OUTWARD] + j * r + a] * row[a]
        if len(p) and meta[SCHEDULED]:
            for i in range(d):
                demand += rest[schedule + j * d + i] * work[i]
        demand += rest[d + j]
        finite = finite and abs(demand) < np.inf and low <= high
        u[j] = min(max(demand, low), high)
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
