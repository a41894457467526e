"""Read a solved path's points off its mesh, in the kernels' units.

The control is not taken from the mesh. It minimises the Hamiltonian at the node's costate: two orders more exact.
"""

from ttgc.kernels.matrices import clear, eliminate
from ttgc.kernels.plant import Derivatives, Plant
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.collocation.linearisation import Interior
from ttgc.samplers.paths.collocation.mending import mend
from ttgc.samplers.paths.collocation.mesh import START, Mesh, weighted
from ttgc.samplers.paths.collocation.mesh_error import Probe
from ttgc.samplers.paths.records import COST_TO_GO, DURATION, FIRST_STATE, TIME
from ttgc.symbolic.machine_code import call

_NEWTON_STEPS = 6  # one is enough for an affine plant whose controls keep to the same limits
_STILL = 1e-2  # a control that changes by less than this share needs no further step
# Of the running cost's own. Where f is not affine the Hamiltonian can be concave in a control that is at its limit.
_LEAST_CURVATURE = 0.3


@kernel(inner=True, merged=True)
def _linearise_slopes(work: Probe, costate: Array, hessian: Array) -> None:
    """Row d + j of `work.system` becomes the Hamiltonian's slope in control j, as a map of [dz | dv | 1]."""
    flat, table, system = work.tables[0], work.tables[1], work.system
    d, one = len(costate), len(work.y)
    clear(system)
    for j in range(d, one):
        system[j, one] = table[d, j]
        for k in range(one):
            system[j, k] = table[d + 1 + j, k]
        for i in range(d):
            if table[i, j] != 0:
                system[j, one] += costate[i] * table[i, j]
                for k in range(d):
                    system[j, k] += table[i, j] * hessian[i, k]
        system[j, j] = max(system[j, j], _LEAST_CURVATURE * flat[d + 1 + j, j])


@kernel(inner=True, merged=True)
def _step_controls(plant: Plant, work: Probe, out: Array) -> bool:
    """One Newton step for the controls in `work.y`, which sets `out` = [demand | weight]. False if they stay."""
    y, system = work.y, work.system
    d, m, one = len(plant.P), len(plant.low), len(y)
    for j in range(m):
        out[m + j] = system[d + j, d + j] / 2
    for j in range(m):
        slope = system[d + j, one]
        held = (y[d + j] >= plant.high[j] and slope < 0) or (y[d + j] <= plant.low[j] and slope > 0)
        if not held:
            eliminate(system, d + j, d, one, 0)
    moved = False
    for j in range(m):
        demand = y[d + j] - system[d + j, one] / system[d + j, d + j]
        control = min(max(demand, plant.low[j]), plant.high[j])
        newly_held = control != demand and control != y[d + j]
        moved |= newly_held or abs(control - y[d + j]) > _STILL * abs(control)
        y[d + j] = control
        out[j] = demand
    return moved


@kernel(inner=True, merged=True)
def _label(
    plant: Plant, derivatives: Derivatives, interior: Interior, work: Probe, costate: Array, k: int, out: Array
) -> None:
    """`out` = [demand | weight | gain] at the point `work.y`, which is node k."""
    d, m = len(plant.P), len(plant.low)
    call(derivatives.flat, work.y, costate, plant.context, work.tables[0])
    for _ in range(_NEWTON_STEPS):
        call(derivatives.curved, work.y, costate, plant.context, work.tables[1])
        mend(plant, work.y, work.tables[1], interior.scratch.rates)
        _linearise_slopes(work, costate, interior.newton.riccati.forms[k])
        if not _step_controls(plant, work, out):
            break
    if len(out) > 2 * m:
        for j in range(m):
            for i in range(d):
                out[2 * m + j * d + i] = -work.system[d + j, i] / work.system[d + j, d + j]


@kernel(inner=True)
def write_record(
    plant: Plant, derivatives: Derivatives, mesh: Mesh, interior: Interior, work: Probe, cost: float, record: Array
) -> None:
    """Evenly many nodes apart, so that the points are dense where the mesh is. `Layout` names the columns."""
    d, m = len(plant.P), len(plant.low)
    n, count = mesh.size[0], len(record)
    gradients = FIRST_STATE + d
    controls = gradients + d
    remaining = cost
    passed = 0
    for row in range(count):
        k = row * n // count
        while passed < k:
            h = mesh.times[passed + 1] - mesh.times[passed]
            remaining -= h * weighted(mesh.scheme.weights, interior.rates[passed], d)
            passed += 1
        before = max(row - 1, 0) * n // count
        after = (row + 1) * n // count
        point = record[row]
        point[TIME] = mesh.times[k]
        point[DURATION] = (mesh.times[after] - mesh.times[before]) / 2
        point[COST_TO_GO] = remaining
        for i in range(d + m):
            work.y[i] = mesh.points[k, START, i]
        for i in range(d):
            point[FIRST_STATE + i] = work.y[i]
            point[gradients + i] = mesh.costates[k, i]
        _label(plant, derivatives, interior, work, mesh.costates[k], k, point[controls + m :])
        for j in range(m):
            point[controls + j] = work.y[d + j]
