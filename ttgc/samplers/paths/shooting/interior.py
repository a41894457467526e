"""The optimal path on fixed stages: a primal-dual interior-point method with a filter line search.

The stages need not join until the end, so an unstable plant is never run open loop for long.
"""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.matrices import dot
from ttgc.kernels.plant import lqr_value
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.records import COST_TO_GO, FIRST_STATE, TIME
from ttgc.samplers.paths.shooting.inequalities import (
    DUAL,
    ELASTIC,
    ELASTIC_STEP,
    PRICE,
    PULL,
    SLACK,
    SLACK_STEP,
    STIFFNESS,
    VALUE,
    Rows,
    evaluate_rows,
    plan_rows,
)
from ttgc.samplers.paths.shooting.integration import STAIRS, Model, Steps, integrate, plan_steps
from ttgc.samplers.paths.shooting.newton import FIRST_ROW, FIRST_STEP, LINEAR_END, Newton, backward, forward
from ttgc.samplers.paths.shooting.stages import Stages

MOST_ITERATIONS = 100
# A path that pays more for passing the margin than it costs is slow to converge, and need only be a good way back.
_OUTSIDE_ITERATIONS = 50
_NEARLY_JOINED = 0.03
_TOL = 3e-5  # the share of the cost by which the barrier holds it up at the end
CLEARLY_OUTSIDE = 0.05  # in rooms
_LAST_STEP = 1e-3  # Newton's method leaves far less than its last step changed
# Coarse steps can make the last iterations slow. So a search pauses for a look at its errors once it is this near.
_ROUGH_STEP = 0.02
_ROUGHLY_JOINED = 0.06
_RESIDUAL = 5e-5  # the most that a row may be off at the end
_SHORTEST_STEP = 1e-5  # as a share of Newton's
_GOOD_STEP = 0.5  # after it the barrier falls, and the dynamics' curvature counts for more
_AFTER_FULL_STEP = 0.05
_AFTER_GOOD_STEP = 0.3
_LEAST_CURVATURE = 0.25  # below this the model is Gauss-Newton's
_BLOCKED = 0.15  # after so short a share of a very long step, the next is damped
_LEAST_DAMPING = 0.2
_TO_BOUNDARY = 0.99  # a step covers at most this share of the way to a limit
_DUAL_LEEWAY = 1e6
_ROW_DEFECT = 0.1  # a row's residual counts as a defect of this share of the path's size
_LESS_DEFECT = 1e-3  # the filter's margins
_LESS_COST = 1e-5
_MOST_DEFECT = 3.0  # as shares of the path's size
_NEARLY_FEASIBLE = 1e-3
# A search ends once it is this near a known optimum, as a share of its size, and has this share of its cost or more.
_SAME_PATH = 0.07
_NO_CHEAPER = 0.97
_RESTING = 1e-4  # the share of its cost that a path has left where it is at rest
_FAR_INSIDE = 0.5  # in rooms
FAILED, CONVERGED, KNOWN, ROUGH = range(4)  # a rough path needs another solve


class Interior(NamedTuple):
    stages: Stages
    steps: Steps
    rows: Rows
    newton: Newton
    trial: Array  # like the nodes
    history: Array  # (iterations, 2): the filter's pairs (defect, merit)


@kernel(inner=True)
def _plan(model: Model, work: Interior, price: float) -> bool:
    """The steps and rows of all stages. False if they do not fit."""
    stages = work.stages
    places = work.newton.places
    for k in range(stages.size[0]):
        table = work.steps.table[places[k, FIRST_STEP] :]
        count = plan_steps(model.pacing, stages.samples[k], stages.density[k], STAIRS, table)
        if count < 0:
            return False
        linear, end = plan_rows(model, table[:count], stages.samples[k], price, work.rows, places[k, FIRST_ROW])
        if end < 0:
            return False
        places[k, LINEAR_END] = linear
        places[k + 1, FIRST_ROW] = end
        places[k + 1, FIRST_STEP] = places[k, FIRST_STEP] + count
    return True


@kernel(inner=True)
def _measure(model: Model, work: Interior, nodes: Array, start: Array) -> tuple[float, float]:
    """The cost and the sum of the defects. The rows get their values."""
    newton = work.newton
    for k in range(work.stages.size[0]):
        first, last = newton.places[k, FIRST_STEP], newton.places[k + 1, FIRST_STEP]
        samples = work.stages.samples[k]
        newton.costs[k] = integrate(model, work.steps, first, last, samples, nodes[k], newton.defects[k])
        row, linear = newton.places[k, FIRST_ROW], newton.places[k, LINEAR_END]
        evaluate_rows(model, work.steps, first, last, samples, nodes[k], work.rows, row, linear)
        for i in range(len(start)):
            newton.defects[k, i] -= nodes[k + 1, i]
    return _totals(model, work, nodes, start)


@kernel(inner=True)
def _totals(model: Model, work: Interior, nodes: Array, start: Array) -> tuple[float, float]:
    """The same, for stages that have been measured."""
    count = work.stages.size[0]
    newton = work.newton
    cost = lqr_value(model.limits.P, nodes[count])
    defect = 0.0
    for i in range(len(start)):
        defect += abs(start[i] - nodes[0, i]) * _unit(model, i)
    for k in range(count):
        cost += newton.costs[k]
        for i in range(len(start)):
            defect += abs(newton.defects[k, i]) * _unit(model, i)
    return cost, defect


@kernel(inner=True, merged=True)
def _unit(model: Model, i: int) -> float:
    """States are scaled by what they cost already, but the last control is not."""
    return 1.0 if i < len(model.plant.P) else np.sqrt(abs(model.limits.P[i, i]))


@kernel(inner=True, merged=True)
def _after_step(row: Array, length: float) -> tuple[float, float]:
    """The slack and the elastic part. The slack takes up whatever room the row's value leaves."""
    elastic = max(row[ELASTIC] + length * row[ELASTIC_STEP], (1 - _TO_BOUNDARY) * row[ELASTIC])
    slack = row[SLACK] + length * row[SLACK_STEP]
    if slack < (1 - _TO_BOUNDARY) * row[SLACK] and row[ELASTIC]:  # the step was allowed to pass this row
        slack = (1 - _TO_BOUNDARY) * row[SLACK]
        elastic = max(elastic, row[VALUE] + slack)
    return max(slack, elastic - row[VALUE]), elastic


@kernel(inner=True)
def _barrier(table: Array, length: float, mu: float) -> tuple[float, float]:
    """What the rows add to the merit after a step, and the sum of their residuals."""
    merit = residual = 0.0
    product = 1.0
    for row in table:
        slack, elastic = _after_step(row, length)
        residual += abs(row[VALUE] + slack - elastic)
        product *= slack
        if elastic:
            merit += row[PRICE] * elastic
            product *= elastic
        if not 1e-200 < product < 1e200:  # one logarithm serves many rows
            merit -= mu * np.log(product)
            product = 1.0
    return merit - mu * np.log(product), residual


@kernel(inner=True)
def fine_of(table: Array) -> float:
    """The price that the path pays for passing the margin."""
    fine = 0.0
    for row in table:
        if row[VALUE] > 0 and row[ELASTIC]:
            fine += row[PRICE] * row[ELASTIC]
    return fine


@kernel(inner=True)
def _worst(table: Array) -> float:
    worst = -np.inf
    for row in table:
        worst = max(worst, row[VALUE])
    return worst


@kernel(inner=True)
def _begin(table: Array, mu: float, least: float) -> None:
    for row in table:
        row[SLACK] = max(abs(row[VALUE]), least)
        row[DUAL] = min(mu / row[SLACK], row[PRICE] / 2)
        row[ELASTIC] = mu / row[PRICE]
        row[SLACK_STEP] = row[ELASTIC_STEP] = 0.0


@kernel(inner=True)
def _condense(table: Array, mu: float) -> None:
    """A row's new dual is PULL + STIFFNESS times the change of its value."""
    for row in table:
        central = mu / row[SLACK]
        dual = row[DUAL] = min(max(row[DUAL], min(central / _DUAL_LEEWAY, row[PRICE] / 2)), central * _DUAL_LEEWAY)
        spare = row[PRICE] - dual
        row[STIFFNESS] = 1 / (row[SLACK] / dual + row[ELASTIC] / spare)
        row[PULL] = dual + row[STIFFNESS] * (row[VALUE] + mu / dual - mu / spare)


@kernel(inner=True)
def _step_rows(work: Interior, mu: float) -> float:
    """Each dual takes its own step. Returns the longest step that keeps the slacks positive."""
    places = work.newton.places
    one = work.stages.nodes.shape[1]
    longest = 1.0
    for k in range(work.stages.size[0]):
        for number in range(places[k, FIRST_ROW], places[k + 1, FIRST_ROW]):
            row = work.rows.table[number]
            dual = row[DUAL]
            spare = row[PRICE] - dual
            wanted = row[PULL] + row[STIFFNESS] * dot(work.rows.gradients[number], 0, work.newton.step[k], one)
            row[SLACK_STEP] = (mu - row[SLACK] * wanted) / dual
            row[ELASTIC_STEP] = (mu + row[ELASTIC] * (wanted - dual)) / spare - row[ELASTIC]
            if longest * row[SLACK_STEP] < -_TO_BOUNDARY * row[SLACK] and wanted < row[PRICE]:
                longest = -_TO_BOUNDARY * row[SLACK] / row[SLACK_STEP]
            row[DUAL] = min(max(wanted, (1 - _TO_BOUNDARY) * dual), dual + _TO_BOUNDARY * spare)
            if row[PRICE] - row[DUAL] < 1e-12 * row[DUAL]:
                row[DUAL] = (1 - 1e-12) * row[PRICE]
    return longest


@kernel(inner=True)
def _extents(work: Interior, d: int, start: Array) -> tuple[float, float]:
    """The largest state of the path, and the largest change of one."""
    extent = 1e-300
    moved = 0.0
    for k in range(work.stages.size[0] + 1):
        for i in range(d):
            extent = max(extent, abs(work.stages.nodes[k, i]), abs(start[i]))
            moved = max(moved, abs(work.newton.step[k, i]))
    return extent, moved


@kernel(inner=True)
def _passes_filter(history: Array, defect: float, merit: float, length: float, extent: float, cost: float) -> bool:
    """A trial must improve on each earlier pair in its defect or in its merit."""
    for old in history:
        less_merit = merit <= old[1] + cost * (1e-10 - _LESS_COST * old[0] / extent)
        if not (defect <= (1 - _LESS_DEFECT * length) * old[0] or less_merit):
            return False
    return merit < np.inf


@kernel(inner=True, merged=True)
def _follows(stages: Stages, tick: float, record: Array, d: int, distance: float) -> bool:
    """Whether the states stay within `distance` of a path's `record`, as far as both go."""
    k = 0
    time = 0.0
    for point in record:
        while k < stages.size[0] and time + stages.samples[k] * tick < point[TIME]:
            time += stages.samples[k] * tick
            k += 1
        if k == stages.size[0]:
            break
        share = (point[TIME] - time) / (stages.samples[k] * tick)
        for i in range(d):
            state = stages.nodes[k, i] + share * (stages.nodes[k + 1, i] - stages.nodes[k, i])
            if abs(state - point[FIRST_STATE + i]) > distance:
                return False
    return True


@kernel(inner=True)
def _move_inside(model: Model, stages: Stages, share: float) -> None:
    m, order = model.limits.gain.shape
    for k in range(stages.size[0]):
        for at in range(2 * m):
            low, high = model.plant.low[at % m], model.plant.high[at % m]
            stages.nodes[k, order + at] = min(max(stages.nodes[k, order + at], (1 - share) * low), (1 - share) * high)


@kernel(inner=True)
def _needed_stages(model: Model, work: Interior, cost: float) -> int:
    """Up to the first stage from which on the path is at rest and far from its limits."""
    nodes = work.stages.nodes
    places = work.newton.places
    count = work.stages.size[0]
    for k in range(count - 1, 0, -1):
        value = max(lqr_value(model.limits.P, nodes[k]), lqr_value(model.limits.P, nodes[k + 1]))
        rows = work.rows.table[places[k, FIRST_ROW] : places[k + 1, FIRST_ROW]]
        if value > _RESTING * cost or _worst(rows) > -_FAR_INSIDE:
            return min(k + 2, count)
    return 2


@kernel(inner=True)
def optimise(
    model: Model,
    work: Interior,
    start: Array,
    scale: float,
    price: float,
    first_gap: float,
    known: Array,
    may_shorten: bool,
) -> tuple[int, float]:
    """How the search for a local optimum ended, and the stages' cost. `scale` is a guess of that cost.

    `price` is that of passing the margin by a whole room for one time constant, over that cost.
    The barrier holds the cost up by about the share `first_gap` at first. At 0 the rows go on from the last solve.
    `known` is the record of an optimum that has been found already, or has no rows.
    If it `may_shorten` the path, it drops the stages that turn out to be at rest.
    """
    stages = work.stages
    newton = work.newton
    count = stages.size[0]
    if not _plan(model, work, price * scale / model.pacing.slowest):
        return FAILED, np.inf
    table = work.rows.table[: newton.places[count, FIRST_ROW]]
    _move_inside(model, stages, first_gap)
    cost, gaps = _measure(model, work, stages.nodes, start)
    if not cost + gaps < np.inf:
        return FAILED, np.inf
    active = max(min(len(table), 3 * count), 1)  # at most about so many rows are at their limits
    mu = max(first_gap, _TOL) * scale / active if len(table) else 0.0
    if first_gap:
        _begin(table, mu, first_gap)
    curvature = 1.0
    damping = 0.0
    entries = 0
    largest_defect = 0.0
    is_first_barrier = True
    polishing = 0
    may_be_rough = first_gap > 0 and model.limits.rows == model.limits.hard  # other rows cannot go on from a solve
    for iteration in range(MOST_ITERATIONS):
        barrier, residual = _barrier(table, 0.0, mu)
        _condense(table, mu)
        while not backward(model, stages, work.steps, work.rows, newton, curvature, damping):
            if curvature < 0:
                return FAILED, cost
            may_halve = curvature > _LEAST_CURVATURE and iteration > 0  # a guess has no costates to weigh
            curvature = curvature / 2 if may_halve else 0.0 if curvature else -1.0
        forward(stages, newton, start)
        extent, moved = _extents(work, len(model.plant.P), start)
        defect = gaps + _ROW_DEFECT * extent * residual
        largest_defect = max(largest_defect, defect, _MOST_DEFECT * extent)
        work.history[entries, 0] = defect
        work.history[entries, 1] = cost + barrier
        length = longest = _step_rows(work, mu)
        while True:
            for k in range(count + 1):
                for i in range(stages.nodes.shape[1]):
                    work.trial[k, i] = stages.nodes[k, i] + length * newton.step[k, i]
            new_cost, gaps = _measure(model, work, work.trial, start)
            new_barrier, residual = _barrier(table, length, mu)
            new_defect = gaps + _ROW_DEFECT * extent * residual
            history = work.history[: entries + 1]
            if new_defect <= largest_defect and _passes_filter(
                history, new_defect, new_cost + new_barrier, length, extent, cost
            ):
                break
            length /= 2
            if length < _SHORTEST_STEP:
                _measure(model, work, stages.nodes, start)
                return FAILED, cost
        for k in range(count + 1):
            for i in range(stages.nodes.shape[1]):
                stages.nodes[k, i] = work.trial[k, i]
            for i in range(len(start)):
                stages.costates[k, i] += length * (newton.costates[k, i] - stages.costates[k, i])
        is_tight = True
        for row in table:
            row[SLACK], row[ELASTIC] = _after_step(row, length)
            excess = row[VALUE] - row[ELASTIC]
            is_tight &= excess <= _RESIDUAL and excess * row[DUAL] <= _TOL * new_cost
        fine = fine_of(table)
        if new_cost + new_barrier > work.history[entries, 1] or defect > _NEARLY_FEASIBLE * extent:
            entries += 1
        change = max((moved / extent) ** 2, abs(new_cost - cost) / new_cost)
        cost = new_cost
        may_be_known = len(known) > 0 and length > _GOOD_STEP and cost > _NO_CHEAPER * known[0, COST_TO_GO]
        if may_be_known and _follows(stages, model.pacing.tick, known, len(model.plant.P), _SAME_PATH * extent):
            return KNOWN, cost
        least = _TOL * (cost + 0.01 * fine) / active
        if (
            iteration >= _OUTSIDE_ITERATIONS
            and fine > cost
            and _worst(table) > CLEARLY_OUTSIDE
            and gaps <= _NEARLY_JOINED * extent
        ):
            return CONVERGED, cost
        if mu <= 2 * least:
            if length > 0.9 and not damping and change <= _LAST_STEP and gaps <= _NEARLY_FEASIBLE * extent and is_tight:
                return CONVERGED, cost
            polishing += change <= _ROUGH_STEP and gaps <= _ROUGHLY_JOINED * extent
            if may_be_rough and polishing > 1:
                return ROUGH, cost
        elif length > _GOOD_STEP and moved < _GOOD_STEP * extent:
            mu = max(least, mu * (_AFTER_FULL_STEP if length == 1 else _AFTER_GOOD_STEP))
            entries = 0
            is_first_barrier = False
        elif is_first_barrier and first_gap * cost > 2 * mu * active:  # the guess of the cost was too low
            mu = first_gap * cost / active
            entries = 0
        needed = _needed_stages(model, work, cost)
        if may_shorten and needed < count and length > _GOOD_STEP and gaps <= extent:
            count = stages.size[0] = needed
            table = table[: newton.places[count, FIRST_ROW]]
            cost, gaps = _totals(model, work, stages.nodes, start)
            entries = 0
        if length < _BLOCKED and moved > extent:
            damping = max(4 * damping, _LEAST_DAMPING)
        elif length > _GOOD_STEP or moved < _BLOCKED * extent:
            damping = damping / 4 if damping > _LEAST_DAMPING else 0.0
        is_good = length >= _GOOD_STEP * longest
        curvature = min(1.0, max(2 * curvature, _LEAST_CURVATURE)) if is_good else max(curvature, 0.0) / 2
    return FAILED, cost
