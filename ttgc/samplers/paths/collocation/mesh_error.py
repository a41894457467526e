"""How far a solved mesh is from the true path: the error of each interval."""

from typing import NamedTuple

from ttgc.arrays import Array, zeros
from ttgc.jit import kernel
from ttgc.kernels.plant import Derivatives, Plant, lqr_value, table_shape
from ttgc.samplers.paths.collocation.mesh import END, Mesh, parabola, weighted
from ttgc.symbolic.machine_code import call
from ttgc.tt.compiled import padded

_GAUSS = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 4 / 9), (0.5 + 0.15**0.5, 5 / 18))  # places and weights
# Residuals of opposite sign cancel in the cost, but only while the costate is right. So their sizes count a little too.
_UNSIGNED, _SQUARED = 0.03, 0.005
_CONTROLS = 0.3  # a costate that is only interpolated overstates the controls' shortfall
_SPENT = 1e-6  # of the cost
_OWN_COST = 0.9  # an interval's error is a share of the cost that remains there, mixed with this much less of the whole


class Probe(NamedTuple):
    """Room for looking at single points of a path."""

    y: Array
    costate: Array
    rates: Array
    residual: Array
    tables: Array  # what the flat and the curved `Derivatives` wrote
    system: Array

    @staticmethod
    def empty(d: int, m: int) -> "Probe":
        return Probe(*zeros(d + m, d, d + 1, d, (2, *table_shape(d, m)), (padded(d + m), padded(d + m + 1))))


@kernel(inner=True, merged=True)
def _shortfall(plant: Plant, table: Array, y: Array, costate: Array) -> float:
    """How much better controls, each on its own, would lower the Hamiltonian L + p'f."""
    d, gain = len(plant.P), 0.0
    for j in range(d, len(y)):
        slope, curvature = table[d, j], table[d + 1 + j, j]
        for i in range(d):
            slope += costate[i] * table[i, j]
        change = min(max(y[j] - slope / curvature, plant.low[j - d]), plant.high[j - d]) - y[j]
        gain -= change * (slope + curvature * change / 2)
    return gain


@kernel(inner=True, merged=True)
def _interval_error(plant: Plant, derivatives: Derivatives, mesh: Mesh, rates: Array, probe: Probe, k: int) -> float:
    """What the width of interval k adds to the error of the cost.

    That is the residual of the dynamics between the collocation points, weighted by the costate; the error of the
    cost's quadrature; and what the controls fall short of the minimum principle.
    """
    d, h, c, y, points = len(plant.P), mesh.times[k + 1] - mesh.times[k], mesh.scheme.middle, probe.y, mesh.points[k]
    signed, unsigned = -weighted(mesh.scheme.weights, rates, d), 0.0
    at_end = (1 - c) / c, 1 / (c * (c - 1)), (2 - c) / (1 - c)
    for s, weight in _GAUSS:
        values, slopes = parabola(c, s), ((2 * s - c - 1) / c, (2 * s - 1) / (c * (c - 1)), (2 * s - c) / (1 - c))
        for i in range(len(y)):
            y[i] = weighted(values, points, i)
        for i in range(d):  # the cubic term gives the polynomial the right slope at the end
            cubic = (h * rates[END, i] - weighted(at_end, points, i)) / (1 - c)
            y[i] += cubic * s * (s - c) * (s - 1)
            probe.residual[i] = -(weighted(slopes, points, i) + cubic * (3 * s * s - 2 * (1 + c) * s + c)) / h
            probe.costate[i] = (1 - s) * mesh.costates[k, i] + s * mesh.costates[k + 1, i]
        call(plant.rates, y, y, plant.context, probe.rates)
        call(derivatives.flat, y, probe.costate, plant.context, probe.tables[0])
        effect = 0.0
        for i in range(d):
            probe.residual[i] += probe.rates[i]
            effect += probe.residual[i] * probe.costate[i]
        signed += weight * (effect + probe.rates[d])
        unsigned += weight * (_UNSIGNED * abs(effect) + _SQUARED * h * lqr_value(plant.P, probe.residual))
        unsigned += weight * _CONTROLS * _shortfall(plant, probe.tables[0], y, probe.costate)
    return h * (abs(signed) + unsigned)  # type: ignore[no-any-return]


@kernel(inner=True)
def mesh_error(
    plant: Plant, derivatives: Derivatives, mesh: Mesh, rates: Array, probe: Probe, cost: float, errors: Array
) -> float:
    """The sum of the intervals' `errors`. Each is a share of the cost that remains there, since each node is a sample.

    Intervals at the end that add next to nothing to the cost get the error 0, and the others a positive one.
    """
    d, n, total = len(plant.P), mesh.size[0], 0.0
    remaining = lqr_value(plant.P, mesh.points[n - 1, END])
    for k in range(n - 1, -1, -1):
        remaining += (mesh.times[k + 1] - mesh.times[k]) * weighted(mesh.scheme.weights, rates[k], d)
        error = _interval_error(plant, derivatives, mesh, rates[k], probe, k) / (cost + _OWN_COST * (remaining - cost))
        errors[k] = 0.0 if remaining < _SPENT * cost else max(error, 1e-30) if error < 1 else 1.0
        total += errors[k]
    return total
