"""One Newton step for the optimal path on a mesh, by a Riccati recursion.

An interval's unknowns are w = [dz | dv at its start | dv at its end | 1]. Its two collocation equations are
linearised and solved for the middle and the end in terms of w, which takes one d x d elimination.
"""

from typing import NamedTuple

import numpy as np

from ttgc.arrays import Array, zeros
from ttgc.jit import kernel
from ttgc.kernels.matrices import add_any_product, add_product, add_row, clear, dot, eliminate, reduce_rows, set_scaled
from ttgc.kernels.plant import Derivatives, Plant, table_shape
from ttgc.samplers.paths.collocation.mesh import END, MIDDLE, START, Mesh, Scheme, place, weighted
from ttgc.symbolic.machine_code import call
from ttgc.tt.compiled import padded

# Entries fade along a grid of this many states, and products that end as subnormal numbers are very slow.
_FADED, _LONG_GRID = 1e-100, 16


class Scratch(NamedTuple):
    """For one interval."""

    tables: Array  # (2, 3, ...): what the flat and the curved `Derivatives` wrote at its three points
    costate: Array
    known: Array  # the middle's dependence on [the end | w]
    system: Array  # the end's equation, in [the end | w]
    hessian: Array
    product: Array


class Newton(NamedTuple):
    rates: Array  # (capacity, 3, d + 1): [f | L] at the points
    barrier: Array  # (capacity, 2, 2 m): the limits' curvature and slope in the interval's controls
    maps: Array  # (capacity, 2, d + m, w): w -> [dz | dv] at the middle and at the end
    # (capacity + 1, w, w). Its rows for z are the remaining cost's [Hessian | 0 | gradient], those for v give -dv.
    forms: Array
    step: Array  # (capacity, 3, d + m)
    costates: Array  # (capacity + 1, d) after a full step
    w: Array
    scratch: Scratch

    @staticmethod
    def empty(capacity: int, d: int, m: int) -> "Newton":
        rows, y, w = padded(d), padded(d + m), padded(d + 2 * m + 1)
        scratch = [(2, 3, *table_shape(d, m)), d, (rows, rows + w), (rows, rows + w), (y, y), (y, w)]
        shapes = [(3, d + 1), (2, 2 * m), (2, y, w), (w, w), (3, d + m), (d,)]
        return Newton._make([*zeros(*((capacity + 1, *shape) for shape in shapes), w), Scratch(*zeros(*scratch))])


@kernel(inner=True, merged=True)
def defects(scheme: Scheme, points: Array, rates: Array, h: float, i: int) -> tuple[float, float]:
    """By how much state i misses the two equations of an interval."""
    first, last = points[START, i], points[END, i]
    middle = first + scheme.blend * (last - first) + h * (scheme.lead * rates[START, i] + scheme.lag * rates[END, i])
    return middle - points[MIDDLE, i], first + h * weighted(scheme.weights, rates, i) - last


@kernel(inner=True, merged=True)
def _condense(
    scheme: Scheme, tables: Array, known: Array, system: Array, points: Array, rates: Array, h: float, maps: Array
) -> None:
    d, first, middle, last = rates.shape[1] - 1, tables[START], tables[MIDDLE], tables[END]
    m, at, c = points.shape[1] - d, len(known), scheme.middle
    one, h0, hm, h1 = d + 2 * m, h * scheme.weights[0], h * scheme.weights[1], h * scheme.weights[2]
    lead, lag = hm * h * scheme.lead, hm * h * scheme.lag
    wide, narrow, width = known.shape[1], first.shape[1], maps.shape[2]
    clear(system)
    for i in range(d):  # rows are copied in fours; what lands in the columns from d to `at` is never used
        set_scaled(known, i * wide, -lag, last, i * narrow, at)
        set_scaled(system, i * wide, -h1, last, i * narrow, at)
        set_scaled(known, i * wide + at, lead, first, i * narrow, narrow)
        set_scaled(system, i * wide + at, h0, first, i * narrow, narrow)
    for i in range(d):
        known[i, i] -= hm * scheme.blend
        known[i, at + i] += hm * (1 - scheme.blend)
        system[i, i] += 1.0
        system[i, at + i] += 1.0
        for j in range(d, d + m):
            system[i, at + j] += hm * (1 - c) * middle[i, j]
            known[i, at + m + j], system[i, at + m + j] = lag * last[i, j], h1 * last[i, j] + hm * c * middle[i, j]
        inside, system[i, at + one] = defects(scheme, points, rates, h, i)
        known[i, at + one] = hm * inside
    add_any_product(system, middle, known, d, d)
    reduce_rows(system, d)
    to_middle, to_end, undo = maps[0], maps[1], 1 / hm
    clear(to_middle)
    for i in range(d):
        set_scaled(to_middle, i * width, undo, known, i * wide + at, width)
        set_scaled(to_end, i * width, 1.0, system, i * wide + at, width)
        set_scaled(known, i * wide, -undo, known, i * wide, at)
        for j in range(one + 1 if d >= _LONG_GRID else 0):
            to_end[i, j] = 0.0 if abs(to_end[i, j]) < _FADED else to_end[i, j]
    add_any_product(to_middle, known, to_end, d, d)
    for j in range(d, d + m):
        to_middle[j, j], to_middle[j, j + m], to_end[j, j + m] = 1 - c, c, 1.0


@kernel(inner=True, merged=True)
def _add_costs(
    scheme: Scheme, tables: Array, H: Array, T: Array, maps: Array, after: Array, form: Array, h: float, d: int, m: int
) -> None:
    """form = the quadrature of the cost's quadratic model, plus the remaining cost `after` the interval."""
    n, one, wide, narrow = d + m, d + 2 * m, maps.shape[2], H.shape[1]
    table, weight = tables[START], h * scheme.weights[START]
    clear(form)
    for i in range(n):
        set_scaled(form, i * wide, weight, table, (d + 1 + i) * narrow, narrow)
        form[i, one] = weight * table[d, i]
    for j in (MIDDLE, END):
        table, weight, c = tables[j], h * scheme.weights[j], place(scheme, j)
        clear(T)
        set_scaled(H, 0, weight, table, (d + 1) * narrow, n * narrow)
        for i in range(n):
            T[i, one] = weight * table[d, i]
            for k in range(d, n):
                T[i, k], T[i, k + m] = (1 - c) * weight * table[d + 1 + i, k], c * weight * table[d + 1 + i, k]
        for i in range(d if j == END else 0):
            T[i, one] += after[i, one]
            for k in range(d):
                H[i, k] += (after[i, k] + after[k, i]) / 2
        add_any_product(T, H, maps[j - 1], n, d)
        add_product(form, maps[j - 1], 1, wide, T, one, d)
        for k in range(d, n):
            add_row(form, k, 1 - c, T, k, 0)
            add_row(form, k + m, c, T, k, 0)


@kernel(inner=True)
def backward(plant: Plant, derivatives: Derivatives, mesh: Mesh, newton: Newton, curvature: float) -> bool:
    """False if the model is not convex in the controls. `curvature` weighs the dynamics' second derivatives."""
    d, m, n, scratch = len(plant.P), len(plant.low), mesh.size[0], newton.scratch
    one, last, costate = d + 2 * m, newton.forms[n], scratch.costate
    address, tables = (derivatives.curved, scratch.tables[1]) if curvature else (derivatives.flat, scratch.tables[0])
    clear(last)
    for i in range(d):
        for j in range(d):
            last[i, j] = 2 * plant.P[i, j]
            last[i, one] += 2 * plant.P[i, j] * mesh.points[n - 1, END, j]
    for k in range(n - 1, -1, -1):
        h, form = mesh.times[k + 1] - mesh.times[k], newton.forms[k]
        for j in range(3):
            s = place(mesh.scheme, j)
            for i in range(d):
                costate[i] = curvature * ((1 - s) * mesh.costates[k, i] + s * mesh.costates[k + 1, i])
            call(address, mesh.points[k, j], costate, plant.context, tables[j])
        _condense(
            mesh.scheme, tables, scratch.known, scratch.system, mesh.points[k], newton.rates[k], h, newton.maps[k]
        )
        _add_costs(
            mesh.scheme, tables, scratch.hessian, scratch.product, newton.maps[k], newton.forms[k + 1], form, h, d, m
        )
        for j in range(d, one):
            form[j, j] += newton.barrier[k, 0, j - d]
            form[j, one] += newton.barrier[k, 1, j - d]
        for j in range(d, one):
            if not 0 < form[j, j] < np.inf:
                return False
            eliminate(form, j, 0, one, 0)
    return True


@kernel(inner=True, merged=True)
def _dot(row: Array, w: Array) -> float:
    return dot(row, 0, w, len(w))


@kernel(inner=True)
def forward(mesh: Mesh, newton: Newton, start: Array) -> None:
    """The step, and the costates after it. The path need not begin at `start` yet."""
    d, w, step = len(start), newton.w, newton.step
    m = mesh.points.shape[2] - d
    for k in range(mesh.size[0] + 1):
        form, maps = newton.forms[k], newton.maps[k]
        w[d:], w[d + 2 * m] = 0.0, 1.0
        for i in range(d):
            w[i] = step[k, START, i] = step[k - 1, END, i] if k else start[i] - mesh.points[0, START, i]
        for i in range(d):
            newton.costates[k, i] = _dot(form[i], w)
        if k == mesh.size[0]:
            break
        for j in range(d, d + 2 * m):
            w[j] = -_dot(form[j], w)  # the elimination left zeros in the other controls' columns
        for i in range(d + m):
            step[k, START, i], step[k, MIDDLE, i], step[k, END, i] = w[i], _dot(maps[0, i], w), _dot(maps[1, i], w)
