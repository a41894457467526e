"""From a guess to a checked path: optimise, lengthen the horizon until the path is at rest, and refine the stages."""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.plant import lqr_value
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.newton.inequalities import fine_of, rows_of, worst_of
from ttgc.samplers.paths.newton.interior import CLEARLY_OUTSIDE, Outcome
from ttgc.samplers.paths.records import COST_TO_GO, POINTS, Layout, Paths
from ttgc.samplers.paths.shooting.accuracy import INSIDE, Errors, inspect, prescribe
from ttgc.samplers.paths.shooting.integration import Model, Steps
from ttgc.samplers.paths.shooting.labels import write_record
from ttgc.samplers.paths.shooting.linearisation import Interior
from ttgc.samplers.paths.shooting.stages import Stages, duration_of, extend, split
from ttgc.samplers.paths.shooting.transcription import optimise
from ttgc.symbolic.machine_code import call

KEPT = -1

# These are shares of the path's cost.
ACCURACY = 4e-4  # the largest estimated error; new stages aim at _AIM
_AIM = 1.5e-4
_OUTSIDE_ACCURACY = 1e-2  # for a path that cannot keep the margin, whose cost no verdict uses
_COLD = 3e-2  # the rows' first gap
_WARM = 2e-3
_AT_REST = 4e-3  # the most that LQR's value at the end may be
_DOUBT = 1e-3  # the most that it may differ from the path's own cost, where it is _EARLIER times as large
_EARLIER = 4.0
_CLEAR = 0.05  # in rooms
_SPENT = 1e-6  # a value at the end that needs no such proof

# The price of passing the margin rises as long as that helps, unless the path is far outside.
_FIRST_PRICE = 300.0
_PRICE_RISE = 20.0
_HIGHEST_PRICE = 2e5
_HELPS = 0.75

_MOST_SOLVES = 24
_MOST_FAILURES = 1
_MOST_STALLS = 3
_PROGRESS = 0.9  # a longer horizon must bring the end's value below this share of what it was
_TAIL = 2.0  # time constants
_TAIL_ROWS = 9
_STEPS_PER_SAMPLE = 20
_MEMORY = 4e7  # numbers in the largest arrays, of which a path touches only what it needs


class Workspace(NamedTuple):
    interior: Interior
    errors: Errors
    tail: Array  # a trace

    @staticmethod
    def of(problem: Problem, singles: int = 0) -> "Workspace":
        d, m, order = problem.dimension, len(problem.controls), problem.order
        constraints = len(problem.constraints.keys) if problem.constraints else 0
        size = order + 2 * m
        capacity = int(np.clip(_MEMORY / size**2, 60, 1000)) + singles
        steps = int(np.clip(_MEMORY / (size * (6 + 2 * constraints)), 1000, 50_000)) + _STEPS_PER_SAMPLE * singles
        interior = Interior.empty(capacity, steps, d, m, order, constraints)
        return Workspace(interior, Errors.empty(capacity, d, order), np.zeros((_TAIL_ROWS, size + 1)))


class Found(NamedTuple):
    """The best path so far from each start."""

    costs: Array
    excesses: Array  # beyond the margin; 0 if the path keeps it
    records: Array
    confirmed: Array  # how many further guesses led to it

    @staticmethod
    def nothing(count: int, layout: Layout) -> "Found":
        return Found(np.full(count, np.inf), np.full(count, np.inf), *zeros((count, POINTS, layout.width), count))

    def rank(self, row: int) -> tuple[float, float]:
        return self.excesses[row], self.costs[row]

    def forgive_rounding(self, paths: Paths) -> None:
        """The `paths` that were found to keep the margin get no positive excess."""
        paths.excesses[self.excesses == 0] = np.minimum(paths.excesses[self.excesses == 0], 0)


@kernel(inner=True, merged=True)
def _clearance(model: Model, steps: Steps) -> float:
    """How far the last equilibrium is inside the margin, in rooms. It is little for a target that a limit has moved."""
    y = steps.derivatives[-1]  # a spare row
    y[:] = 0.0
    if model.limits.rows:
        call(model.smooth.values, y, y, model.schedule.contexts[-1], steps.excesses)
    clearance = 1.0
    for row in range(model.limits.rows):
        clearance = min(clearance, -steps.excesses[row] - (row >= model.limits.hard) * model.schedule.margins[-1])
    return clearance


@kernel(inner=True)
def _ends_at_rest(model: Model, work: Workspace, cost: float) -> bool:
    """LQR's value must be small at the end, and already right some way before it. No limit may be near at the end."""
    stages = work.interior.stages
    errors = work.errors
    k = stages.size[0]
    value = errors.remaining[k]
    clear = min(_CLEAR, _clearance(model, work.interior.steps) / 2)
    if value > _AT_REST * cost or worst_of(rows_of(work.interior.newton.rows, k - 1, k)) > -clear:
        return False
    earlier = value
    while k > model.pacing.singles and earlier < _EARLIER * value:
        k -= 1
        earlier = lqr_value(model.limits.P, stages.nodes[k])
    return value <= _SPENT * cost or abs(errors.remaining[k] - earlier) <= _DOUBT * cost  # type: ignore[no-any-return]


@kernel(inner=True)
def _lengthen(model: Model, stages: Stages, tail: Array, is_near: bool) -> bool:
    """Add a decay to rest: a short one if the end `is_near`, and else one twice as long as the path."""
    count = stages.size[0]
    m, order = model.limits.gain.shape
    length = max(_TAIL * model.pacing.slowest, (0.5 if is_near else 2.0) * duration_of(stages, model.pacing))
    last = stages.nodes[count - 1, order + (m if stages.samples[count - 1] > 1 else 0) :]
    for row in range(len(tail)):
        share = row / (len(tail) - 1)
        tail[row, 0] = share * length
        for i in range(order + m):
            tail[row, 1 + i] = np.exp(-3 * share) * (stages.nodes[count, i] if i < order else last[i - order])
    return extend(stages, model.pacing, tail)


@kernel(inner=True, merged=True)
def _excess_at(model: Model, steps: Steps, start: Array) -> float:
    """How far the start itself is beyond the margin of a constraint on states alone."""
    y = steps.derivatives[-1]  # a spare row
    for i in range(len(model.plant.P)):
        y[i] = start[i]
    if model.limits.rows > model.limits.direct:
        call(model.smooth.values, y, y, model.schedule.contexts[0], steps.excesses)
    excess = 0.0
    for row in range(model.limits.direct, model.limits.rows):
        excess = max(excess, steps.excesses[row] + model.schedule.margins[0])
    return excess


@kernel(inner=True)
def _solve(
    model: Model, work: Workspace, start: Array, scale: float, first_gap: float, beat: float, known: Array
) -> tuple[float, float]:
    """The cost of the local optimum that the stages lead to, and how far it passes the margin.

    The cost is infinite unless the optimiser converged, the stages are accurate and the path ends at rest; or it is
    rough, as soon as it is clear that it will not be below `beat`.
    A search that nears the path in the record `known` gets that path's cost.
    """
    stages = work.interior.stages
    errors = work.errors
    gap = first_gap
    price = _FIRST_PRICE
    last_value = last_excess = np.inf
    failures = stalls = 0
    given_excess = _excess_at(model, work.interior.steps, start)  # no price lowers it
    for _ in range(_MOST_SOLVES):
        work.interior.may_shorten[0] = last_value == np.inf
        outcome, cost = optimise(model, work.interior, start, scale, price, gap, known)
        if outcome == Outcome.KNOWN:
            return known[0, COST_TO_GO], 0.0
        converged = outcome != Outcome.FAILED
        failures += not converged
        if failures > _MOST_FAILURES or not cost < np.inf:
            break
        error = inspect(model, work.interior, cost, errors)
        excess = 0.0
        for k in range(stages.size[0]):
            excess = max(excess, errors.excesses[k])
        if excess <= INSIDE * model.limits.margin:
            excess = 0.0
        fine = fine_of(rows_of(work.interior.newton.rows, 0, stages.size[0])) / cost
        accuracy = _OUTSIDE_ACCURACY * (1 + fine) if excess else ACCURACY
        if excess > CLEARLY_OUTSIDE:
            accuracy = max(accuracy, error)
        value = errors.remaining[stages.size[0]] / cost
        is_short = converged and not _ends_at_rest(model, work, cost)
        is_near = value < 10 * _AT_REST
        is_cheap = given_excess < excess < min(_HELPS * last_excess, CLEARLY_OUTSIDE) if excess else fine > ACCURACY
        is_priced = not is_cheap or price * _PRICE_RISE > _HIGHEST_PRICE
        is_done = error <= accuracy and is_priced and not is_short
        if outcome == Outcome.CONVERGED and (is_done or cost * (1 - 2 * error - value) > beat):
            return cost, excess
        count = stages.size[0]
        if error > accuracy * (1.0 if is_near else 30.0) or not converged:
            prescribe(
                model, work.interior, errors, _AIM / ACCURACY * accuracy * (1.0 if is_near and converged else 30.0)
            )
            if not split(stages, errors.of_ramp, errors.middles):
                break
        if converged and is_near and not is_priced:
            price *= _PRICE_RISE
            last_excess = excess
        if is_short:
            stalls += value > _PROGRESS * last_value
            last_value = value
            if stalls > _MOST_STALLS or not _lengthen(model, stages, work.tail, is_near):
                break
        has_same_rows = stages.size[0] == count and model.limits.rows == model.limits.hard
        gap = _COLD if not (converged and is_near) else 0.0 if has_same_rows else _WARM
        scale = cost if converged else scale
    return np.inf, np.inf


@kernel(lean=True)
def improve(
    model: Model,
    work: Workspace,
    starts: Array,
    traces: Array,
    lengths: Indices,
    rows: Indices,
    margin: float,
    found: Found,
) -> None:
    """Solve each start from its trace [t | s | v | cost]. A path replaces one that is dearer by the share `margin`.

    The length KEPT stands for the path that the last solve left in the workspace.
    """
    stages, P = work.interior.stages, model.limits.P
    moved = 0.0  # a guess of what the signals' changes cost
    for shift in model.schedule.shifts:
        moved += lqr_value(P, shift)
    for number, row in enumerate(rows):
        is_kept = lengths[number] == KEPT
        trace = traces[number, : max(lengths[number], 1)]
        if not is_kept:
            stages.size[0] = 0
            stages.costates[0] = 0.0
            if len(trace) < 2 or not extend(stages, model.pacing, trace):
                continue
        start = starts[number]
        beat = np.inf if found.excesses[row] else found.costs[row] * (1 - margin)
        scale = min(max(lqr_value(P, start), trace[-1, -1]) + moved, found.costs[row])
        if is_kept:
            scale = work.errors.remaining[0]
        known = found.records[row, : 0 if found.excesses[row] or model.pacing.singles else found.records.shape[1]]
        cost, excess = _solve(model, work, start, scale, _WARM if is_kept else _COLD, beat, known)
        found.confirmed[row] += abs(cost - found.costs[row]) < 0.01 * cost
        if excess < 0.9 * found.excesses[row] if excess or found.excesses[row] else cost < beat:
            found.confirmed[row] *= abs(cost - found.costs[row]) < 0.01 * cost
            found.costs[row] = cost
            found.excesses[row] = excess
            write_record(model, work.interior, work.errors, found.records[row])
