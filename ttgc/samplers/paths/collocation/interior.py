"""The optimal path on a given mesh: a primal-dual interior-point method with a filter line search.

The path need not obey the dynamics until the end, so an unstable plant never has to be run open loop.
"""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.plant import Derivatives, Plant, lqr_value
from ttgc.runtime.arrays import Array, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.collocation.anchors import longest_stretch, set_holds
from ttgc.samplers.paths.collocation.mesh import END, MIDDLE, NO_ANCHOR, START, Mesh, copy_numbers, weighted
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
    trial_times: Array
    history: Array  # the filter: pairs (defect, cost)

    @staticmethod
    def empty(capacity: int, d: int, m: int) -> "Interior":
        shapes = [(capacity, 2 * m, 2), (capacity, 3, d + m), capacity + 1, (_MOST_ITERATIONS + 1, 2)]
        return Interior(Newton.empty(capacity, d, m), *zeros(*shapes))


class Measures(NamedTuple):
    cost: float
    defect: float  # the sum over all equations
    barrier: float  # minus the sum of the logarithms of the distances to the limits


@kernel(inner=True)
def _measure(plant: Plant, mesh: Mesh, times: Array, points: Array, rates: Array, start: Array) -> Measures:
    """Of the path with these `times` and `points`, whose `rates` this sets."""
    d, n = len(start), mesh.size[0]
    cost = lqr_value(plant.P, points[n - 1, END])
    defect = barrier = 0.0
    for i in range(d):
        defect += abs(start[i] - points[0, START, i])
    for k in range(n):
        h = times[k + 1] - times[k]
        for j in range(3):
            call(plant.rates, points[k, j], points[k, j], plant.context, rates[k, j])
        cost += h * weighted(mesh.scheme.weights, rates[k], d)
        for i in range(d):
            middle, end = defects(mesh.scheme, points[k], rates[k], h, i)
            defect += abs(middle) + abs(end)
        for j in range(len(plant.low)):
            first, last = points[k, START, d + j], points[k, END, d + j]
            room = (1 - first / plant.low[j]) * (1 - last / plant.low[j])  # 1 at rest, and for no limit
            room *= (1 - first / plant.high[j]) * (1 - last / plant.high[j])
            if room != 1:
                barrier -= np.log(room)
    return Measures(cost, defect, barrier)


@kernel(inner=True, merged=True)
def _move_inside(plant: Plant, mesh: Mesh, margin: float) -> int:
    """Returns the number of limits on the mesh."""
    d = len(plant.P)
    limits = 0
    for j in range(len(plant.low)):
        low, high = (1 - margin) * plant.low[j], (1 - margin) * plant.high[j]
        limits += 2 * mesh.size[0] * ((low > -np.inf) + (high < np.inf))
        for k in range(mesh.size[0]):
            first = min(max(mesh.points[k, START, d + j], low), high)
            last = min(max(mesh.points[k, END, d + j], low), high)
            mesh.points[k, START, d + j] = first
            mesh.points[k, MIDDLE, d + j] = first + mesh.scheme.middle * (last - first)
            mesh.points[k, END, d + j] = last
    return limits


@kernel(inner=True, merged=True)
def _near(dual: float, central: float) -> float:
    return min(max(dual, central / _DUAL_LEEWAY), central * _DUAL_LEEWAY)


@kernel(inner=True, merged=True)
def _barrier(plant: Plant, mesh: Mesh, work: Interior, mu: float, fresh: bool) -> None:
    """The limits' terms of the Newton system. Duals are kept near mu over their distance, and start there."""
    d, m = len(plant.P), len(plant.low)
    for k in range(mesh.size[0]):
        for end in range(2):
            for j in range(m):
                at = end * m + j
                v = mesh.points[k, END * end, d + j]
                below, above = 1 / (v - plant.low[j]), 1 / (plant.high[j] - v)
                duals = work.duals[k, at]
                duals[0] = mu * below if fresh else _near(duals[0], mu * below)
                duals[1] = mu * above if fresh else _near(duals[1], mu * above)
                work.newton.barrier[k, 0, at] = duals[0] * below + duals[1] * above
                work.newton.barrier[k, 1, at] = mu * (above - below)


@kernel(inner=True, merged=True)
def _step_duals(plant: Plant, mesh: Mesh, work: Interior, mu: float) -> float:
    """Each dual takes its own step. Returns the longest step that keeps the controls inside their limits."""
    d, m = len(plant.P), len(plant.low)
    longest = 1.0
    for k in range(mesh.size[0]):
        for end in range(2):
            for j in range(m):
                v = mesh.points[k, END * end, d + j]
                dv = work.newton.step[k, END * end, d + j]
                duals = work.duals[k, end * m + j]
                for side in range(2):
                    distance = plant.high[j] - v if side else v - plant.low[j]
                    change = -dv if side else dv
                    if longest * change < -_TO_BOUNDARY * distance:
                        longest = -_TO_BOUNDARY * distance / change
                    duals[side] = max((mu - duals[side] * change) / distance, (1 - _TO_BOUNDARY) * duals[side])
    return longest


@kernel(inner=True, merged=True)
def _extents(mesh: Mesh, step: Array, d: int) -> tuple[float, float]:
    """The largest state of the path, and the largest change of one."""
    extent = 1e-300
    moved = 0.0
    for k in range(mesh.size[0]):
        for i in range(d):
            extent = max(extent, abs(mesh.points[k, START, i]))
            moved = max(moved, max(abs(step[k, END, i]), abs(step[k, MIDDLE, i])))
    return extent, moved


@kernel(inner=True, merged=True)
def _try_step(mesh: Mesh, work: Interior, length: float) -> None:
    n = mesh.size[0]
    for i in range(n * mesh.points[0].size):
        work.trial.flat[i] = mesh.points.flat[i] + length * work.newton.step.flat[i]
    delay = 0.0
    for k in range(n):
        delay += length * work.newton.stretches[k] * (mesh.times[k + 1] - mesh.times[k])
        work.trial_times[k + 1] = mesh.times[k + 1] + delay


@kernel(inner=True, merged=True)
def _take_step(mesh: Mesh, work: Interior, length: float) -> None:
    n = mesh.size[0]
    copy_numbers(work.trial, mesh.points, n * mesh.points[0].size)
    copy_numbers(work.trial_times, mesh.times, n + 1)
    for i in range((n + 1) * mesh.costates.shape[1]):
        mesh.costates.flat[i] += length * (work.newton.costates.flat[i] - mesh.costates.flat[i])


@kernel(inner=True, merged=True)
def _beats(history: Array, entries: int, defect: float, merit: float, length: float, extent: float) -> bool:
    """The filter: a trial must improve on each earlier pair in its defect or in its cost."""
    for entry in range(entries):
        old_defect, old_merit = history[entry, 0], history[entry, 1]
        less_defect = defect <= (1 - _LESS_DEFECT * length) * old_defect
        less_cost = merit <= old_merit * (1 - _LESS_COST * old_defect / extent)
        if not (less_defect or less_cost):
            return False
    return merit < np.inf


@kernel(inner=True)
def optimise(
    plant: Plant, derivatives: Derivatives, mesh: Mesh, work: Interior, start: Array, tol: float, first_gap: float
) -> tuple[bool, float]:
    """Whether the mesh now holds a local optimum, and its cost.

    The barrier at the limits holds the cost up by about the share `first_gap` at first, and by `tol` at the end.
    """
    newton, history = work.newton, work.history
    limits = _move_inside(plant, mesh, min(first_gap, _DEEPEST))
    now = _measure(plant, mesh, mesh.times, mesh.points, newton.rates, start)
    mu = first_gap * (now.cost if now.cost > 0 else lqr_value(plant.P, start)) / limits if limits else 0.0
    largest_defect = now.defect
    last_step = _LAST_STEP if mesh.anchor == NO_ANCHOR else 1  # damped stretches converge only linearly
    curvature = 1.0
    mending = not now.defect < np.inf  # as a rule False; for that literal Numba would compile `backward` twice
    entries = 0
    for iteration in range(_MOST_ITERATIONS):
        _barrier(plant, mesh, work, mu, iteration == 0)
        if mesh.anchor != NO_ANCHOR:
            set_holds(plant, mesh, newton, now.cost, now.defect, iteration == 0)
        while not backward(plant, derivatives, mesh, newton, curvature, mending):
            if curvature == 0 and mending:
                return False, now.cost
            mending |= curvature == 0  # a convex model fails only if a derivative is not a number
            curvature = curvature / 2 if curvature > _LEAST_CURVATURE else 0.0
        forward(mesh, newton, start)

        extent, moved = _extents(mesh, newton.step, len(start))
        largest_defect = max(largest_defect, _MOST_DEFECT * extent)
        old_merit = now.cost + mu * now.barrier
        history[entries, 0] = now.defect
        history[entries, 1] = old_merit
        length = min(_step_duals(plant, mesh, work, mu), longest_stretch(mesh, newton))
        while True:
            _try_step(mesh, work, length)
            new = _measure(plant, mesh, work.trial_times, work.trial, newton.rates, start)
            merit = new.cost + mu * new.barrier
            if moved < _ROUNDING * extent and merit < np.inf:
                break
            if new.defect <= largest_defect and _beats(history, entries + 1, new.defect, merit, length, extent):
                break
            length /= 2
            if length < _SHORTEST_STEP:
                return False, _measure(plant, mesh, mesh.times, mesh.points, newton.rates, start).cost
        _take_step(mesh, work, length)
        if merit > old_merit or now.defect > _NEARLY_FEASIBLE * extent:
            entries += 1
        change = max((moved / extent) ** 2, abs(new.cost - now.cost) / new.cost)
        now = new

        least = tol * now.cost / max(limits, 1)
        if mu <= 2 * least:
            if length == 1 and change <= last_step * tol:
                return True, now.cost
        elif length > _GOOD_STEP and moved < _GOOD_STEP * extent:
            mu = max(least, mu * (_AFTER_FULL_STEP if length == 1 else _AFTER_GOOD_STEP))
            entries = 0
        curvature = min(1.0, max(2 * curvature, _LEAST_CURVATURE)) if length >= _GOOD_STEP else curvature / 2
    return False, now.cost
