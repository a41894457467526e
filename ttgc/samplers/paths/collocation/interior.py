"""The optimal path on a fixed mesh: a primal-dual interior-point method with a filter line search.

The path need not obey the dynamics until the end, so an unstable plant never has to be run open loop.
"""

from typing import NamedTuple

import numpy as np

from ttgc.arrays import Array, zeros
from ttgc.jit import kernel
from ttgc.kernels.plant import Derivatives, Plant, lqr_value
from ttgc.samplers.paths.collocation.mesh import END, MIDDLE, START, Mesh, copy_numbers, weighted
from ttgc.samplers.paths.collocation.newton import Newton, backward, defects, forward
from ttgc.symbolic.machine_code import call

_MOST_ITERATIONS = 80
_LAST_STEP = 30  # times tol; Newton's method leaves far less than its last step changed
_ROUNDING = 1e-6  # a step this small, as a share of the path, is taken unjudged
# Steps, as shares of Newton's. After a good one the barrier falls and the dynamics' curvature counts for more.
_SHORTEST_STEP, _GOOD_STEP = 1e-4, 0.5
_AFTER_FULL_STEP, _AFTER_GOOD_STEP = 0.05, 0.3
_LEAST_CURVATURE = 0.25  # below this the model is Gauss-Newton's, which is convex
_TO_BOUNDARY = 0.99  # a step covers at most this share of the way to a limit
_DEEPEST = 0.05  # a guess moves inside its limits by at most this share
_DUAL_LEEWAY = 1e4
# The filter's margins, and the defects, as shares of the path's size, that count as too large and as negligible.
_LESS_DEFECT, _LESS_COST = 1e-3, 1e-5
_MOST_DEFECT, _NEARLY_FEASIBLE = 3.0, 1e-3


class Interior(NamedTuple):
    newton: Newton
    duals: Array  # (capacity, 2 m, 2): of the lower and upper limit of each control of an interval
    trial: Array  # like the mesh's points
    history: Array  # the filter: pairs (defect, cost)

    @staticmethod
    def empty(capacity: int, d: int, m: int) -> "Interior":
        shapes = [(capacity, 2 * m, 2), (capacity, 3, d + m), (_MOST_ITERATIONS + 1, 2)]
        return Interior(Newton.empty(capacity, d, m), *zeros(*shapes))


@kernel(inner=True, merged=True)
def _measure(plant: Plant, mesh: Mesh, points: Array, rates: Array, start: Array) -> tuple[float, float, float]:
    """The cost, the sum of the defects, and minus the sum of the logarithms of the distances to the limits."""
    d, n = len(start), mesh.size[0]
    cost, defect, barrier = lqr_value(plant.P, points[n - 1, END]), 0.0, 0.0
    for i in range(d):
        defect += abs(start[i] - points[0, START, i])
    for k in range(n):
        h = mesh.times[k + 1] - mesh.times[k]
        for j in range(3):
            call(plant.rates, points[k, j], points[k, j], plant.context, rates[k, j])
        cost += h * weighted(mesh.scheme.weights, rates[k], d)
        for i in range(d):
            middle, end = defects(mesh.scheme, points[k], rates[k], h, i)
            defect += abs(middle) + abs(end)
        for j in range(len(plant.low)):
            a, b, room = points[k, START, d + j], points[k, END, d + j], 1.0
            for limit in (plant.low[j], plant.high[j]):
                room *= (1 - a / limit) * (1 - b / limit)  # 1 at rest, and for no limit
            barrier -= np.log(room) if room != 1 else 0.0
    return cost, defect, barrier


@kernel(inner=True, merged=True)
def _move_inside(plant: Plant, mesh: Mesh, margin: float) -> int:
    """Returns the number of limits on the mesh."""
    d, limits = len(plant.P), 0
    for k in range(mesh.size[0]):
        for j in range(len(plant.low)):
            for end in (START, END):
                v = mesh.points[k, end, d + j]
                mesh.points[k, end, d + j] = min(max(v, (1 - margin) * plant.low[j]), (1 - margin) * plant.high[j])
                limits += (plant.low[j] > -np.inf) + (plant.high[j] < np.inf)
            first, last = mesh.points[k, START, d + j], mesh.points[k, END, d + j]
            mesh.points[k, MIDDLE, d + j] = first + mesh.scheme.middle * (last - first)
    return limits


@kernel(inner=True, merged=True)
def _barrier(plant: Plant, mesh: Mesh, work: Interior, mu: float, fresh: bool) -> None:
    """The limits' terms of the Newton system. Duals are kept near mu over their distance, and start there."""
    d, m = len(plant.P), len(plant.low)
    for k in range(mesh.size[0]):
        for j in range(m):
            for end in range(2):
                v, at = mesh.points[k, 2 * end, d + j], end * m + j
                below, above, duals = 1 / (v - plant.low[j]), 1 / (plant.high[j] - v), work.duals[k, at]
                for side, central in ((0, mu * below), (1, mu * above)):
                    duals[side] = (
                        central if fresh else min(max(duals[side], central / _DUAL_LEEWAY), central * _DUAL_LEEWAY)
                    )
                work.newton.barrier[k, 0, at] = duals[0] * below + duals[1] * above
                work.newton.barrier[k, 1, at] = mu * (above - below)


@kernel(inner=True, merged=True)
def _step_duals(plant: Plant, mesh: Mesh, work: Interior, mu: float) -> float:
    """Each dual takes its own step. Returns the longest step that keeps the controls inside their limits."""
    d, m, longest = len(plant.P), len(plant.low), 1.0
    for k in range(mesh.size[0]):
        for j in range(m):
            for end in range(2):
                v, dv, duals = (
                    mesh.points[k, 2 * end, d + j],
                    work.newton.step[k, 2 * end, d + j],
                    work.duals[k, end * m + j],
                )
                for side, distance, change in ((0, v - plant.low[j], dv), (1, plant.high[j] - v, -dv)):
                    if longest * change < -_TO_BOUNDARY * distance:
                        longest = -_TO_BOUNDARY * distance / change
                    duals[side] = max((mu - duals[side] * change) / distance, (1 - _TO_BOUNDARY) * duals[side])
    return longest


@kernel(inner=True, merged=True)
def _extents(mesh: Mesh, step: Array, d: int) -> tuple[float, float]:
    """The largest state of the path, and the largest change of one."""
    extent, moved = 1e-300, 0.0
    for k in range(mesh.size[0]):
        for i in range(d):
            extent = max(extent, abs(mesh.points[k, START, i]))
            moved = max(moved, abs(step[k, END, i]), abs(step[k, MIDDLE, i]))
    return extent, moved


@kernel(inner=True, merged=True)
def _beats(history: Array, defect: float, merit: float, length: float, extent: float) -> bool:
    """The filter: a trial must improve on each earlier pair in its defect or in its cost."""
    for old in history:
        if not (defect <= (1 - _LESS_DEFECT * length) * old[0] or merit <= old[1] * (1 - _LESS_COST * old[0] / extent)):
            return False
    return merit < np.inf


@kernel(inner=True)
def optimise(
    plant: Plant, derivatives: Derivatives, mesh: Mesh, work: Interior, start: Array, tol: float, first_gap: float
) -> tuple[bool, float]:
    """Whether the mesh now holds a local optimum, and its cost.

    The barrier at the limits holds the cost up by about the share `first_gap` at first, and by `tol` at the end.
    """
    d, n, newton, history = len(start), mesh.size[0], work.newton, work.history
    limits, count = _move_inside(plant, mesh, min(first_gap, _DEEPEST)), n * mesh.points[0].size
    cost, defect, barrier = _measure(plant, mesh, mesh.points, newton.rates, start)
    mu = first_gap * (cost if cost > 0 else lqr_value(plant.P, start)) / limits if limits else 0.0
    curvature, entries, largest_defect = 1.0, 0, defect
    for iteration in range(_MOST_ITERATIONS):
        _barrier(plant, mesh, work, mu, iteration == 0)
        while not backward(plant, derivatives, mesh, newton, curvature):
            if curvature == 0:
                return False, cost
            curvature = curvature / 2 if curvature > _LEAST_CURVATURE else 0.0
        forward(mesh, newton, start)
        extent, moved = _extents(mesh, newton.step, d)
        largest_defect = max(largest_defect, _MOST_DEFECT * extent)
        history[entries, 0], history[entries, 1] = defect, cost + mu * barrier
        length = _step_duals(plant, mesh, work, mu)
        while True:
            for i in range(count):
                work.trial.flat[i] = mesh.points.flat[i] + length * newton.step.flat[i]
            new_cost, new_defect, new_barrier = _measure(plant, mesh, work.trial, newton.rates, start)
            merit = new_cost + mu * new_barrier
            if moved < _ROUNDING * extent and merit < np.inf:
                break
            if new_defect <= largest_defect and _beats(history[: entries + 1], new_defect, merit, length, extent):
                break
            length /= 2
            if length < _SHORTEST_STEP:
                _measure(plant, mesh, mesh.points, newton.rates, start)
                return False, cost
        copy_numbers(work.trial, mesh.points, count)
        for i in range((n + 1) * d):
            mesh.costates.flat[i] += length * (newton.costates.flat[i] - mesh.costates.flat[i])
        if merit > history[entries, 1] or defect > _NEARLY_FEASIBLE * extent:
            entries += 1
        small = length == 1 and max((moved / extent) ** 2, abs(new_cost - cost) / new_cost) <= _LAST_STEP * tol
        cost, defect, barrier = new_cost, new_defect, new_barrier
        least = tol * cost / max(limits, 1)
        if mu <= 2 * least:
            if small:
                return True, cost
        elif length > _GOOD_STEP and moved < _GOOD_STEP * extent:
            mu, entries = max(least, mu * (_AFTER_FULL_STEP if length == 1 else _AFTER_GOOD_STEP)), 0
        curvature = min(1.0, max(2 * curvature, _LEAST_CURVATURE)) if length >= _GOOD_STEP else curvature / 2
    return False, cost
