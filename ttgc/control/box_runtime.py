"""A control law packed into flat arrays, and the kernel that evaluates it without allocating."""

from typing import NamedTuple

import numpy as np

from ttgc.arrays import Array, Indices
from ttgc.control.box_law import Law, Origin
from ttgc.jit import kernel
from ttgc.samplers.saturation import Saturation
from ttgc.symbolic.tape import run_tape
from ttgc.tt.compiled import blocked, pack_train, padded, row_times_block, train_gradient, train_workspace
from ttgc.tt.lanes import fused, load, repeat, store

# Places in `meta`. The maps take [gradient | z], or [1 | z] for the correction, to the unsaturated control if B is
# constant, and to the full gradient if not. The two trains' rows follow the header; a first row of 0 means no train.
STATES, CONTROLS, MAPPED, WIDTH, OUTER_ROWS, INNER_ROWS, OUTER_MAP, INNER_MAP, CORRECTION, CONSTANTS, REGISTERS = range(
    11
)
_HEADER = 11
# Places in `data`: two radii, then four numbers per state, then four per control.
FADE, INNER_RADIUS, PER_STATE = 0, 1, 4


class Packed(NamedTuple):
    meta: Indices
    data: Array
    code: Indices  # the tape of -1/2 R^-1 B(x)', empty if B is constant
    workspace: int


def pack(law: Law) -> Packed:
    problem, d, m = law.problem, law.problem.dimension, len(law.problem.controls)
    saturation, bounded = Saturation.of(problem), np.isfinite(problem.bounds)
    tape = None if problem.input_tape.is_constant else problem.steering_tape
    onto = np.eye(d) if tape else problem.steer(np.tile(problem.equilibrium, (d, 1)), np.eye(d))
    boxed = law.origin in (Origin.LQR_BOX, Origin.TT_BOX)
    parts = [
        np.array([1 / (d * law.radius**2) if law.origin == Origin.SMOOTH else 0, law.radius if boxed else -1, 0, 0]),
        np.column_stack([problem.equilibrium, *(1 / edge for edge in law.reach), 2 / (problem.upper - problem.lower)]),
        np.column_stack([np.where(bounded, problem.bounds, 0), saturation.shift, saturation.slope, problem.holding]),
    ]
    meta = [d, m, onto.shape[1], *[0] * (_HEADER - 3)]

    def append(place: int, part: Array) -> None:
        meta[place] = sum(earlier.size for earlier in parts)
        parts.append(np.r_[part, np.zeros(-len(part) % 4)])

    def stacked(top: Array, bottom: Array) -> Array:
        return blocked(np.vstack([top, np.zeros((-len(top) % 4, onto.shape[1])), bottom]))

    quadratic = 2 * problem.lqr @ onto
    append(OUTER_MAP, stacked(onto, law.on_lqr * quadratic))
    if boxed:
        append(INNER_MAP, stacked(onto, quadratic))
    if law.origin == Origin.SMOOTH:
        append(CORRECTION, stacked(-law.defect[0][None] @ onto, -law.defect[1].T @ onto))
    if tape:
        append(CONSTANTS, tape.constants)
        meta[REGISTERS] = tape.registers
    trains = {place: train for place, train in ((OUTER_ROWS, law.train), (INNER_ROWS, law.inner)) if train}
    meta[WIDTH] = max(padded(max(train.ranks)) for train in trains.values())
    for place, train in trains.items():
        rows, cores = pack_train(train, law.order, problem.equilibrium, sum(part.size for part in parts))
        meta[place] = len(meta)
        meta += rows
        parts.append(cores)
    scratch = max(2 * meta[WIDTH] + max(map(train_workspace, trains.values())), tape.registers + m * d if tape else 0)
    code = tape.code if tape else np.empty((0, 4), np.uint32)
    data = aligned(sum(part.size for part in parts))
    data[:] = np.concatenate([part.ravel() for part in parts])
    return Packed(np.array(meta), data, code, 4 + 2 * padded(d) + padded(meta[MAPPED]) + scratch)


def aligned(size: int) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size]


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


@kernel(nogil=False)
def control_one(x: Array, u: Array, meta: Indices, data: Array, code: Indices, work: Array) -> bool:
    """Holds the interpreter lock throughout, so threads can share one workspace."""
    return len(x) == meta[STATES] and control(x, u, meta, data, code, work)


@kernel()
def control_many(x: Array, u: Array, meta: Indices, data: Array, code: Indices, work: Array) -> bool:
    finite = True
    for row in range(len(x)):
        finite &= control(x[row], u[row], meta, data, code, work)
    return finite
