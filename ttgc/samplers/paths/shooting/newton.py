"""One Newton step for a path, by a Riccati recursion over its stages. A stage's unknowns are w = [ds | da | db | 1]."""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.matrices import (
    add_any_product,
    add_product,
    add_row,
    clear,
    dot,
    eliminate,
    multiply,
    reduce_rows,
    set_product,
    set_scaled,
    set_sum,
)
from ttgc.kernels.plant import table_shape
from ttgc.runtime.arrays import Array, Indices, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.shooting.inequalities import DUAL, PULL, STIFFNESS, Rows, checked_at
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
from ttgc.samplers.paths.shooting.stages import Stages
from ttgc.symbolic.machine_code import call
from ttgc.tt.compiled import padded

FIRST_STEP, FIRST_ROW, LINEAR_END = range(3)  # the columns of `places`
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
    hessian: Array


class Newton(NamedTuple):
    places: Indices  # (capacity + 1, 3): where each stage's steps and rows are
    costs: Array  # (capacity,) of the stages
    defects: Array  # (capacity, order): by how much each misses the next node
    maps: Array  # (capacity, order, w): w -> the next ds
    # (capacity + 1, w, w). Its rows for s are the remaining cost's [Hessian | 0 | gradient]; the others give -da, -db.
    forms: Array
    curvatures: Array  # (capacity, m): of the cost in a, without the stage's own inequalities
    step: Array  # (capacity + 1, w)
    costates: Array  # after a full step
    scratch: Scratch

    @staticmethod
    def empty(capacity: int, d: int, m: int, order: int, rows: int) -> "Newton":
        y, w = padded(d + m), padded(order + 2 * m + 1)
        table = table_shape(d, m)
        scratch = [*zeros((y, w), (y, w), (4, padded(table[0]), w), (y, w)), np.eye(w)]
        scratch += zeros((y, y + w), (2, 4, *table), (rows + y + 4, y), rows, d, (y, y))
        shapes = (), (order,), (y, w), (w, w), (m,), (w,), (order,)
        places = np.zeros((capacity + 1, 3), np.int64)
        return Newton._make([places, *zeros(*((capacity + 1, *shape) for shape in shapes)), Scratch(*scratch)])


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
def _add_quadratic(
    form: Array, weight: float, hessian: Array, gradient: Array, point: Array, product: Array, size: int, one: int
) -> None:
    """form += weight point' (hessian point + gradient), for the first `size` rows of `point`."""
    clear(product)
    add_any_product(product, hessian, point, size, size)
    for i in range(len(gradient)):
        product[i, one] += gradient[i]
    set_scaled(product, 0, weight, product, 0, product.size)
    add_product(form, point, 1, point.shape[1], product, one, size)


@kernel(inner=True, merged=True)
def _differentiate_rows(
    model: Model, scratch: Scratch, y: Array, low: int, high: int, rows: Rows, row: int, form: Array, curvature: float
) -> int:
    """The constraints from `low` to `high` at y, whose derivative is `scratch.point`. Returns the next row."""
    table = scratch.constraints
    m, order = model.limits.gain.shape
    size = len(model.plant.P) + m
    scratch.multipliers[:] = 0.0
    for i in range(low, high):
        scratch.multipliers[i] = rows.table[row + i - low, DUAL]
    call(model.smooth.table, y, scratch.multipliers, model.plant.context, table)
    for i in range(low, high):
        clear(rows.gradients[row])
        for k in range(size):
            if table[i, k] != 0:
                add_row(rows.gradients, row, table[i, k], scratch.point, k, 0)
        row += 1
    if model.smooth.is_curved and curvature:
        hessian = table[model.limits.rows :]
        _add_quadratic(form, curvature, hessian, y[:0], scratch.point, scratch.product, size, order + 2 * m)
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
def _differentiate_step(model: Model, scratch: Scratch, step: Array, points: Array, form: Array, curved: bool) -> None:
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
        call(address, points[e], scratch.costate, model.plant.context, tables[e])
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
def _linearise(
    model: Model, stages: Stages, steps: Steps, rows: Rows, newton: Newton, k: int, curvature: float
) -> None:
    """Stage k's map, the model of its own cost, and the gradients of its rows."""
    limits = model.limits
    d = len(model.plant.P)
    m, order = limits.gain.shape
    scratch = newton.scratch
    node = stages.nodes[k]
    form = newton.forms[k]
    bent = min(1.0, curvature / _KEPT_CURVATURE)
    clear(form)
    set_scaled(scratch.state, 0, 1.0, scratch.unit, 0, d * form.shape[1])
    row = newton.places[k, LINEAR_END]
    sides = min(stages.samples[k], 2)
    y = steps.derivatives[-1]
    for side in range(sides if limits.hard else 0):
        for j in range(m):
            y[d + j] = node[order + side * m + j]
        _locate(scratch.point, scratch, 0.0, float(side), d, m, order)
        row = _differentiate_rows(model, scratch, y, 0, limits.hard, rows, row, form, 1.0 if curvature >= 0 else 0.0)
    for number in range(newton.places[k, FIRST_STEP], newton.places[k + 1, FIRST_STEP]):
        step = steps.table[number]
        for point in (BEGIN, END):
            if point == END:
                progress = 1.0 if model.pacing.is_map and sides == 1 else step[PROGRESS]
                for i in range(d):
                    before = stages.costates[k, i]
                    scratch.costate[i] = curvature * (before + progress * (stages.costates[k + 1, i] - before))
                _differentiate_step(model, scratch, step, steps.points[number], form, curvature > 0)
            low, high = checked_at(limits, model.pacing.is_map, point)
            if low < high:
                share = step[SHARE] + (point == END) * step[SHARE_RISE]
                _locate(scratch.point, scratch, step[HOLDS_LAST], share, d, m, order)
                row = _differentiate_rows(
                    model, scratch, steps.points[number, point], low, high, rows, row, form, max(bent, 0.0)
                )
    _locate(newton.maps[k], scratch, 0.0, sides - 1.0, d, m, order)
    for i in range(len(node)):
        form[i, len(node)] += form[len(node), i]
    for i in range(order):
        newton.maps[k, i, len(node)] = newton.defects[k, i]
    if order > d:
        _add_change(limits.change, 1.0, node, d, form)
        if sides > 1:
            _add_change(limits.change, 1 / (stages.samples[k] - 1), node, order, form)


@kernel(inner=True)
def backward(
    model: Model, stages: Stages, steps: Steps, rows: Rows, newton: Newton, curvature: float, damping: float
) -> bool:
    """False if the model is not convex in the controls.

    `curvature` weighs the second derivatives of the dynamics. Below zero, those of all constraints are left out too.
    `damping` adds that share of LQR's own curvature, to shorten the step.
    """
    m, order = model.limits.gain.shape
    one = order + 2 * m
    count = stages.size[0]
    hessian = newton.scratch.hessian
    last = newton.forms[count]
    clear(last)
    for i in range(order):
        for j in range(order):
            last[i, j] = 2 * model.limits.P[i, j]
            last[i, one] += 2 * model.limits.P[i, j] * stages.nodes[count, j]
    for k in range(count - 1, -1, -1):
        _linearise(model, stages, steps, rows, newton, k, curvature)
        form = newton.forms[k]
        after = newton.forms[k + 1]
        for i in range(order):
            newton.costates[k, i] = after[i, one]
            for j in range(order):
                hessian[i, j] = (after[i, j] + after[j, i]) / 2
        _add_quadratic(form, 1.0, hessian, newton.costates[k], newton.maps[k], newton.scratch.product, order, one)
        weight = 2 * damping * stages.samples[k] * model.pacing.tick
        for i in range(order):
            form[i, i] += weight * model.limits.P[i, i] / model.pacing.slowest
        for j in range(2 * m):
            form[order + j, order + j] += weight * model.limits.control_weights[j % m]
        for j in range(m):
            newton.curvatures[k, j] = form[order + j, order + j]
            if stages.samples[k] == 1:
                form[order + m + j, order + m + j] = 1.0
        for row in range(newton.places[k, FIRST_ROW], newton.places[k + 1, FIRST_ROW]):
            stiffness = rows.table[row, STIFFNESS]
            pull = rows.table[row, PULL] - stiffness * rows.gradients[row, one]
            for i in range(one):
                slope = rows.gradients[row, i]
                if slope:
                    add_row(form, i, stiffness * slope, rows.gradients, row, 0)
                    form[i, one] += pull * slope
        for j in range(order, one):
            if not 0 < form[j, j] < np.inf:
                return False
            eliminate(form, j, 0, one, 0)
    return True


@kernel(inner=True)
def forward(stages: Stages, newton: Newton, start: Array) -> None:
    """The step, and the costates after it. The path need not begin at `start` yet."""
    order = len(start)
    one = stages.nodes.shape[1]
    for k in range(stages.size[0] + 1):
        w = newton.step[k]
        clear(w)
        w[one] = 1.0
        for i in range(order):
            w[i] = dot(newton.maps[k - 1, i], 0, newton.step[k - 1], len(w)) if k else start[i] - stages.nodes[0, i]
        for i in range(order):
            newton.costates[k, i] = dot(newton.forms[k, i], 0, w, len(w))
        for j in range(order, one if k < stages.size[0] else order):
            w[j] = -dot(newton.forms[k, j], 0, w, len(w))  # the elimination left zeros in the other controls' columns
