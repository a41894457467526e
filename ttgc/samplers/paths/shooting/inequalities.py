"""The inequalities of a stage.

It has, in turn: linear rows for the bounds and the rate limits; the constraints on controls alone, at a and at b; and
for each step, those that read both kinds at its beginning, and all with a state at its end. The last are soft.
"""

import numpy as np

from ttgc.kernels.plant import LoopPlant
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.newton.inequalities import FIRST, LINEAR_END, NO_ENTRY, PRICE, VALUE, Rows, add_limit
from ttgc.samplers.paths.shooting.integration import BEGIN, END, LENGTH, Model, Steps
from ttgc.symbolic.machine_code import call


@kernel(inner=True, merged=True)
def checked_at(limits: LoopPlant, is_map: bool, point: int) -> tuple[int, int]:
    """The range of the constraints that have a row at a step's BEGIN or END."""
    if point == BEGIN:
        return limits.hard, limits.direct
    return limits.direct if is_map else limits.hard, limits.rows


@kernel(inner=True)
def plan_rows(model: Model, steps: Array, samples: int, node: Array, price: float, rows: Rows, k: int) -> bool:
    """Those of stage k. False if they do not fit."""
    plant = model.plant
    limits = model.limits
    m, order = limits.gain.shape
    row = rows.spans[k, FIRST]
    if row + 8 * m + 2 * limits.rows * (1 + len(steps)) > len(rows.table):
        return False
    sides = min(samples, 2)
    for side in range(sides):
        for j in range(m):
            at = order + side * m + j
            move = limits.rates[j] * model.pacing.tick * (samples - 1 if side else 1)
            for bound in (plant.low[j], plant.high[j]):
                row = add_limit(rows, row, at, NO_ENTRY, node[at], bound)
            for limit in (-move, move):
                row = add_limit(rows, row, at, at - m, node[at] - node[at - m], limit)
    rows.spans[k, LINEAR_END] = row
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
    rows.spans[k + 1, FIRST] = row
    return True


@kernel(inner=True, merged=True)
def evaluate_rows(
    model: Model, work: Steps, first: int, last: int, samples: int, node: Array, rows: Rows, row: int
) -> None:
    """The values of those from `row` on, which are not linear, once the steps `first` to `last` are integrated."""
    limits = model.limits
    m, order = limits.gain.shape
    d = len(work.known)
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
