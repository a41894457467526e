"""Read a solved path's points off its mesh.

The control is not taken from the mesh. It minimises the Hamiltonian at the node's costate: two orders more exact.
"""

from ttgc.arrays import Array
from ttgc.jit import kernel
from ttgc.kernels.matrices import clear, eliminate
from ttgc.kernels.plant import Derivatives, Plant
from ttgc.samplers.paths.collocation.mesh import START, Mesh, weighted
from ttgc.samplers.paths.collocation.mesh_error import Probe
from ttgc.samplers.paths.collocation.newton import Newton
from ttgc.symbolic.machine_code import call

_NEWTON_STEPS = 6  # one is enough for an affine plant whose controls keep to the same limits
# Of the running cost's own. Where f is not affine the Hamiltonian can be concave in a control that is at its limit.
_LEAST_CURVATURE = 0.3


@kernel(inner=True)
def _label(plant: Plant, derivatives: Derivatives, work: Probe, costate: Array, hessian: Array, out: Array) -> None:
    """`out` = [demand | weight | gain] at the point `work.y`."""
    d, m, y = len(plant.P), len(plant.low), work.y
    table, system, one = work.tables[1], work.system, d + m  # row d + j: the slope in control j, linearised
    call(derivatives.flat, y, costate, plant.context, work.tables[0])
    for _ in range(_NEWTON_STEPS):
        call(derivatives.curved, y, costate, plant.context, table)
        clear(system)
        for j in range(d, d + m):
            system[j, one] = table[d, j]
            for k in range(d + m):
                system[j, k] = table[d + 1 + j, k]
            for i in range(d):
                system[j, one] += costate[i] * table[i, j]
                for k in range(d if table[i, j] else 0):
                    system[j, k] += table[i, j] * hessian[i, k]
            system[j, j] = max(system[j, j], _LEAST_CURVATURE * work.tables[0, d + 1 + j, j])
            out[m + j - d] = system[j, j] / 2
        for j in range(d, d + m):
            held = (y[j] >= plant.high[j - d] and system[j, one] < 0) or (
                y[j] <= plant.low[j - d] and system[j, one] > 0
            )
            if not held:
                eliminate(system, j, d, d + m, 0)
        moved = False
        for j in range(d, d + m):
            out[j - d] = demand = y[j] - system[j, one] / system[j, j]
            control = min(max(demand, plant.low[j - d]), plant.high[j - d])
            moved |= abs(control - y[j]) > 1e-2 * abs(control) or (control != demand and control != y[j])
            y[j] = control
        if not moved:
            break
    for j in range(m):
        out[j] += plant.holding[j]
        for k in range(d if len(out) > 2 * m else 0):
            out[2 * m + j * d + k] = -system[d + j, k] / system[d + j, d + j] / plant.scales[k]


@kernel(inner=True)
def write_record(
    plant: Plant, derivatives: Derivatives, mesh: Mesh, newton: Newton, work: Probe, cost: float, record: Array
) -> None:
    """Evenly many nodes apart, so that the points are dense where the mesh is."""
    d, m, n, count = len(plant.P), len(plant.low), mesh.size[0], len(record)
    remaining, passed = cost, 0
    for row in range(count):
        point, k = record[row], row * n // count
        for each in range(passed, k):
            remaining -= (mesh.times[each + 1] - mesh.times[each]) * weighted(
                mesh.scheme.weights, newton.rates[each], d
            )
        passed = k
        before, after = max(row - 1, 0) * n // count, (row + 1) * n // count
        point[0], point[1], point[2] = mesh.times[k], (mesh.times[after] - mesh.times[before]) / 2, remaining
        for i in range(len(work.y)):
            work.y[i] = mesh.points[k, START, i]
        for i in range(d):
            point[3 + i] = plant.equilibrium[i] + plant.scales[i] * work.y[i]
            point[3 + d + i] = mesh.costates[k, i] / plant.scales[i]
        _label(plant, derivatives, work, mesh.costates[k], newton.forms[k], point[3 + 2 * d + m :])
        for j in range(m):
            point[3 + 2 * d + j] = plant.holding[j] + work.y[d + j]
