"""The inequalities g <= 0 of a path, as rows of one table.

A stage has, in turn: linear rows for the bounds and the rates; the constraints on controls alone, at a and at b; and
for each step, those that read both kinds at its beginning, and all with a state at its end. The last are soft:
g + slack - elastic = 0, and the elastic part has a price so high that it is zero wherever the margin can be kept.
"""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.matrices import clear
from ttgc.kernels.plant import LoopPlant
from ttgc.runtime.arrays import Array, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.shooting.integration import BEGIN, END, LENGTH, Model, Steps
from ttgc.symbolic.machine_code import call

# The columns of a row. The price is infinite for a hard one.
VALUE, PRICE, SLACK, ELASTIC, DUAL, STIFFNESS, PULL, SLACK_STEP, ELASTIC_STEP, _COLUMNS = range(10)


class Rows(NamedTuple):
    table: Array  # (capacity, columns)
    gradients: Array  # (capacity, width), in the stage's [s | a | b | 1]

    @staticmethod
    def empty(capacity: int, width: int) -> "Rows":
        return Rows(*zeros((capacity, _COLUMNS), (capacity, width)))


@kernel(inner=True, merged=True)
def checked_at(limits: LoopPlant, is_map: bool, point: int) -> tuple[int, int]:
    """The range of the constraints that have a row at a step's BEGIN or END."""
    if point == BEGIN:
        return limits.hard, limits.direct
    return limits.direct if is_map else limits.hard, limits.rows


@kernel(inner=True)
def _linear_row(rows: Rows, row: int, plus: int, minus: int, limit: float, one: int) -> int:
    """(w[plus] - w[minus]) / limit <= 1, if the limit is finite. `minus` may be -1. Returns the next row."""
    if not abs(limit) < np.inf:
        return row
    gradient = rows.gradients[row]
    clear(gradient)
    gradient[plus] = 1 / limit
    gradient[one] = -1.0
    if minus >= 0:
        gradient[minus] = -1 / limit
    rows.table[row, PRICE] = np.inf
    return row + 1


@kernel(inner=True)
def plan_rows(model: Model, steps: Array, samples: int, price: float, rows: Rows, row: int) -> tuple[int, int]:
    """A stage's rows from `row` on. Returns the ends of the linear ones and of all; -1 if they do not fit."""
    plant = model.plant
    limits = model.limits
    m, order = limits.gain.shape
    if row + 8 * m + 2 * limits.rows * (1 + len(steps)) > len(rows.table):
        return -1, -1
    sides = min(samples, 2)
    for side in range(sides):
        for j in range(m):
            at = order + side * m + j
            span = model.pacing.tick * (samples - 1 if side else 1)
            fall, rise = limits.falls[j] * span, limits.rises[j] * span
            for limit, minus in ((plant.low[j], -1), (plant.high[j], -1), (-fall, at - m), (rise, at - m)):
                row = _linear_row(rows, row, at, minus, limit, order + 2 * m)
    linear = row
    for _ in range(sides * limits.hard):
        rows.table[row, PRICE] = np.inf
        row += 1
    for step in steps:
        time = model.pacing.tick if model.pacing.is_map else step[LENGTH]
        for point in (BEGIN, END):
            low, high = checked_at(limits, model.pacing.is_map, point)
            for _ in range(low, high):
                rows.table[row, PRICE] = price * time
                row += 1
    return linear, row


@kernel(inner=True, merged=True)
def evaluate_rows(
    model: Model, work: Steps, first: int, last: int, samples: int, node: Array, rows: Rows, row: int, linear: int
) -> None:
    """Their values, once the stage's steps from `first` to `last` have been integrated."""
    limits = model.limits
    m, order = limits.gain.shape
    d = len(work.known)
    while row < linear:
        value = -1.0
        for i in range(d, len(node)):
            value += rows.gradients[row, i] * node[i]
        rows.table[row, VALUE] = value
        row += 1
    y = work.derivatives[-1]  # a spare row
    for side in range(min(samples, 2) if limits.hard else 0):
        for j in range(m):
            y[d + j] = node[order + side * m + j]
        call(model.smooth.values, y, y, model.plant.context, work.excesses)
        for i in range(limits.hard):
            rows.table[row, VALUE] = work.excesses[i]
            row += 1
    for number in range(first, last):
        for point in (BEGIN, END):
            low, high = checked_at(limits, model.pacing.is_map, point)
            if low < high:
                call(model.smooth.values, work.points[number, point], y, model.plant.context, work.excesses)
            for i in range(low, high):
                rows.table[row, VALUE] = work.excesses[i] + limits.margin
                row += 1
