"""An interval's linear map and the quadratic model of its cost.

Its unknowns are w = [dz | dv at its start | dv at its end | stretch | 1]. Its two collocation equations are linearised
and solved for the middle and the end in terms of w, which takes one d x d elimination. The stretch is the relative
change of its duration, and is there only if the mesh has an anchor.
"""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.matrices import add_any_product, add_row, clear, reduce_rows, set_scaled
from ttgc.kernels.plant import Derivatives, Plant, table_shape
from ttgc.runtime.arrays import Array, Indices, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.collocation.mending import mend
from ttgc.samplers.paths.collocation.mesh import END, MIDDLE, NO_ANCHOR, START, Mesh, Scheme, place, weighted
from ttgc.samplers.paths.newton.interior import Newton
from ttgc.samplers.paths.newton.riccati import Convexity, add_quadratic
from ttgc.symbolic.machine_code import call
from ttgc.tt.compiled import padded

# Entries fade along a grid of this many states, and products that end as subnormal numbers are very slow.
_FADED, _LONG_GRID = 1e-100, 16
STRETCH, ANCHOR = range(2)  # the columns of `holds`


class Model(NamedTuple):
    plant: Plant
    derivatives: Derivatives
    mesh: Mesh


class Scratch(NamedTuple):
    """For one interval."""

    tables: Array  # (2, 3, ...): what the flat and the curved `Derivatives` wrote at its three points
    costates: Array  # (3, d) at those points
    known: Array  # the middle's dependence on [the end | w]
    system: Array  # the end's equation, in [the end | w]
    H: Array  # with G, the cost in the middle's state, as in `Riccati`
    G: Array
    mixed: Array  # (w,): the second derivative in the stretch and w
    rates: Array  # (2, d + 1) for `mend`

    @staticmethod
    def empty(d: int, m: int) -> "Scratch":
        z, w = padded(d), padded(d + 2 * m + 2)
        return Scratch(
            *zeros((2, 3, *table_shape(d, m)), (3, d), (z, z + w), (z, z + w), (z, z), (z, w), w, (2, d + 1))
        )


class Interior(NamedTuple):
    newton: Newton
    scratch: Scratch
    rates: Array  # (capacity, 3, d + 1): [f | L] at the points
    middles: Array  # (capacity, d, w): w -> dz at the middle
    holds: Array  # (capacity, 2): the curvatures that hold back an interval's stretch, and the anchor at its end
    released: Array  # (capacity,): 1 where holding the anchor made the interval collapse
    is_mending: Indices  # (1,): whether this solve has met a derivative that is not a number

    @staticmethod
    def empty(capacity: int, d: int, m: int) -> "Interior":
        newton = Newton.empty(capacity, d, 2 * m + 1, 3 * (d + m), 4 * m * capacity)
        rates, middles, holds, released = zeros(
            (capacity, 3, d + 1), newton.riccati.maps.shape, (capacity, 2), capacity
        )
        return Interior(newton, Scratch.empty(d, m), rates, middles, holds, released, np.zeros(1, np.int64))


@kernel(inner=True, merged=True)
def unknowns(mesh: Mesh) -> int:
    """Of an interval, which is the place of the 1 in w."""
    return 2 * mesh.points.shape[2] - mesh.costates.shape[1] + (mesh.anchor != NO_ANCHOR)  # type: ignore[no-any-return]


@kernel(inner=True, merged=True)
def defects(scheme: Scheme, points: Array, rates: Array, h: float, i: int) -> tuple[float, float]:
    """By how much state i misses the two equations of an interval."""
    first, last = points[START, i], points[END, i]
    middle = first + scheme.blend * (last - first) + h * (scheme.lead * rates[START, i] + scheme.lag * rates[END, i])
    return middle - points[MIDDLE, i], first + h * weighted(scheme.weights, rates, i) - last


@kernel(inner=True, merged=True)
def _equations(
    scheme: Scheme, tables: Array, scratch: Scratch, points: Array, rates: Array, h: float, one: int
) -> None:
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
    clear(known)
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
        if stretch < at + one:
            known[i, stretch] = lead * rates[START, i] + lag * rates[END, i]
            system[i, stretch] = h * weighted(scheme.weights, rates, i)
        middle_defect, end_defect = defects(scheme, points, rates, h, i)
        known[i, at + one] = hm * middle_defect
        system[i, at + one] = end_defect


@kernel(inner=True, merged=True)
def _condense(
    scheme: Scheme, tables: Array, scratch: Scratch, to_middle: Array, to_end: Array, h: float, d: int
) -> None:
    """Solve the linearised equations for the two maps."""
    known, system = scratch.known, scratch.system
    at, wide = known.shape
    width = to_end.shape[1]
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


@kernel(inner=True, merged=True)
def _add_cost(
    form: Array, H: Array, G: Array, Z: Array, weight: float, table: Array, s: float, d: int, m: int, one: int
) -> None:
    """The cost at the interval's place s, where dz = Z w. Its slope in z goes to H Z + G, and in v to `form`."""
    for i in range(d):
        add_row(H, i, weight, table, d + 1 + i, 0)
        G[i, one] += weight * table[d, i]
    for j in range(d, d + m):
        second = table[d + 1 + j]
        first_weight, last_weight = (1 - s) * weight, s * weight
        form[j, one] += first_weight * table[d, j]
        form[j + m, one] += last_weight * table[d, j]
        for i in range(d):
            if second[i]:
                G[i, j] += first_weight * second[i]
                G[i, j + m] += last_weight * second[i]
                add_row(form, j, first_weight * second[i], Z, i, 0)
                add_row(form, j + m, last_weight * second[i], Z, i, 0)
        for i in range(d, d + m):
            form[j, i] += first_weight * (1 - s) * second[i]
            form[j, i + m] += first_weight * s * second[i]
            form[j + m, i] += last_weight * (1 - s) * second[i]
            form[j + m, i + m] += last_weight * s * second[i]


@kernel(inner=True, merged=True)
def _add_costs(scheme: Scheme, tables: Array, work: Interior, k: int, h: float, d: int, m: int, one: int) -> None:
    """The quadrature of the cost's quadratic model. The end's state shares one product with the remaining cost."""
    riccati, H, G = work.newton.riccati, work.scratch.H, work.scratch.G
    form = riccati.forms[k]
    weight = h * scheme.weights[START]
    narrow = tables.shape[2]
    for i in range(d + m):
        set_scaled(form, i * form.shape[1], weight, tables[START], (d + 1 + i) * narrow, narrow)
        form[i, one] = weight * tables[START, d, i]
    clear(H)
    clear(G)
    _add_cost(form, H, G, work.middles[k], h * scheme.weights[MIDDLE], tables[MIDDLE], scheme.middle, d, m, one)
    add_quadratic(form, H, G, work.middles[k], d, one)
    _add_cost(form, riccati.H, riccati.G, riccati.maps[k], h * scheme.weights[END], tables[END], 1.0, d, m, one)


@kernel(inner=True)
def _add_stretch(mesh: Mesh, tables: Array, work: Interior, k: int, h: float, curvature: float) -> None:
    """Add to interval k's form what its stretch costs, and hold the anchor at its end in place."""
    to_end, form = work.newton.riccati.maps[k], work.newton.riccati.forms[k]
    costates, mixed = work.scratch.costates, work.scratch.mixed
    d = costates.shape[1]
    m = mesh.points.shape[2] - d
    stretch = d + 2 * m
    one = stretch + 1
    clear(mixed)  # which is the Hamiltonian's slope
    for point in range(3):
        s = place(mesh.scheme, point)
        to_point = work.middles[k] if point == MIDDLE else to_end
        for j in range(d + m):
            slope = curvature * tables[point, d, j]
            for i in range(d):
                slope += costates[point, i] * tables[point, i, j]
            slope *= h * mesh.scheme.weights[point]
            if point == START or j >= d:
                mixed[j] += (1 - s) * slope
                mixed[j + m] += s * slope
            else:
                for column in range(one + 1):
                    mixed[column] += slope * to_point[j, column]
    anchor = to_end[mesh.anchor]
    for row in range(one):
        form[row, stretch] += mixed[row]
        add_row(form, row, work.holds[k, ANCHOR] * anchor[row], to_end, mesh.anchor, 0)
    for column in range(one + 1):
        form[stretch, column] += mixed[column]
    form[stretch, stretch] += work.holds[k, STRETCH]
    form[stretch, one] += h * weighted(mesh.scheme.weights, work.rates[k], d)


@kernel(inner=True, merged=True)
def linearise(model: Model, work: Interior, k: int, how: Convexity) -> None:
    """Gauss-Newton's model fails only if a derivative is not a number, so the last resort is to mend those."""
    plant, derivatives, mesh = model
    scratch, riccati = work.scratch, work.newton.riccati
    d, m, one = len(plant.P), len(plant.low), unknowns(mesh)
    h = mesh.times[k + 1] - mesh.times[k]
    work.is_mending[0] |= how.curvature < 0
    curvature = max(how.curvature, 0.0)
    address = derivatives.curved if curvature else derivatives.flat
    tables = scratch.tables[1 if curvature else 0]
    for point in range(3):
        s = place(mesh.scheme, point)
        for i in range(d):
            scratch.costates[point, i] = curvature * ((1 - s) * mesh.costates[k, i] + s * mesh.costates[k + 1, i])
        call(address, mesh.points[k, point], scratch.costates[point], plant.context, tables[point])
        if work.is_mending[0]:
            mend(plant, mesh.points[k, point], tables[point], scratch.rates)
    _equations(mesh.scheme, tables, scratch, mesh.points[k], work.rates[k], h, one)
    _condense(mesh.scheme, tables, scratch, work.middles[k], riccati.maps[k], h, d)
    _add_costs(mesh.scheme, tables, work, k, h, d, m, one)
    if mesh.anchor != NO_ANCHOR:
        _add_stretch(mesh, tables, work, k, h, curvature)
