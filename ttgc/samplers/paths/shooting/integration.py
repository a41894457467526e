"""Integrate one stage with fixed steps: classical Runge-Kutta, or an L-stable SDIRK method where it is stiff."""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.matrices import clear, reduce_rows
from ttgc.kernels.plant import Derivatives, LoopPlant, Plant, SmoothRows, table_shape
from ttgc.runtime.arrays import Array, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.shooting.schedule import Schedule, row_for
from ttgc.samplers.paths.shooting.stages import Pacing
from ttgc.symbolic.machine_code import call
from ttgc.tt.compiled import padded

EXPLICIT, IMPLICIT, MAP = range(3)
_GAMMA = 1 - 0.5**0.5
# Each method's Butcher tableau, with the weights in its last row. A map is Euler's step of length one.
TABLEAUS = np.zeros((3, 5, 4))
TABLEAUS[EXPLICIT, [1, 2, 3], [0, 1, 2]] = 1 / 2, 1 / 2, 1
TABLEAUS[EXPLICIT, 4] = 1 / 6, 1 / 3, 1 / 3, 1 / 6
TABLEAUS[IMPLICIT, [0, 1, 4], :2] = [[_GAMMA, 0], [1 - _GAMMA, _GAMMA], [1 - _GAMMA, _GAMMA]]
TABLEAUS[MAP, 4, 0] = 1
PLACES = TABLEAUS.sum(axis=2)
EVALUATIONS = np.array([4, 2, 1])
END, BEGIN = 4, 5  # a step's points are those of its evaluations, and these two

# The columns of a step. Its control is the last one, or lies between a and b by a share that moves during the step.
METHOD, LENGTH, HOLDS_LAST, SHARE, SHARE_RISE, PROGRESS, _COLUMNS = range(7)
STAIRS = 4  # a stage of up to so many samples is integrated sample by sample, and a longer one along their ramp
_STABLE = 2.0  # the longest explicit step, in the plant's fastest time constant
_STIFF = 4.0  # steps are implicit if stability takes this many times more of them than accuracy does
_NEWTON_STEPS = 12


class Model(NamedTuple):
    plant: Plant
    derivatives: Derivatives
    limits: LoopPlant
    smooth: SmoothRows
    pacing: Pacing
    schedule: Schedule  # it overrules what `plant` and `limits` say of the same things


class Steps(NamedTuple):
    table: Array  # (capacity, columns)
    points: Array  # (capacity, 6, d + m)
    rates: Array  # (4, d + 1)
    known: Array  # (d,)
    derivatives: Array
    system: Array
    excesses: Array  # (c,)

    @staticmethod
    def empty(capacity: int, d: int, m: int, rows: int) -> "Steps":
        scratch = zeros((4, d + 1), d, table_shape(d, m), (d, padded(d + 1)), rows)
        return Steps(np.empty((capacity, _COLUMNS)), np.empty((capacity, 6, d + m)), *scratch)


@kernel(inner=True)
def plan_steps(pacing: Pacing, samples: int, density: float, stairs: int, table: Array) -> int:
    """Write the steps of a stage into `table`. Returns their number, or -1 if they do not fit."""
    whole = samples * pacing.tick
    by_sample = pacing.is_map or (pacing.is_sampled and samples <= stairs)
    needed = max(density, 1 / (pacing.tick if by_sample else whole))
    is_stiff = pacing.all_implicit or pacing.speed / _STABLE > _STIFF * needed
    method = MAP if pacing.is_map else IMPLICIT if is_stiff else EXPLICIT
    if not is_stiff:
        density = max(density, pacing.speed / _STABLE)
    per_sample = 1 / max(samples - 1, 1)
    count = 0
    time = 0.0
    for piece in range(samples + 1 if by_sample else 2):  # the last control acts during the first
        end = min(pacing.delay + piece * (pacing.tick if by_sample else whole), whole)
        if end - time <= 1e-9 * pacing.tick:
            continue
        steps = 1 if pacing.is_map else int(np.ceil((end - time) * density))
        if not 0 < steps <= len(table) - count:
            return -1
        h = (end - time) / steps
        for step in range(steps):
            row = table[count + step]
            row[METHOD] = method
            row[LENGTH] = 1.0 if pacing.is_map else h
            row[HOLDS_LAST] = piece == 0
            row[PROGRESS] = (time + (step + 0.5) * h) / whole
            if by_sample:
                row[SHARE] = (piece - 1) * per_sample
                row[SHARE_RISE] = 0.0
            elif pacing.is_sampled:  # through the middle of each stair
                row[SHARE] = (step * h / pacing.tick - 0.5) * per_sample
                row[SHARE_RISE] = h / pacing.tick * per_sample
            else:
                row[SHARE] = step / steps
                row[SHARE_RISE] = 1 / steps
        count += steps
        time = end
    return count


@kernel(inner=True, merged=True)
def _set_control(step: Array, place: float, node: Array, order: int, d: int, y: Array) -> None:
    m = len(y) - d
    share = step[SHARE] + place * step[SHARE_RISE]
    for j in range(m):
        a = node[order + j]
        y[d + j] = node[d + j] if step[HOLDS_LAST] else a + share * (node[order + m + j] - a)


@kernel(inner=True)
def _solve_implicit(field: int, flat: int, context: Array, work: Steps, h: float, y: Array, rates: Array) -> None:
    """z = known + h f(z, v) by Newton's method, from the z in `y`. The cost's rate is NaN if that fails."""
    d = len(work.known)
    system = work.system
    for _ in range(_NEWTON_STEPS):
        call(field, y, y, context, rates)
        call(flat, y, work.known, context, work.derivatives)
        clear(system)
        for i in range(d):
            for k in range(d):
                system[i, k] = -h * work.derivatives[i, k]
            system[i, i] += 1.0
            system[i, d] = work.known[i] + h * rates[i] - y[i]
        reduce_rows(system, d)
        size = moved = 0.0
        for i in range(d):
            y[i] += system[i, d]
            size += abs(y[i])
            moved += abs(system[i, d])
        if moved <= 1e-6 * size:
            call(field, y, y, context, rates)
            for i in range(d):
                rates[i] = (y[i] - work.known[i]) / h
            return
    rates[d] = np.nan


@kernel(inner=True, merged=True)
def integrate(model: Model, work: Steps, k: int, first: int, last: int, samples: int, node: Array, end: Array) -> float:
    """The cost of stage k, with the steps from `first` to `last`. `end` gets the next state of the loop."""
    plant, at = model.plant, row_for(model.schedule, k)
    context = model.schedule.contexts[at]
    d = len(plant.P)
    m = len(plant.low)
    order = len(end)
    rates = work.rates
    cost = 0.0
    for i in range(d):
        end[i] = node[i]
    for number in range(first, last):
        step = work.table[number]
        points = work.points[number]
        method = int(step[METHOD])
        h = step[LENGTH]
        for e in range(EVALUATIONS[method]):
            y = points[e]
            for i in range(d):
                y[i] = end[i]
                for earlier in range(e):
                    y[i] += h * TABLEAUS[method, e, earlier] * rates[earlier, i]
            _set_control(step, PLACES[method, e], node, order, d, y)
            if method == IMPLICIT:
                for i in range(d):
                    work.known[i] = y[i]
                    y[i] = points[e - 1, i] if e else end[i]
                _solve_implicit(plant.rates, model.derivatives.flat, context, work, h * _GAMMA, y, rates[e])
            else:
                call(plant.rates, y, y, context, rates[e])
            cost += h * TABLEAUS[method, END, e] * rates[e, d]
        for i in range(d):
            points[BEGIN, i] = end[i]
            for e in range(EVALUATIONS[method]):
                end[i] += h * TABLEAUS[method, END, e] * rates[e, i]
            points[END, i] = end[i]
        _set_control(step, 0.0, node, order, d, points[BEGIN])
        _set_control(step, 1.0, node, order, d, points[END])
    a = node[order:]
    b = node[order + m :] if samples > 1 else a
    for j in range(order - d):
        end[d + j] = b[j]
        for i in range(m):
            within = (b[j] - a[j]) * (b[i] - a[i]) / max(samples - 1, 1)
            cost += model.schedule.changes[at, j, i] * ((a[j] - node[d + j]) * (a[i] - node[d + i]) + within)
    for i in range(order):
        end[i] += model.schedule.shifts[at, i]
    return cost
