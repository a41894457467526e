"""From a guess to a checked path: optimise, lengthen the horizon until the path is at rest, and refine the mesh."""

from typing import NamedTuple

import numpy as np

from ttgc.arrays import Array
from ttgc.jit import kernel
from ttgc.kernels.integration import Integrator, Stepping, run_loop
from ttgc.kernels.plant import Derivatives, NativeFeedback, Plant, lqr_value
from ttgc.samplers.paths.collocation.interior import Interior, optimise
from ttgc.samplers.paths.collocation.mesh import END, Mesh, append_decay, copy_mesh, resample
from ttgc.samplers.paths.collocation.mesh_error import Probe, mesh_error

# All of these are shares of the path's cost.
ACCURACY = 3e-4  # the largest estimated error of the mesh; a new mesh aims at _AIM
_AIM, _ROUGH_AIM = 1.2e-4, 3e-3
_FINE, _ROUGH = 3e-5, 1e-3  # the optimiser's tolerances, on a mesh that may be the last and on others
_WARM, _COLD = 1e-3, 1e-2  # the barrier's first weight, after a small change of the mesh and after a large one
_TRUSTED, _CRUDE = 0.05, 0.3  # mesh errors up to which the cost, and the end of the path, mean something
_AT_REST, _DOUBT = 2e-3, 2e-4  # the most that LQR's value at the end may be, and may differ from LQR's true cost there
_NEAR_REST = 0.02

_MOST_MESHES, _MOST_FAILURES, _MOST_STALLS = 30, 1, 2
_PROGRESS = 0.9  # a longer horizon must bring the end's value below this share of what it was
_SPLITS = 0.6, 6.0  # the fewest and most new intervals for an old one
_TAIL = 3.0  # time constants
_CHECK_TIME, _CHECK_TOL, _CHECK_STEPS = 1e3, 2e-2, 200  # LQR's run from the end of the path


class Refinement(NamedTuple):
    interior: Interior
    probe: Probe
    spare: Mesh
    errors: Array  # (capacity,)
    integrator: Integrator
    trace: Array

    @staticmethod
    def empty(capacity: int, d: int, m: int) -> "Refinement":
        return Refinement(
            Interior.empty(capacity, d, m), Probe.empty(d, m), Mesh.empty(capacity, d, m), np.zeros(capacity),
            Integrator.empty(d, m), np.zeros((max(2 * capacity, _CHECK_STEPS), d + m + 2)),
        )  # fmt: skip


@kernel(inner=True)
def _refine(mesh: Mesh, spare: Mesh, errors: Array, aim: float) -> bool:
    """Spread the error evenly, so that its sum is `aim`. False if the mesh has no room for that."""
    n, order, total = mesh.size[0], mesh.scheme.order, 0.0
    while n > 1 and errors[n - 1] == 0:
        mesh.size[0] = n = n - 1
    for k in range(n):
        errors[k] **= 1 / (order + 1)
        total += errors[k]
    wanted, density, total = errors, (total / aim) ** (1 / order), 0.0
    for k in range(n):
        wanted[k] = min(max(density * errors[k], _SPLITS[0]), _SPLITS[1])
        total += wanted[k]
    count = max(int(total) + 1, 4)
    if count > len(mesh.points):
        return False
    resample(mesh, spare, wanted, count)
    copy_mesh(spare, mesh)
    return True


@kernel(inner=True)
def _lengthen(plant: Plant, mesh: Mesh, near: bool) -> bool:
    """Add a tail if the path is `near` rest, and double the horizon if not. False if the mesh has no room for that."""
    n, count = mesh.size[0], 4 if near else 8
    if n + count > len(mesh.points):
        return False
    length = max(_TAIL * plant.slowest, (0.1 if near else 1.0) * mesh.times[n])
    append_decay(mesh, mesh.points[n - 1, END], mesh.times[n] - mesh.times[n - 1], length, count)
    return True


@kernel(inner=True)
def _unrest(plant: Plant, lqr: NativeFeedback, end: Array, work: Refinement, cost: float) -> tuple[float, float]:
    """LQR's value at the end of the path, and by how much clipped LQR's run from there differs, as shares of `cost`."""
    value = lqr_value(plant.P, end)
    if value > _CRUDE * cost:
        return value / cost, np.inf
    trace = work.trace[:_CHECK_STEPS]
    true = run_loop(
        plant, lqr, work.integrator, end, _CHECK_TIME * plant.slowest, Stepping(_CHECK_TOL, 0.0), trace, True
    )[0]
    return value / cost, abs(true - value) / cost


@kernel(inner=True)
def solve(
    plant: Plant,
    derivatives: Derivatives,
    lqr: NativeFeedback,
    mesh: Mesh,
    work: Refinement,
    start: Array,
    first_gap: float,
    beat: float,
) -> float:
    """The cost of the local optimum that the guess in `mesh` leads to.

    It is infinite unless the optimiser converged, the mesh is accurate and the path ends at rest; or it is rough, as
    soon as it is clear that it will not be below `beat`.
    """
    gap, tol, last_value, failures, stalls, rates = first_gap, _ROUGH, np.inf, 0, 0, work.interior.newton.rates
    for _ in range(_MOST_MESHES):
        converged, cost = optimise(plant, derivatives, mesh, work.interior, start, tol, gap)
        failures += not converged
        if failures > _MOST_FAILURES or not cost < np.inf:
            break
        error = mesh_error(plant, derivatives, mesh, rates, work.probe, cost, work.errors)
        value, doubt = _unrest(plant, lqr, mesh.points[mesh.size[0] - 1, END], work, cost)
        short = converged and error < _CRUDE and (value > _AT_REST or doubt > _DOUBT)
        far = short and max(value, doubt) > _NEAR_REST
        if converged and error < _TRUSTED and cost * (1 - error - tol - min(value, doubt)) > beat:
            return cost
        if converged and not short and error <= ACCURACY and tol == _FINE:
            return cost
        rough = not converged or far or error > _TRUSTED
        aim = _ROUGH_AIM if rough else _AIM
        if (not converged or error > aim * ACCURACY / _AIM) and not _refine(mesh, work.spare, work.errors, aim):
            break
        if short:
            stalls, last_value = stalls + (value > _PROGRESS * last_value), value
            if stalls > _MOST_STALLS or not _lengthen(plant, mesh, not far):
                break
        gap, tol = (_COLD if converged else first_gap, _ROUGH) if rough else (_WARM, _FINE)
    return np.inf
