"""The inequalities of a stage.

It has, in turn: linear rows for the bounds and the rate limits; the constraints on controls alone, at a and at b; and
for each step, those that read both kinds at its beginning, and all with a state at its end. The last are soft.
"""

import numpy as np

from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.newton.inequalities import FIRST, LINEAR_END, NO_ENTRY, PRICE, VALUE, Rows, add_limit
from ttgc.samplers.paths.shooting.integration import BEGIN, END, LENGTH, Model, Steps
from ttgc.samplers.paths.shooting.schedule import row_for
from ttgc.symbolic.machine_code import call


@kernel(inner=True, merged=True)
def checked_at(model: Model, k: int, step: int, point: int) -> tuple[int, int]:
    """The range of the constraints that have a row at the BEGIN or END of that step of stage k."""
    limits, schedule = model.limits, model.schedule
    changes = len(schedule.margins) - 1 if schedule.moves_constraints else 0
    if point == BEGIN:
        return limits.hard, limits.rows if step == 0 and 0 < k <= changes else limits.direct
    if model.pacing.is_map:  # its next state belongs to the next signals
        return limits.direct, limits.direct if k < changes else limits.rows
    return limits.hard, limits.rows


@kernel(inner=True, merged=True)
def evaluate_controls(model: Model, work: Steps, k: int, node: Array, share: float) -> None:
    """Set `work.excesses` for the controls that lie between a and b by `share`. Only those on controls alone count."""
    m, order = model.limits.gain.shape
    y = work.derivatives[-1]  # a spare row
    for j in range(m):
        y[len(work.known) + j] = (1 - share) * node[order + j] + share * node[order + m + j]
    call(model.smooth.values, y, y, model.schedule.contexts[row_for(model.schedule, k)], work.excesses)


@kernel(inner=True)
def plan_rows(model: Model, steps: Array, samples: int, node: Array, price: float, rows: Rows, k: int) -> bool:
    """Those of stage k. False if they do not fit."""
    limits, schedule, own = model.limits, model.schedule, row_for(model.schedule, k)
    m, order = limits.gain.shape
    row = rows.spans[k, FIRST]
    if row + 8 * m + 2 * limits.rows * (1 + len(steps)) > len(rows.table):
        return False
    sides = min(samples, 2)
    for side in range(sides):
        for j in range(m):
            at = order + side * m + j
            time = model.pacing.tick * (samples - 1 if side else 1)
            for bound in schedule.bounds[own, :, j]:
                row = add_limit(rows, row, at, NO_ENTRY, node[at], bound)
            for rate in schedule.rate_limits[own, :, j]:
                row = add_limit(rows, row, at, at - m, node[at] - node[at - m], rate * time)
    rows.spans[k, LINEAR_END] = row
    for _ in range(sides * limits.hard):
        rows.table[row, PRICE] = np.inf
        row += 1
    for number in range(len(steps)):
        time = model.pacing.tick if model.pacing.is_map else steps[number, LENGTH]
        for point in (BEGIN, END):
            low, high = checked_at(model, k, number, point)
            for _ in range(low, high):
                rows.table[row, PRICE] = price * time
                row += 1
    rows.spans[k + 1, FIRST] = row
    return True


@kernel(inner=True, merged=True)
def evaluate_rows(
    model: Model, work: Steps, k: int, first: int, last: int, samples: int, node: Array, rows: Rows
) -> None:
    """The values of stage k's that are not linear, once its steps `first` to `last` are integrated."""
    limits, own = model.limits, row_for(model.schedule, k)
    row = rows.spans[k, LINEAR_END]
    for side in range(min(samples, 2) if limits.hard else 0):
        evaluate_controls(model, work, k, node, float(side))
        for i in range(limits.hard):
            rows.table[row, VALUE] = work.excesses[i]
            row += 1
    for number in range(first, last):
        for point in (BEGIN, END):
            low, high = checked_at(model, k, number - first, point)
            if low < high:
                y = work.points[number, point]
                call(model.smooth.values, y, y, model.schedule.contexts[own], work.excesses)
            for i in range(low, high):
                rows.table[row, VALUE] = work.excesses[i] + model.schedule.margins[own]
                row += 1
