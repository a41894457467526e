"""The optimal path on a given mesh: collocation, as the interior-point method sees it."""

import numpy as np

from ttgc.kernels.matrices import dot
from ttgc.kernels.plant import lqr_value
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.collocation.anchors import longest_stretch, set_holds
from ttgc.samplers.paths.collocation.linearisation import Interior, Model, defects, linearise, unknowns
from ttgc.samplers.paths.collocation.mesh import END, MIDDLE, NO_ANCHOR, START, weighted
from ttgc.samplers.paths.newton.inequalities import FIRST, LINEAR_END, NO_ENTRY, add_limit
from ttgc.samplers.paths.newton.interior import Goal, Outcome, Transcription, interior_point
from ttgc.samplers.paths.newton.line_search import Measures, Path
from ttgc.symbolic.machine_code import call

_LAST_STEP = 30  # times tol; Newton's method leaves far less than its last step changed


@kernel(inner=True)
def _measure(model: Model, work: Interior, start: Array) -> Measures:
    """Sets the rates at the points too."""
    plant, _, mesh = model
    d, n = len(start), mesh.size[0]
    cost = lqr_value(plant.P, mesh.points[n - 1, END])
    gaps = 0.0
    for i in range(d):
        gaps += abs(start[i] - mesh.points[0, START, i])
    for k in range(n):
        points, rates = mesh.points[k], work.rates[k]
        h = mesh.times[k + 1] - mesh.times[k]
        for point in range(3):
            call(plant.rates, points[point], points[point], plant.context, rates[point])
        cost += h * weighted(mesh.scheme.weights, rates, d)
        for i in range(d):
            middle, end = defects(mesh.scheme, points, rates, h, i)
            gaps += abs(middle) + abs(end)
    return Measures(cost, gaps)


@kernel(inner=True, merged=True)
def _prepare(model: Model, work: Interior, _: Array, now: Measures, last_length: float) -> Measures:
    if model.mesh.anchor != NO_ANCHOR:
        set_holds(model.plant, model.mesh, work, now.cost, now.gaps, last_length == 0)
    return now


@kernel(inner=True)
def _expand(model: Model, work: Interior) -> float:
    """The step of each point, and the delay of each node."""
    mesh, steps, line = model.mesh, work.newton.riccati.steps, work.newton.line
    d, m, n = len(model.plant.P), len(model.plant.low), mesh.size[0]
    width = steps.shape[1]
    for k in range(n + 1):
        for i in range(d):
            line.direction[k, i] = steps[k, i]
    for k in range(n):
        w, middle, end = steps[k], line.direction[k, d + m :], line.direction[k, 2 * (d + m) :]
        for i in range(d):
            middle[i] = dot(work.middles[k], i * width, w, width)
            end[i] = steps[k + 1, i]
        for j in range(d, d + m):
            line.direction[k, j] = w[j]
            middle[j] = w[j] + mesh.scheme.middle * (w[j + m] - w[j])
            end[j] = w[j + m]
        stretch = 0.0 if mesh.anchor == NO_ANCHOR else w[d + 2 * m]
        line.delays[k + 1] = line.delays[k] + stretch * (mesh.times[k + 1] - mesh.times[k])
    return 1.0 if mesh.anchor == NO_ANCHOR else longest_stretch(steps[:n, d + 2 * m])


_optimise = interior_point(Transcription(_measure, _prepare, linearise, _expand))


@kernel(inner=True, merged=True)
def _bound_controls(model: Model, work: Interior, margin: float) -> int:
    """Move the controls inside their bounds by the share `margin`, and give each bound rows. Returns how many."""
    plant, _, mesh = model
    rows = work.newton.rows
    d, m = len(plant.P), len(plant.low)
    row = 0
    for k in range(mesh.size[0]):
        points = mesh.points[k]
        for j in range(d, d + m):
            low, high = plant.low[j - d], plant.high[j - d]
            for point, unknown in ((START, j), (END, j + m)):
                v = points[point, j] = min(max(points[point, j], (1 - margin) * low), (1 - margin) * high)
                for limit in (low, high):
                    row = add_limit(rows, row, unknown, NO_ENTRY, v, limit)
            points[MIDDLE, j] = points[START, j] + mesh.scheme.middle * (points[END, j] - points[START, j])
        rows.spans[k, LINEAR_END] = rows.spans[k + 1, FIRST] = row
    return row


@kernel(inner=True)
def optimise(
    model: Model, work: Interior, start: Array, tol: float, first_gap: float, known: Array
) -> tuple[Outcome, float]:
    """How the search for a local optimum on the mesh ended, and its cost. The arguments are as in `Goal`."""
    plant, _, mesh = model
    n = mesh.size[0]
    for i in range(len(start)):
        mesh.points[n, START, i] = mesh.points[n - 1, END, i]
    rows = _bound_controls(model, work, first_gap)
    work.is_mending[0] = False
    now = _measure(model, work, start)
    scale = now.cost if now.cost > 0 else lqr_value(plant.P, start)
    last_change = _LAST_STEP * tol if mesh.anchor == NO_ANCHOR else tol  # damped stretches converge only linearly
    goal = Goal(scale, max(rows, 1), first_gap, tol, last_change, np.inf, False, False, known)
    nodes = mesh.points.reshape(len(mesh.points), mesh.points[0].size)
    path = Path(start, plant.P, len(start), unknowns(mesh), mesh.size, mesh.times, nodes, mesh.costates)
    return _optimise(model, work, work.newton, path, now, goal)
