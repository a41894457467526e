"""One Newton step for the optimal path on a mesh, by a Riccati recursion.

An interval's unknowns are w = [dz | dv at its start | dv at its end | stretch | 1]. Its two collocation equations are
linearised and solved for the middle and the end in terms of w, which takes one d x d elimination. The stretch is the
relative change of its duration, which is 0 unless the mesh has an anchor.
"""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.matrices import add_any_product, add_product, add_row, clear, dot, eliminate, reduce_rows, set_scaled
from ttgc.kernels.plant import Derivatives, Plant, table_shape
from ttgc.runtime.arrays import Array, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.collocation.mending import mend
from ttgc.samplers.paths.collocation.mesh import END, MIDDLE, NO_ANCHOR, START, Mesh, Scheme, place, weighted
from ttgc.symbolic.machine_code import call
from ttgc.tt.compiled import padded

# Entries fade along a grid of this many states, and products that end as subnormal numbers are very slow.
_FADED, _LONG_GRID = 1e-100, 16
STRETCH, ANCHOR = range(2)  # the columns of `holds`


class Scratch(NamedTuple):
    """For one interval."""

    tables: Array  # (2, 3, ...): what the flat and the curved `Derivatives` wrote at its three points
    costates: Array  # (3, d) at those points
    known: Array  # the middle's dependence on [the end | w]
    system: Array  # the end's equation, in [the end | w]
    hessian: Array
    product: Array
    rates: Array  # (2, d + 1) for `mend`


class Newton(NamedTuple):
    rates: Array  # (capacity, 3, d + 1): [f | L] at the points
    barrier: Array  # (capacity, 2, 2 m): the limits' curvature and slope in the interval's controls
    holds: Array  # (capacity, 2): the curvatures that hold back an interval's stretch, and the anchor at its end
    released: Array  # (capacity,): 1 where holding the anchor made the interval collapse
    maps: Array  # (capacity, 2, d + m, w): w -> [dz | dv] at the middle and at the end
    # (capacity + 1, w, w). Its rows for z are the remaining cost's [Hessian | 0 | gradient], those for v give -dv.
    forms: Array
    step: Array  # (capacity, 3, d + m)
    stretches: Array  # (capacity,)
    costates: Array  # (capacity + 1, d) after a full step
    w: Array
    scratch: Scratch

    @staticmethod
    def empty(capacity: int, d: int, m: int) -> "Newton":
        rows, y, w = padded(d), padded(d + m), padded(d + 2 * m + 2)
        scratch = [(2, 3, *table_shape(d, m)), (3, d), (rows, rows + w), (rows, rows + w), (y, y), (y, w), (2, d + 1)]
        shapes = [(3, d + 1), (2, 2 * m), (2,), (), (2, y, w), (w, w), (3, d + m), (), (d,)]
        return Newton._make([*zeros(*((capacity + 1, *shape) for shape in shapes), w), Scratch(*zeros(*scratch))])


@kernel(inner=True, merged=True)
def defects(scheme: Scheme, points: Array, rates: Array, h: float, i: int) -> tuple[float, float]:
    """By how much state i misses the two equations of an interval."""
    first, last = points[START, i], points[END, i]
    middle = first + scheme.blend * (last - first) + h * (scheme.lead * rates[START, i] + scheme.lag * rates[END, i])
    return middle - points[MIDDLE, i], first + h * weighted(scheme.weights, rates, i) - last


@kernel(inner=True, merged=True)
def _linearise(scheme: Scheme, tables: Array, scratch: Scratch, points: Array, rates: Array, h: float) -> None:
    """The middle's equation into `known`, times its weight in the end's, and the end's other terms into `system`."""
    known, system = scratch.known, scratch.system
    first, middle, last = tables[START], tables[MIDDLE], tables[END]
    d = rates.shape[1] - 1
    m = points.shape[1] - d
    at = len(known)  # the column where w begins
    stretch = at + d + 2 * m
    h0, hm, h1 = h * scheme.weights[START], h * scheme.weights[MIDDLE], h * scheme.weights[END]
    lead, lag = hm * h * scheme.lead, hm * h * scheme.lag
    wide, narrow = known.shape[1], first.shape[1]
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
            system[i, at + j] += hm * (1 - scheme.middle) * middle[i, j]
            system[i, at + m + j] = h1 * last[i, j] + hm * scheme.middle * middle[i, j]
            known[i, at + m + j] = lag * last[i, j]
        known[i, stretch] = lead * rates[START, i] + lag * rates[END, i]
        system[i, stretch] = h * weighted(scheme.weights, rates, i)
        middle_defect, end_defect = defects(scheme, points, rates, h, i)
        known[i, stretch + 1] = hm * middle_defect
        system[i, stretch + 1] = end_defect


@kernel(inner=True, merged=True)
def _condense(scheme: Scheme, tables: Array, scratch: Scratch, maps: Array, h: float, d: int, m: int) -> None:
    """Solve the linearised equations for `maps`."""
    known, system = scratch.known, scratch.system
    to_middle, to_end = maps[0], maps[1]
    at, wide = known.shape
    width = maps.shape[2]
    add_any_product(system, tables[MIDDLE], known, d, d)
    reduce_rows(system, d)
    undo = 1 / (h * scheme.weights[MIDDLE])
    clear(to_middle)
    for i in range(d):
        set_scaled(to_middle, i * width, undo, known, i * wide + at, width)
        set_scaled(to_end, i * width, 1.0, system, i * wide + at, width)
        set_scaled(known, i * wide, -undo, known, i * wide, at)
        if d >= _LONG_GRID:
            for j in range(width):
                to_end[i, j] = 0.0 if abs(to_end[i, j]) < _FADED else to_end[i, j]
    add_any_product(to_middle, known, to_end, d, d)
    for j in range(d, d + m):
        to_middle[j, j] = 1 - scheme.middle
        to_middle[j, j + m] = scheme.middle
        to_end[j, j + m] = 1.0


@kernel(inner=True, merged=True)
def _add_costs(mesh: Mesh, tables: Array, newton: Newton, k: int, h: float, d: int, m: int) -> None:
    """Interval k's form is the quadrature of the cost's quadratic model, plus the remaining cost after it."""
    maps, form, after = newton.maps[k], newton.forms[k], newton.forms[k + 1]
    H, T = newton.scratch.hessian, newton.scratch.product
    wide, narrow = maps.shape[2], H.shape[1]
    n = d + m
    one = d + 2 * m + 1
    unknowns = one - 1 if mesh.anchor == NO_ANCHOR else one
    weight = h * mesh.scheme.weights[START]
    clear(form)
    for i in range(n):
        set_scaled(form, i * wide, weight, tables[START], (d + 1 + i) * narrow, narrow)
        form[i, one] = weight * tables[START, d, i]
    for point in range(MIDDLE, END + 1):
        table = tables[point]
        weight = h * mesh.scheme.weights[point]
        s = place(mesh.scheme, point)
        clear(T)
        set_scaled(H, 0, weight, table, (d + 1) * narrow, n * narrow)
        for i in range(n):
            T[i, one] = weight * table[d, i]
            for j in range(d, n):
                T[i, j] = (1 - s) * H[i, j]
                T[i, j + m] = s * H[i, j]
        if point == END:
            for i in range(d):
                T[i, one] += after[i, one]
                for j in range(d):
                    H[i, j] += (after[i, j] + after[j, i]) / 2
        add_any_product(T, H, maps[point - 1], n, d)
        add_product(form, maps[point - 1], 1, wide, T, unknowns, d)
        for j in range(d, n):
            add_row(form, j, 1 - s, T, j, 0)
            add_row(form, j + m, s, T, j, 0)


@kernel(inner=True, merged=True)
def _add_stretch(mesh: Mesh, tables: Array, newton: Newton, k: int, h: float, curvature: float) -> None:
    """Add to interval k's form what its stretch costs, and hold the anchor at its end in place."""
    maps, form, mixed = newton.maps[k], newton.forms[k], newton.w
    costates = newton.scratch.costates
    d, n = costates.shape[1], mesh.points.shape[2]
    stretch = 2 * n - d
    one = stretch + 1
    clear(mixed)  # the second derivative in the stretch and w, which is the Hamiltonian's slope
    for point in range(3):
        for j in range(n):
            slope = curvature * tables[point, d, j]
            for i in range(d):
                slope += costates[point, i] * tables[point, i, j]
            slope *= h * mesh.scheme.weights[point]
            if point == START:
                mixed[j] += slope
            else:
                for column in range(one + 1):
                    mixed[column] += slope * maps[point - 1, j, column]
    anchor = maps[1, mesh.anchor]
    for row in range(one):
        form[row, stretch] += mixed[row]
        for column in range(one + 1):
            form[row, column] += newton.holds[k, ANCHOR] * anchor[row] * anchor[column]
    for column in range(one + 1):
        form[stretch, column] += mixed[column]
    form[stretch, stretch] += newton.holds[k, STRETCH]
    form[stretch, one] += h * weighted(mesh.scheme.weights, newton.rates[k], d)


@kernel(inner=True)
def backward(
    plant: Plant, derivatives: Derivatives, mesh: Mesh, newton: Newton, curvature: float, mending: bool
) -> bool:
    """False if the model is not convex in the unknowns. `curvature` weighs the dynamics' second derivatives."""
    d, m, n = len(plant.P), len(plant.low), mesh.size[0]
    one = d + 2 * m + 1
    unknowns = one - 1 if mesh.anchor == NO_ANCHOR else one
    scratch = newton.scratch
    address = derivatives.curved if curvature else derivatives.flat
    tables = scratch.tables[1 if curvature else 0]
    last = newton.forms[n]
    clear(last)
    for i in range(d):
        for j in range(d):
            last[i, j] = 2 * plant.P[i, j]
            last[i, one] += 2 * plant.P[i, j] * mesh.points[n - 1, END, j]
    for k in range(n - 1, -1, -1):
        h = mesh.times[k + 1] - mesh.times[k]
        for point in range(3):
            s = place(mesh.scheme, point)
            for i in range(d):
                scratch.costates[point, i] = curvature * ((1 - s) * mesh.costates[k, i] + s * mesh.costates[k + 1, i])
            call(address, mesh.points[k, point], scratch.costates[point], plant.context, tables[point])
            if mending:
                mend(plant, mesh.points[k, point], tables[point], scratch.rates)
        _linearise(mesh.scheme, tables, scratch, mesh.points[k], newton.rates[k], h)
        _condense(mesh.scheme, tables, scratch, newton.maps[k], h, d, m)
        _add_costs(mesh, tables, newton, k, h, d, m)
        if mesh.anchor != NO_ANCHOR:
            _add_stretch(mesh, tables, newton, k, h, curvature)
        form = newton.forms[k]
        for j in range(2 * m):
            form[d + j, d + j] += newton.barrier[k, 0, j]
            form[d + j, one] += newton.barrier[k, 1, j]
        for j in range(d, unknowns):
            if not 0 < form[j, j] < np.inf:
                return False
            eliminate(form, j, 0, unknowns, 0)
    return True


@kernel(inner=True, merged=True)
def _dot(row: Array, w: Array) -> float:
    return dot(row, 0, w, len(w))


@kernel(inner=True)
def forward(mesh: Mesh, newton: Newton, start: Array) -> None:
    """The step, and the costates after it. The path need not begin at `start` yet."""
    w, step = newton.w, newton.step
    d = len(start)
    m = mesh.points.shape[2] - d
    one = d + 2 * m + 1
    unknowns = one - 1 if mesh.anchor == NO_ANCHOR else one
    for k in range(mesh.size[0] + 1):
        form, maps = newton.forms[k], newton.maps[k]
        clear(w)
        w[one] = 1.0
        for i in range(d):
            w[i] = step[k - 1, END, i] if k else start[i] - mesh.points[0, START, i]
        for i in range(d):
            newton.costates[k, i] = _dot(form[i], w)
        if k == mesh.size[0]:
            break
        for j in range(d, unknowns):
            w[j] = -_dot(form[j], w)  # the elimination left zeros in the other unknowns' columns
        newton.stretches[k] = w[one - 1]
        for i in range(d + m):
            step[k, START, i] = w[i]
            step[k, MIDDLE, i] = _dot(maps[0, i], w)
            step[k, END, i] = _dot(maps[1, i], w)
