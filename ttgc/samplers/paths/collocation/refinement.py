"""From a guess to a checked path: optimise, lengthen the horizon until the path is at rest, and refine the mesh."""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.integration import NARROWEST, Integrator, Stepping, run_loop
from ttgc.kernels.plant import Derivatives, NativeFeedback, Plant, lqr_value
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.collocation.linearisation import Interior, Model
from ttgc.samplers.paths.collocation.mesh import END, NO_ANCHOR, START, Mesh, append_decay, copy_mesh, resample
from ttgc.samplers.paths.collocation.mesh_error import Probe, mesh_error
from ttgc.samplers.paths.collocation.transcription import optimise
from ttgc.samplers.paths.newton.interior import Outcome
from ttgc.samplers.paths.records import COST_TO_GO

# All of these are shares of the path's cost.
ACCURACY = 3e-4  # the largest estimated error of the mesh; a new mesh aims at _AIM
_AIM, _ROUGH_AIM = 1.2e-4, 3e-3
_FINE, _ROUGH = 3e-5, 1e-3  # the optimiser's tolerances, on a mesh that may be the last and on others
_WARM, _COLD = 1e-3, 1e-2  # the rows' first gap, after a small change of the mesh and after a large one
_TRUSTED, _CRUDE = 0.05, 0.3  # mesh errors up to which the cost, and the end of the path, mean something
_AT_REST, _DOUBT = 2e-3, 2e-4  # the most that LQR's value at the end may be, and may differ from LQR's true cost there
_NEAR_REST = 0.02
_NOTHING = 1e-6

_MOST_MESHES, _MOST_STALLS = 30, 2
_MOST_FAILURES, _MOST_ANCHORED_FAILURES = 1, 3
_SAME_COST, _SAME_GRADIENT = 3e-3, 0.03
_HOPELESS = 1.5  # times the cost to beat
_PROGRESS = 0.9  # a longer horizon must bring the end's value below this share of what it was
_FEWEST_SPLITS, _MOST_SPLITS = 0.6, 6.0  # new intervals for an old one
_FEWEST_INTERVALS = 4
_NARROW_INTERVALS = 3  # across the narrowest feature, where an anchored mesh has a large error
_TAIL = 3.0  # time constants
_NEAR_INTERVALS, _FAR_INTERVALS = 4, 8  # that lengthen a path
RUN_REST = 1e-3  # a run ends this near rest, as a share of its size
_CHECK_TIME, _CHECK, _CHECK_STEPS = 1e3, Stepping(2e-2, RUN_REST), 200  # LQR's run from the end of the path


class Rival(NamedTuple):
    """The best path so far."""

    beat: float  # the cost below which a new path replaces it
    gradient: Array  # its costate at the start
    record: Array  # without rows if there is none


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
            interior=Interior.empty(capacity, d, m),
            probe=Probe.empty(d, m),
            spare=Mesh.empty(capacity, d, m),
            errors=np.zeros(capacity),
            integrator=Integrator.empty(d, m),
            trace=np.zeros((max(2 * capacity, _CHECK_STEPS), d + m + 2)),
        )


@kernel(inner=True)
def run_cost(
    plant: Plant,
    feedback: NativeFeedback,
    work: Integrator,
    start: Array,
    end: float,
    stepping: Stepping,
    reach: float,
    trace: Array,
    scale: float,
) -> tuple[float, int]:
    """As `run_loop`. States that cost nothing need not settle, if LQR's value at the end is nothing beside `scale`."""
    cost, rows = run_loop(plant, feedback, work, start, end, stepping, reach, trace)
    last = trace[rows - 1]
    if cost == np.inf and last[0] >= end and lqr_value(plant.P, last[1:]) < _NOTHING * scale:
        return last[-1], rows
    return cost, rows


@kernel(inner=True)
def _refine(plant: Plant, mesh: Mesh, spare: Mesh, errors: Array, aim: float) -> bool:
    """Spread the error evenly, so that its sum is `aim`. False if the mesh has no room for that."""
    n, order = mesh.size[0], mesh.scheme.order
    while n > 1 and errors[n - 1] == 0:
        n -= 1
    mesh.size[0] = n
    roots = 0.0
    for k in range(n):
        roots += errors[k] ** (1 / (order + 1))
    density = (roots / aim) ** (1 / order)
    wanted = errors  # each entry is read before it is written
    total = 0.0
    for k in range(n):
        splits = min(max(density * errors[k] ** (1 / (order + 1)), _FEWEST_SPLITS), _MOST_SPLITS)
        if mesh.anchor != NO_ANCHOR and errors[k] > _TRUSTED:
            # The order says nothing of a feature that lies between the points.
            travel = abs(mesh.points[k, END, mesh.anchor] - mesh.points[k, START, mesh.anchor])
            splits = max(splits, _NARROW_INTERVALS * travel / (2 * NARROWEST * plant.half_widths[mesh.anchor]))
        wanted[k] = splits
        total += splits
    if not total + 1 < len(mesh.points):
        return False
    resample(mesh, spare, wanted, max(int(total) + 1, _FEWEST_INTERVALS))
    copy_mesh(spare, mesh)
    return True


@kernel(inner=True)
def _lengthen(plant: Plant, mesh: Mesh, near: bool) -> bool:
    """Add a tail if the path is `near` rest, and double the horizon if not. False if the mesh has no room for that."""
    n = mesh.size[0]
    count = _NEAR_INTERVALS if near else _FAR_INTERVALS
    if n + count >= len(mesh.points):
        return False
    length = max(_TAIL * plant.slowest, (0.1 if near else 1.0) * mesh.times[n])
    append_decay(mesh, mesh.points[n - 1, END], mesh.times[n] - mesh.times[n - 1], length, count)
    return True


@kernel(inner=True, merged=True)
def _unrest(plant: Plant, lqr: NativeFeedback, end: Array, work: Refinement, cost: float) -> tuple[float, float]:
    """LQR's value at the end of the path, and by how much clipped LQR's run from there differs, as shares of `cost`."""
    value = lqr_value(plant.P, end)
    if value > _CRUDE * cost:
        return value / cost, np.inf
    trace = work.trace[:_CHECK_STEPS]
    true, _ = run_cost(plant, lqr, work.integrator, end, _CHECK_TIME * plant.slowest, _CHECK, np.inf, trace, cost)
    return value / cost, abs(true - value) / cost


@kernel(inner=True, merged=True)
def _is_rival(mesh: Mesh, cost: float, rival: Rival) -> bool:
    """Whether a rough path is the one that is known already."""
    distance = size = 0.0
    for i in range(len(rival.gradient)):
        distance += (mesh.costates[0, i] - rival.gradient[i]) ** 2
        size += rival.gradient[i] ** 2
    return abs(cost - rival.beat) < _SAME_COST * cost and distance < _SAME_GRADIENT**2 * size


@kernel(inner=True)
def solve(
    plant: Plant,
    derivatives: Derivatives,
    lqr: NativeFeedback,
    mesh: Mesh,
    work: Refinement,
    start: Array,
    first_gap: float,
    first_anchor: int,
    rival: Rival,
    long_shot: bool,
    is_draft: bool,
) -> float:
    """The cost of the local optimum that the guess in `mesh` leads to. The first mesh has the anchor `first_anchor`.

    It is infinite unless the optimiser converged, the mesh is accurate and the path ends at rest; or it is rough, as
    soon as it is clear that it will not beat `rival`. A `long_shot` is given up at the first bad sign. A path that
    `is_draft` of another guess stays rough.
    """
    anchor = first_anchor
    gap = first_gap
    tol = _ROUGH
    thorough = mesh.anchor != NO_ANCHOR
    last_value = np.inf
    failures = stalls = 0
    for _ in range(_MOST_MESHES):
        current = Mesh(mesh.scheme, anchor, mesh.size, mesh.times, mesh.points, mesh.costates)
        known = rival.record[: len(rival.record) if mesh.anchor == NO_ANCHOR else 0]
        outcome, cost = optimise(Model(plant, derivatives, current), work.interior, start, tol, gap, known)
        if outcome == Outcome.KNOWN:
            return float(known[0, COST_TO_GO])
        converged = outcome == Outcome.CONVERGED
        failures += not converged
        if failures > (_MOST_FAILURES if anchor == NO_ANCHOR else _MOST_ANCHORED_FAILURES) or not cost < np.inf:
            break
        if long_shot and (not converged or cost > _HOPELESS * rival.beat):
            break
        thorough |= tol == _FINE
        error = mesh_error(plant, derivatives, mesh, work.interior.rates, work.probe, cost, thorough, work.errors)
        value, doubt = _unrest(plant, lqr, mesh.points[mesh.size[0] - 1, END], work, cost)
        if is_draft and converged and max(error, value, doubt) < _CRUDE:
            return cost
        short = converged and error < _CRUDE and (value > _AT_REST or doubt > _DOUBT)
        far = short and max(value, doubt) > _NEAR_REST
        if converged and error < _TRUSTED:
            dearer = cost * (1 - error - tol - min(value, doubt)) > rival.beat
            # Beside a sharp feature, the known path may only be where the optimiser stalled.
            is_known = not far and mesh.anchor == NO_ANCHOR and _is_rival(mesh, cost, rival)
            if dearer or is_known:
                return max(cost, rival.beat)
        if converged and not short and error <= ACCURACY and tol == _FINE:
            return cost

        rough = not converged or far or error > _TRUSTED
        aim = _ROUGH_AIM if rough else _AIM
        coarse = not converged or error > aim * ACCURACY / _AIM
        if coarse and not _refine(plant, mesh, work.spare, work.errors, aim):
            break
        if short:
            stalls += value > _PROGRESS * last_value
            last_value = value
            if stalls > _MOST_STALLS or not _lengthen(plant, mesh, not far):
                break
        anchor = mesh.anchor
        tol = _ROUGH if rough else _FINE
        gap = _COLD if rough else _WARM
        if not converged:
            gap = first_gap
    return np.inf
