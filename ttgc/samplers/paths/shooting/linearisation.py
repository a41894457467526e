"""A stage's linear map and the quadratic model of its cost, in its unknowns w = [ds | da | db | 1]."""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.matrices import (
    add_any_product,
    add_row,
    clear,
    multiply,
    reduce_rows,
    set_product,
    set_scaled,
    set_sum,
)
from ttgc.kernels.plant import table_shape
from ttgc.runtime.arrays import Array, Indices, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.newton.inequalities import DUAL, LINEAR_END
from ttgc.samplers.paths.newton.interior import Newton
from ttgc.samplers.paths.newton.riccati import Convexity, add_quadratic
from ttgc.samplers.paths.shooting.inequalities import checked_at
from ttgc.samplers.paths.shooting.integration import (
    BEGIN,
    END,
    EVALUATIONS,
    HOLDS_LAST,
    IMPLICIT,
    LENGTH,
    METHOD,
    PLACES,
    PROGRESS,
    SHARE,
    SHARE_RISE,
    TABLEAUS,
    Model,
    Steps,
)
from ttgc.samplers.paths.shooting.schedule import row_for
from ttgc.samplers.paths.shooting.stages import Stages
from ttgc.symbolic.machine_code import call
from ttgc.tt.compiled import padded

_KEPT_CURVATURE = 0.25  # the constraints keep all their curvature while the dynamics keep this share of theirs


class Scratch(NamedTuple):
    """For one stage. The first five are derivatives in w."""

    state: Array
    point: Array  # of [z | v]
    products: Array  # (4, ...): each evaluation's table times its point
    product: Array
    unit: Array  # of w itself
    system: Array
    tables: Array  # (2, 4, ...): what the flat and the curved `Derivatives` wrote
    constraints: Array
    multipliers: Array
    costate: Array

    @staticmethod
    def empty(d: int, m: int, order: int, constraints: int) -> "Scratch":
        y, w = padded(d + m), padded(order + 2 * m + 1)
        table = table_shape(d, m)
        derivatives = zeros((y, w), (y, w), (4, padded(table[0]), w), (y, w))
        others = zeros((y, y + w), (2, 4, *table), (constraints + y + 4, y), constraints, d)
        return Scratch._make([*derivatives, np.eye(w), *others])


class Interior(NamedTuple):
    stages: Stages
    steps: Steps
    newton: Newton
    scratch: Scratch
    first_steps: Indices  # (capacity + 1,): where each stage's steps begin
    times: Array  # (capacity + 1,)
    costs: Array  # (capacity,) of the stages
    defects: Array  # (capacity, order): by how much each misses the next node
    may_shorten: Indices  # (1,): whether stages that turn out to be at rest are dropped

    @staticmethod
    def empty(capacity: int, steps: int, d: int, m: int, order: int, constraints: int) -> "Interior":
        return Interior(
            stages=Stages.empty(capacity, order, m),
            steps=Steps.empty(steps, d, m, constraints),
            newton=Newton.empty(capacity, order, 2 * m, order + 2 * m, 8 * m * capacity + 2 * constraints * steps),
            scratch=Scratch.empty(d, m, order, constraints),
            first_steps=np.zeros(capacity + 1, np.int64),
            times=np.zeros(capacity + 1),
            costs=np.zeros(capacity),
            defects=np.zeros((capacity, order)),
            may_shorten=np.zeros(1, np.int64),
        )


@kernel(inner=True, merged=True)
def _locate_control(point: Array, unit: Array, holds_last: float, share: float, d: int, m: int, order: int) -> None:
    """The derivative of v, in the rows after the first d."""
    width = point.shape[1]
    first, share = (d, 0.0) if holds_last else (order, share)
    set_sum(point, d * width, 1 - share, unit, first * width, share, unit, (order + m) * width, m * width)


@kernel(inner=True, merged=True)
def _locate(point: Array, scratch: Scratch, holds_last: float, share: float, d: int, m: int, order: int) -> None:
    """The derivative of [z | v], from that of z."""
    set_scaled(point, 0, 1.0, scratch.state, 0, d * point.shape[1])
    _locate_control(point, scratch.unit, holds_last, share, d, m, order)


@kernel(inner=True, merged=True)
def _differentiate_rows(
    model: Model, work: Interior, k: int, y: Array, low: int, high: int, row: int, curvature: float
) -> int:
    """Stage k's constraints from `low` to `high` at y, whose derivative is `scratch.point`. Returns the next row."""
    scratch, rows, form = work.scratch, work.newton.rows, work.newton.riccati.forms[k]
    table = scratch.constraints
    m, order = model.limits.gain.shape
    size = len(model.plant.P) + m
    scratch.multipliers[:] = 0.0
    for i in range(low, high):
        scratch.multipliers[i] = curvature * rows.table[row + i - low, DUAL]
    call(model.smooth.table, y, scratch.multipliers, model.schedule.contexts[row_for(model.schedule, k)], table)
    for i in range(low, high):
        clear(rows.gradients[row])
        for j in range(size):
            if table[i, j] != 0:
                add_row(rows.gradients, row, table[i, j], scratch.point, j, 0)
        row += 1
    if model.smooth.is_curved and curvature:
        clear(scratch.product)
        add_quadratic(form, table[model.limits.rows :], scratch.product, scratch.point, size, order + 2 * m)
    return row


@kernel(inner=True)
def _solve_slopes(system: Array, table: Array, own: float, point: Array, slopes: Array, d: int, m: int) -> None:
    """For an implicit evaluation, whose `point` moves by `own` times its slopes. Those end `system`'s first rows."""
    at = len(system)
    width = point.shape[1]
    clear(slopes)
    add_any_product(slopes, table, point, d, d + m)
    clear(system)
    for i in range(d):
        for k in range(d):
            system[i, k] = -own * table[i, k]
        system[i, i] += 1.0
        set_scaled(system, i * (at + width) + at, 1.0, slopes, i * width, width)
    reduce_rows(system, d)
    for i in range(d):
        set_sum(point, i * width, 1.0, point, i * width, own, system, i * (at + width) + at, width)


@kernel(inner=True, merged=True)
def _differentiate_step(
    model: Model, context: Array, scratch: Scratch, step: Array, points: Array, form: Array, curved: bool
) -> None:
    """Carry `scratch.state` over one step, and add the model of its cost to `form`, with the gradient as a row."""
    d = len(model.plant.P)
    m, order = model.limits.gain.shape
    one = order + 2 * m
    point = scratch.point
    state = scratch.state
    width = point.shape[1]
    columns = (one + 3) // 4 * 4  # the products' others stay zero, so a failed solve leaves no NaN for the next
    method = int(step[METHOD])
    h = step[LENGTH]
    address = model.derivatives.curved if curved else model.derivatives.flat
    tables = scratch.tables[1] if curved else scratch.tables[0]
    for e in range(EVALUATIONS[method]):
        call(address, points[e], scratch.costate, context, tables[e])
    for e in range(EVALUATIONS[method]):
        products = scratch.products[e]
        if e:
            set_sum(point, 0, 1.0, state, 0, h * TABLEAUS[method, e, e - 1], scratch.products[e - 1], 0, d * width)
        else:
            set_scaled(point, 0, 1.0, state, 0, d * width)
        share = step[SHARE] + PLACES[method, e] * step[SHARE_RISE]
        _locate_control(point, scratch.unit, step[HOLDS_LAST], share, d, m, order)
        if method == IMPLICIT:
            _solve_slopes(scratch.system, tables[e], h * TABLEAUS[method, e, e], point, scratch.product, d, m)
        set_product(products, tables[e], point, (2 * d + m + 1, d + m, columns))
        for i in range(d if method == IMPLICIT else 0):  # the product has lost digits where the plant is stiff
            at = (i + 1) * scratch.system.shape[1] - width
            set_scaled(products, i * width, 1.0, scratch.system, at, columns)
        weight = h * TABLEAUS[method, END, e]
        add_row(form, one, weight, products, d, 0)
        set_scaled(scratch.product, 0, weight, products, (d + 1) * width, (d + m) * width)
        multiply(form, True, point, 1, width, scratch.product, (one, d + m, columns))
    for e in range(EVALUATIONS[method]):
        set_sum(state, 0, 1.0, state, 0, h * TABLEAUS[method, END, e], scratch.products[e], 0, d * width)


@kernel(inner=True, merged=True)
def _add_change(change: Array, weight: float, node: Array, before: int, form: Array) -> None:
    """The cost of the change from the controls at `before` in the node to those that follow them."""
    m = len(change)
    after = before + m
    for j in range(m):
        for k in range(m):
            twice = 2 * weight * change[j, k]
            form[after + j, after + k] += twice
            form[before + j, before + k] += twice
            form[after + j, before + k] -= twice
            form[before + j, after + k] -= twice
            form[after + j, len(node)] += twice * (node[after + k] - node[before + k])
            form[before + j, len(node)] -= twice * (node[after + k] - node[before + k])


@kernel(inner=True, merged=True)
def _add_damping(model: Model, weight: float, form: Array) -> None:
    """LQR's own curvature."""
    m, order = model.limits.gain.shape
    for i in range(order):
        form[i, i] += weight * model.limits.P[i, i] / model.pacing.slowest
    for j in range(2 * m):
        form[order + j, order + j] += weight * model.limits.control_weights[j % m]


@kernel(inner=True, merged=True)
def linearise(model: Model, work: Interior, k: int, how: Convexity) -> None:
    """As the last resort, the curvature of all constraints is left out too."""
    stages, steps, rows, riccati = work.stages, work.steps, work.newton.rows, work.newton.riccati
    curvature = how.curvature
    own = row_for(model.schedule, k)
    context, change = model.schedule.contexts[own], model.schedule.changes[own]
    limits = model.limits
    d = len(model.plant.P)
    m, order = limits.gain.shape
    scratch = work.scratch
    node = stages.nodes[k]
    form, A = riccati.forms[k], riccati.maps[k]
    bent = min(1.0, curvature / _KEPT_CURVATURE)
    set_scaled(scratch.state, 0, 1.0, scratch.unit, 0, d * form.shape[1])
    row = rows.spans[k, LINEAR_END]
    sides = min(stages.samples[k], 2)
    y = steps.derivatives[-1]
    for side in range(sides if limits.hard else 0):
        for j in range(m):
            y[d + j] = node[order + side * m + j]
        _locate(scratch.point, scratch, 0.0, float(side), d, m, order)
        row = _differentiate_rows(model, work, k, y, 0, limits.hard, row, 1.0 if curvature >= 0 else 0.0)
    for number in range(work.first_steps[k], work.first_steps[k + 1]):
        step = steps.table[number]
        for point in (BEGIN, END):
            if point == END:
                progress = 1.0 if model.pacing.is_map and sides == 1 else step[PROGRESS]
                for i in range(d):
                    before = stages.costates[k, i]
                    scratch.costate[i] = curvature * (before + progress * (stages.costates[k + 1, i] - before))
                _differentiate_step(model, context, scratch, step, steps.points[number], form, curvature > 0)
            low, high = checked_at(model, k, number - work.first_steps[k], point)
            if low < high:
                share = step[SHARE] + (point == END) * step[SHARE_RISE]
                _locate(scratch.point, scratch, step[HOLDS_LAST], share, d, m, order)
                row = _differentiate_rows(model, work, k, steps.points[number, point], low, high, row, max(bent, 0.0))
    _locate(scratch.point, scratch, 0.0, sides - 1.0, d, m, order)
    set_scaled(A, 0, 1.0, scratch.point, 0, order * A.shape[1])
    for i in range(len(node)):
        form[i, len(node)] += form[len(node), i]
    for i in range(order):
        A[i, len(node)] = work.defects[k, i]
    if order > d:
        _add_change(change, 1.0, node, d, form)
        if sides > 1:
            _add_change(change, 1 / (stages.samples[k] - 1), node, order, form)
    if how.damping:
        _add_damping(model, 2 * how.damping * stages.samples[k] * model.pacing.tick, form)
    for j in range(order + m, len(node) if sides == 1 else 0):  # one sample has no use for b
        form[j, j] = 1.0
