"""The optimal path on given stages: multiple shooting, as the interior-point method sees it."""

import numpy as np

from ttgc.kernels.plant import lqr_value
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.newton.inequalities import FIRST, rows_of, worst_of
from ttgc.samplers.paths.newton.interior import GOOD_STEP, Goal, Outcome, Transcription, extent_of, interior_point
from ttgc.samplers.paths.newton.line_search import NEARLY_FEASIBLE, Measures, Path
from ttgc.samplers.paths.shooting.inequalities import evaluate_rows, plan_rows
from ttgc.samplers.paths.shooting.integration import STAIRS, Model, integrate, plan_steps
from ttgc.samplers.paths.shooting.linearisation import Interior, linearise
from ttgc.samplers.paths.shooting.schedule import row_for

_TOL = 3e-5  # the share of the cost by which the barrier holds it up at the end
_LAST_STEP = 1e-3  # Newton's method leaves far less than its last step changed
_ACTIVE_ROWS = 3  # at most about so many of a stage's are at their limits
_RESTING = 1e-4  # the share of its cost that a path has left where it is at rest
_FAR_INSIDE = 0.5  # in rooms


@kernel(inner=True)
def _measure(model: Model, work: Interior, start: Array) -> Measures:
    stages, steps, rows = work.stages, work.steps, work.newton.rows
    for k in range(stages.size[0]):
        first, last = work.first_steps[k], work.first_steps[k + 1]
        samples, node = stages.samples[k], stages.nodes[k]
        work.costs[k] = integrate(model, steps, k, first, last, samples, node, work.defects[k])
        evaluate_rows(model, steps, k, first, last, samples, node, rows)
        for i in range(len(start)):
            work.defects[k, i] -= stages.nodes[k + 1, i]
    return _totals(model.limits.P, len(model.plant.P), stages.nodes, work.costs[: stages.size[0]], work.defects, start)


@kernel(inner=True)
def _totals(P: Array, d: int, nodes: Array, costs: Array, defects: Array, start: Array) -> Measures:
    """Of the stages with these `costs`. The d states are scaled by their cost already; the last control is not."""
    cost = lqr_value(P, nodes[len(costs)])
    for each in costs:
        cost += each
    gaps = 0.0
    for i in range(len(start)):
        gap = abs(start[i] - nodes[0, i])
        for k in range(len(costs)):
            gap += abs(defects[k, i])
        gaps += gap if i < d else gap * np.sqrt(abs(P[i, i]))
    return Measures(cost, gaps)


@kernel(inner=True, merged=True)
def _needed_stages(P: Array, work: Interior, singles: int, cost: float) -> int:
    """Up to the first stage from which on the path is at rest and far from its limits."""
    nodes = work.stages.nodes
    count = work.stages.size[0]
    for k in range(count - 1, singles, -1):
        value = max(lqr_value(P, nodes[k]), lqr_value(P, nodes[k + 1]))
        if value > _RESTING * cost or worst_of(rows_of(work.newton.rows, k, k + 1)) > -_FAR_INSIDE:
            return min(k + 2, count)
    return singles + 2


@kernel(inner=True, merged=True)
def _drop_resting_stages(model: Model, work: Interior, start: Array, now: Measures, last_length: float) -> Measures:
    P, d, stages = model.limits.P, len(model.plant.P), work.stages
    if not (work.may_shorten[0] and last_length > GOOD_STEP):
        return now
    needed = _needed_stages(P, work, model.pacing.singles, now.cost)
    if needed == stages.size[0] or now.gaps > extent_of(stages.nodes[: stages.size[0] + 1], start[:d]):
        return now
    stages.size[0] = needed
    return _totals(P, d, stages.nodes, work.costs[:needed], work.defects, start)


@kernel(inner=True, merged=True)
def _expand(_: Model, work: Interior) -> float:
    """A node is its stage's unknowns."""
    direction = work.newton.line.direction
    for k in range(work.stages.size[0] + 1):
        for i in range(direction.shape[1]):
            direction[k, i] = work.newton.riccati.steps[k, i]
    return 1.0


_optimise = interior_point(Transcription(_measure, _drop_resting_stages, linearise, _expand))


@kernel(inner=True, merged=True)
def _plan(model: Model, work: Interior, price: float, margin: float) -> bool:
    """The times, steps and rows of all stages. False if they do not fit.

    The controls move inside their bounds by the share `margin`.
    """
    stages, rows = work.stages, work.newton.rows
    m, order = model.limits.gain.shape
    for k in range(stages.size[0]):
        samples, node = stages.samples[k], stages.nodes[k]
        bounds = model.schedule.bounds[row_for(model.schedule, k)]
        for at in range(2 * m):
            low, high = bounds[0, at % m], bounds[1, at % m]
            node[order + at] = min(max(node[order + at], (1 - margin) * low), (1 - margin) * high)
        steps = work.steps.table[work.first_steps[k] :]
        count = plan_steps(model.pacing, samples, stages.density[k], STAIRS, steps)
        if count < 0 or not plan_rows(model, steps[:count], samples, node, price, rows, k):
            return False
        work.first_steps[k + 1] = work.first_steps[k] + count
        work.times[k + 1] = work.times[k] + samples * model.pacing.tick
    return True


@kernel(inner=True)
def optimise(
    model: Model, work: Interior, start: Array, scale: float, price: float, first_gap: float, known: Array
) -> tuple[Outcome, float]:
    """How the search for a local optimum on the stages ended, and their cost. The arguments are as in `Goal`.

    `price` is that of passing the margin by a whole room for one time constant, over `scale`.
    """
    stages, limits = work.stages, model.limits
    if not _plan(model, work, price * scale / model.pacing.slowest, first_gap):
        return Outcome.FAILED, np.inf
    now = _measure(model, work, start)
    if not now.cost + now.gaps < np.inf:
        return Outcome.FAILED, np.inf
    count = stages.size[0]
    active = max(min(work.newton.rows.spans[count, FIRST], _ACTIVE_ROWS * count), 1)
    may_pause = first_gap > 0 and limits.rows == limits.hard  # other rows cannot go on from a solve
    goal = Goal(scale, active, first_gap, _TOL, _LAST_STEP, NEARLY_FEASIBLE, True, may_pause, known)
    one = stages.nodes.shape[1]
    path = Path(start, limits.P, len(model.plant.P), one, stages.size, work.times, stages.nodes, stages.costates)
    return _optimise(model, work, work.newton, path, now, goal)
