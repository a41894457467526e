"""How far solved stages are from the true path. Each is integrated again, on points that the solve did not use."""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.integration import probe_spacing
from ttgc.kernels.plant import lqr_value
from ttgc.runtime.arrays import Array, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.newton.inequalities import DUAL, FIRST, LINEAR_END, PRICE, VALUE, rows_of
from ttgc.samplers.paths.records import TOUCHING
from ttgc.samplers.paths.shooting.inequalities import evaluate_controls
from ttgc.samplers.paths.shooting.integration import END, IMPLICIT, METHOD, STAIRS, Model, integrate, plan_steps
from ttgc.samplers.paths.shooting.linearisation import Interior
from ttgc.samplers.paths.shooting.schedule import row_for
from ttgc.symbolic.machine_code import call

INSIDE = 0.005  # a path keeps the margin if it uses at most this share of it
_FINER = 3  # times as many steps, at least
_MOST_PROBES = 200  # steps that look for narrow features
_CHECKED_STAIRS = 40
_UNSIGNED = 0.03  # errors of opposite sign cancel in the cost only while the costate is right, so their sizes count too
_OWN_COST = 0.9  # a stage's error is a share of the cost that remains there, mixed with this much less of the whole
_BEND_LOSS = 1 / 240  # of a control that bends by 1 over a stage, times the cost's curvature in a
_BEND_PULL = 1 / 60  # the same, times the multipliers of the limits that it rides
_BETWEEN = 0.1  # the share of the margin that a path may lose between its points


class Errors(NamedTuple):
    """For each stage, as shares of the cost."""

    of_steps: Array  # which more steps would lower
    of_ramp: Array  # which shorter stages would lower
    remaining: Array  # (capacity + 1,): the cost from each node on
    excesses: Array  # (capacity,): the worst of a constraint with a state, plus the margin
    middles: Array  # (capacity, d): a state about halfway
    ends: Array  # (2, order)

    @staticmethod
    def empty(capacity: int, d: int, order: int) -> "Errors":
        return Errors(*zeros(capacity, capacity, capacity + 1, capacity, (capacity, d), (2, order)))


@kernel(inner=True)
def _replay(model: Model, work: Interior, k: int, density: float, stairs: int, end: Array) -> tuple[float, float, int]:
    """Stage k on other steps: its cost, its worst excess plus the margin, and the number of steps."""
    stages = work.stages
    limits, own = model.limits, row_for(model.schedule, k)
    first = work.first_steps[stages.size[0]]
    count = plan_steps(model.pacing, stages.samples[k], density, stairs, work.steps.table[first:])
    if count < 0:
        return np.inf, np.inf, 0
    cost = integrate(model, work.steps, k, first, first + count, stages.samples[k], stages.nodes[k], end)
    worst = -np.inf
    for number in range(first, first + count if limits.rows > limits.hard and not model.pacing.is_map else first):
        y = work.steps.points[number, END]
        call(model.smooth.values, y, y, model.schedule.contexts[own], work.steps.excesses)
        for i in range(limits.hard, limits.rows):
            worst = max(worst, work.steps.excesses[i] + model.schedule.margins[own])
    return cost, worst, count


@kernel(inner=True)
def _effect(model: Model, costate: Array, change: float, end: Array, other: Array) -> float:
    """On the whole cost, if a stage costs `change` more and reaches `end`, not `other`. That is overwritten."""
    unsigned = 0.0
    for i in range(len(end)):
        other[i] = end[i] - other[i]
        change += costate[i] * other[i]
        unsigned += abs(costate[i] * other[i])
    return abs(change) + _UNSIGNED * unsigned + lqr_value(model.limits.P, other)


@kernel(inner=True)
def _bend_loss(work: Interior, k: int, m: int, order: int) -> float:
    """What stage k loses because its controls cannot bend, judged by how they bend towards its neighbours."""
    stages = work.stages
    rows = work.newton.rows
    samples = stages.samples[k]
    loss = 0.0
    for j in range(order, order + m):
        a, b = stages.nodes[k, j], stages.nodes[k, j + m]
        bend = 0.0
        for other in (k - 1, k + 1):
            if 0 <= other < stages.size[0]:
                theirs = stages.samples[other]
                mean = (stages.nodes[other, j] + stages.nodes[other, j + m if theirs > 1 else j]) / 2
                distance = (samples + theirs) / 2
                miss = mean - (a + b) / 2 - (other - k) * distance * (b - a) / (samples - 1)
                curvature = 2 * abs(miss) / (distance**2 + (theirs**2 - samples**2) / 12)
                bend = max(bend, curvature * (samples**2 - 4))
        pull = 0.0
        for row in range(rows.spans[k, LINEAR_END], rows.spans[k + 1, FIRST]):
            pull += rows.table[row, DUAL] * (rows.gradients[row, j] + rows.gradients[row, j + m])
        loss += _BEND_LOSS * abs(work.newton.riccati.curvatures[k, j - order]) * bend**2 + _BEND_PULL * abs(pull) * bend
    return loss


@kernel(inner=True, merged=True)
def _crosses_a_gap(model: Model, work: Interior, k: int) -> bool:
    """Whether stage k's controls pass through values that are forbidden, on their way from a to b."""
    moves = min(work.stages.samples[k] - 1, _CHECKED_STAIRS) if model.limits.hard and model.smooth.is_curved else 0
    for move in range(1, moves):
        evaluate_controls(model, work.steps, k, work.stages.nodes[k], move / moves)
        for i in range(model.limits.hard):
            if work.steps.excesses[i] > TOUCHING:
                return True
    return False


@kernel(inner=True)
def inspect(model: Model, work: Interior, cost: float, errors: Errors) -> float:
    """Fill in `errors`, and return their sum."""
    stages = work.stages
    rows = work.newton.rows
    pacing = model.pacing
    m, order = model.limits.gain.shape
    d = len(model.plant.P)
    count = stages.size[0]
    errors.remaining[count] = lqr_value(model.limits.P, stages.nodes[count])
    fine, other = errors.ends[0], errors.ends[1]
    total = 0.0
    for k in range(count - 1, -1, -1):
        errors.remaining[k] = errors.remaining[k + 1] + work.costs[k]
        samples = stages.samples[k]
        steps = work.first_steps[k + 1] - work.first_steps[k]
        probes = 0.0
        for i in range(d):
            move = abs(stages.nodes[k + 1, i] - stages.nodes[k, i])
            probes = max(probes, move / (2 * probe_spacing(model.plant.half_widths[i], stages.nodes[k, i])))
        density = max(_FINER * steps, min(probes, _MOST_PROBES)) / (samples * pacing.tick)
        fine_cost, between, fine_steps = _replay(model, work, k, density, STAIRS, fine)
        halfway = work.first_steps[count] + (fine_steps - 1) // 2
        middle = work.steps.points[halfway if fine_steps else work.first_steps[k], END]
        for i in range(d):
            errors.middles[k, i] = middle[i]
        for i in range(order):
            other[i] = stages.nodes[k + 1, i] + work.defects[k, i]
        of_steps = _effect(model, stages.costates[k + 1], fine_cost - work.costs[k], fine, other)
        of_ramp = _bend_loss(work, k, m, order) if samples > 2 else 0.0
        stairs_between = between
        if pacing.is_sampled and STAIRS < samples <= _CHECKED_STAIRS and not pacing.is_map:
            stairs_cost, stairs_between, _ = _replay(model, work, k, density, _CHECKED_STAIRS, other)
            of_ramp += _effect(model, stages.costates[k + 1], fine_cost - stairs_cost, fine, other)
        if samples > 2 and _crosses_a_gap(model, work, k):
            of_ramp = np.inf
        margin = model.schedule.margins[row_for(model.schedule, k)]
        worst = -np.inf
        duals = 0.0
        for row in rows_of(rows, k, k + 1):
            if row[PRICE] < np.inf:
                worst = max(worst, row[VALUE])
                duals += row[DUAL]
        errors.excesses[k] = worst
        scale = cost + _OWN_COST * (errors.remaining[k] - cost)
        if worst <= INSIDE * margin:
            duals = max(duals, scale * 1e-4 / (_BETWEEN * margin))
            of_steps += duals * max(between - max(worst, 0.0), 0.0)
            of_ramp += duals * max(stairs_between - max(between, worst, 0.0), 0.0)
        errors.of_steps[k] = of_steps / scale if of_steps < scale else 1.0
        errors.of_ramp[k] = of_ramp / scale if of_ramp < scale else 1.0
        total += errors.of_steps[k] + errors.of_ramp[k]
    return total


@kernel(inner=True)
def prescribe(model: Model, work: Interior, errors: Errors, aim: float) -> None:
    """Raise the stages' densities, and turn `of_ramp` into the number of pieces that each should be cut into."""
    stages = work.stages
    count = stages.size[0]
    roots = 0.0
    for k in range(count):
        roots += np.sqrt(errors.of_steps[k]) + np.sqrt(errors.of_ramp[k])
    allowed = (aim / roots) ** 2 if roots else 1.0
    allowed = max(allowed, aim / (2 * count))
    for k in range(count):
        if errors.of_steps[k] > allowed:
            steps = work.first_steps[k + 1] - work.first_steps[k]
            is_low_order = work.steps.table[work.first_steps[k], METHOD] == IMPLICIT or errors.excesses[k] > -0.1
            factor = min(1.2 * (errors.of_steps[k] / allowed) ** (0.5 if is_low_order else 0.25), 6.0)
            stages.density[k] = max(stages.density[k], steps / (stages.samples[k] * model.pacing.tick)) * factor
        pieces = np.ceil(min((errors.of_ramp[k] / allowed) ** 0.3, 6.0))
        errors.of_ramp[k] = max(min(pieces, (stages.samples[k] + 1) // 2), 1.0)
