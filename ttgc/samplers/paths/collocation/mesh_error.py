"""How far a solved mesh is from the true path: the error of each interval.

The optimiser sees f and L only at the collocation points, and gains by hiding a costly place between two of them. So
the error is taken from other points, which lie as close as the probes of a run.
"""

from typing import NamedTuple

from ttgc.kernels.integration import probe_spacing
from ttgc.kernels.plant import Derivatives, Plant, lqr_value, table_shape
from ttgc.runtime.arrays import Array, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.collocation.mesh import END, MIDDLE, NO_ANCHOR, Mesh, parabola, parabola_slope, weighted
from ttgc.symbolic.machine_code import call
from ttgc.tt.compiled import padded

_GAUSS = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 4 / 9), (0.5 + 0.15**0.5, 5 / 18))  # places and weights
_WIDEST_GAP = 0.15**0.5  # between those places
_MOST_PANELS = 400  # in one interval
# Residuals of opposite sign cancel in the cost, but only while the costate is right. So their sizes count a little too.
_UNSIGNED, _SQUARED = 0.03, 0.005
_CONTROLS = 0.3  # a costate that is only interpolated overstates the controls' shortfall
_SPENT = 1e-6  # of the cost
_OWN_COST = 0.9  # an interval's error is a share of the cost that remains there, mixed with this much less of the whole
_LEAST_ERROR = 1e-30
_NEAR_REST = 1e-4  # the share of a point's offset at which f is linear and L quadratic


class Probe(NamedTuple):
    """Room for looking at single points of a path."""

    y: Array
    costate: Array
    rates: Array
    residual: Array
    cubic: Array  # (d,) the state is the parabola through an interval's points, plus cubic s (s - middle) (s - 1)
    tables: Array  # what the flat and the curved `Derivatives` wrote
    system: Array

    @staticmethod
    def empty(d: int, m: int) -> "Probe":
        return Probe(*zeros(d + m, d, d + 1, d, d, (2, *table_shape(d, m)), (padded(d + m), padded(d + m + 1))))


@kernel(inner=True, merged=True)
def _shortfall(plant: Plant, table: Array, y: Array, costate: Array) -> float:
    """How much better controls, each on its own, would lower the Hamiltonian L + p'f."""
    d = len(plant.P)
    gain = 0.0
    for j in range(d, len(y)):
        slope = table[d, j]
        for i in range(d):
            slope += costate[i] * table[i, j]
        curvature = table[d + 1 + j, j]
        change = min(max(y[j] - slope / curvature, plant.low[j - d]), plant.high[j - d]) - y[j]
        gain -= change * (slope + curvature * change / 2)
    return gain


@kernel(inner=True, merged=True)
def _fit_cubic(middle: float, points: Array, rates: Array, h: float, cubic: Array) -> None:
    """Give the state the right slope at the interval's end."""
    for i in range(len(cubic)):
        cubic[i] = (h * rates[END, i] - weighted(parabola_slope(middle, 1.0), points, i)) / (1 - middle)


@kernel(inner=True)
def _panels(plant: Plant, mesh: Mesh, k: int, cubic: Array) -> int:
    """How many Gauss rules interval k needs, so that no narrow feature fits between their points."""
    middle, points = mesh.scheme.middle, mesh.points[k]
    probes = outside = 0.0
    for i in range(len(cubic)):
        first_slope = weighted(parabola_slope(middle, 0.0), points, i)
        last_slope = weighted(parabola_slope(middle, 1.0), points, i)
        speed = max(abs(first_slope), abs(last_slope)) + abs(cubic[i]) * (1 - middle)
        nearest = max(abs(points[MIDDLE, i]) - speed * (1 - middle), 0.0)
        probes = max(probes, speed / probe_spacing(plant.half_widths[i], nearest))
        outside = max(outside, nearest / (2 * plant.half_widths[i]))
    if mesh.anchor == NO_ANCHOR:
        probes /= max(outside, 1.0) ** 2  # a wild swing beyond the domain would take most of a smooth plant's time
    return int(min(_WIDEST_GAP * probes, _MOST_PANELS)) + 1


@kernel(inner=True, merged=True)
def _move_probe(mesh: Mesh, k: int, s: float, probe: Probe) -> None:
    """To the place s of interval k."""
    middle = mesh.scheme.middle
    weights = parabola(middle, s)
    for i in range(len(probe.y)):
        probe.y[i] = weighted(weights, mesh.points[k], i)
    for i in range(len(probe.cubic)):
        probe.y[i] += probe.cubic[i] * s * (s - middle) * (s - 1)
        probe.costate[i] = (1 - s) * mesh.costates[k, i] + s * mesh.costates[k + 1, i]


@kernel(inner=True, merged=True)
def _residual_effect(mesh: Mesh, k: int, s: float, h: float, probe: Probe) -> float:
    """Set the probe's `residual` f - dz/dt, and return the rate at which that changes the cost."""
    middle = mesh.scheme.middle
    slopes = parabola_slope(middle, s)
    cubic_slope = 3 * s * s - 2 * (1 + middle) * s + middle
    effect = 0.0
    for i in range(len(probe.cubic)):
        probe.residual[i] = probe.rates[i] - (weighted(slopes, mesh.points[k], i) + probe.cubic[i] * cubic_slope) / h
        effect += probe.residual[i] * probe.costate[i]
    return effect


@kernel(inner=True, merged=True)
def _interval_error(
    plant: Plant, derivatives: Derivatives, mesh: Mesh, rates: Array, probe: Probe, k: int, thorough: bool
) -> float:
    """What the width of interval k adds to the error of the cost.

    That is the residual of the dynamics between the collocation points, weighted by the costate; the error of the
    cost's quadrature; and what the controls fall short of the minimum principle.
    """
    d = len(plant.P)
    h = mesh.times[k + 1] - mesh.times[k]
    _fit_cubic(mesh.scheme.middle, mesh.points[k], rates, h, probe.cubic)
    panels = _panels(plant, mesh, k, probe.cubic) if thorough else 1
    signed = -weighted(mesh.scheme.weights, rates, d)
    unsigned = 0.0
    for place, weight in _GAUSS:
        for panel in range(panels):
            s = (panel + place) / panels
            _move_probe(mesh, k, s, probe)
            call(plant.rates, probe.y, probe.y, plant.context, probe.rates)
            effect = _residual_effect(mesh, k, s, h, probe)
            signed += weight / panels * (effect + probe.rates[d])
            unsigned += weight / panels * (_UNSIGNED * abs(effect) + _SQUARED * h * lqr_value(plant.P, probe.residual))
        if panels > 1:
            _move_probe(mesh, k, place, probe)
        call(derivatives.flat, probe.y, probe.costate, plant.context, probe.tables[0])
        unsigned += weight * _CONTROLS * _shortfall(plant, probe.tables[0], probe.y, probe.costate)
    return h * (abs(signed) + unsigned)  # type: ignore[no-any-return]


@kernel(inner=True)
def mesh_error(
    plant: Plant,
    derivatives: Derivatives,
    mesh: Mesh,
    rates: Array,
    probe: Probe,
    cost: float,
    thorough: bool,
    errors: Array,
) -> float:
    """The sum of the intervals' `errors`. Each is a share of the cost that remains there, since each node is a sample.

    Intervals at the end that add next to nothing to the cost get the error 0, and the others a positive one. Unless
    it is `thorough`, the estimate takes three points in each interval, and may miss a narrow feature.
    """
    d, n = len(plant.P), mesh.size[0]
    total = 0.0
    remaining = lqr_value(plant.P, mesh.points[n - 1, END])
    for k in range(n - 1, -1, -1):
        remaining += (mesh.times[k + 1] - mesh.times[k]) * weighted(mesh.scheme.weights, rates[k], d)
        error = _interval_error(plant, derivatives, mesh, rates[k], probe, k, thorough)
        error /= cost + _OWN_COST * (remaining - cost)
        if remaining < _SPENT * cost:
            errors[k] = 0.0
        else:
            errors[k] = max(error, _LEAST_ERROR) if error < 1 else 1.0  # NaN counts as 1
        total += errors[k]
    return total


@kernel(inner=True)
def nonlinearity(plant: Plant, mesh: Mesh, rates: Array, probe: Probe) -> float:
    """A first-order bound on what f's departure from linear, and L's from quadratic, add to the path's cost."""
    d = len(plant.P)
    total = 0.0
    for k in range(mesh.size[0]):
        for i in range(len(probe.y)):
            probe.y[i] = _NEAR_REST * mesh.points[k, END, i]
        call(plant.rates, probe.y, probe.y, plant.context, probe.rates)
        effect = 0.0
        for i in range(d):
            effect += mesh.costates[k + 1, i] * (rates[k, END, i] - probe.rates[i] / _NEAR_REST)
        excess = rates[k, END, d] - probe.rates[d] / _NEAR_REST**2
        total += (mesh.times[k + 1] - mesh.times[k]) * (abs(effect) + abs(excess))
    return total
