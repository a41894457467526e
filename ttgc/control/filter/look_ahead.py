"""Run the model ahead under the policy. If a limit comes too near, change those controls as little as will do.

The run under the policy is the nominal one. Changed runs follow it with LQR's feedback, which is smooth and cheap
where the policy is neither. The samples ahead form stages, in each of which a constant shift is added to that control.
A stage's values are the constraints' peaks, their values at its end, and the excesses of its first control over the
bounds and the rates. The ends count since an early peak hardly depends on the stage's own shift. The slopes come from
differences of whole runs. A shift is measured in units in which its square is what it adds to the cost.
"""

from __future__ import annotations

import math

from ttgc.control.filter.lawful import BOUND_PRICE, HARD_PRICE, make_lawful
from ttgc.control.filter.prediction import Prediction, advance, glance, hold, look
from ttgc.control.filter.program import solve
from ttgc.control.layout import FILTERED, LIMIT_LOST, clipped, copy, dot, offsets_from, saturate
from ttgc.runtime.frames import Given, Numbers, Part, invoke, tail
from ttgc.runtime.jit import kernel

HALVINGS = 4  # of a step that does not help
NEAREST = 2  # stages; where the whole look-ahead leaves a limit passed in these, they are tried alone
RETURN = 0.7  # what may remain after a sample, of an excess that the state already has
NEAR = 0.1  # rooms; a stage that comes so near a goal may pass it after a step
FAR = 1e3  # rooms; a prediction beyond this has diverged
NOMINAL, SHIFTED, NUDGED = range(3)  # the kinds of run
_STILL = 1e-10  # the square of a step that changes nothing


class LookAhead(Prediction):
    stages: int
    width: int  # values in a stage
    soft_end: int  # those from `hard` up to here may be missed
    iterations: int
    tolerance: float  # the share of the margin within which the goals count as met
    nudge: float
    spans: Given  # the samples in each stage
    first_samples: Given  # of each stage
    aim_ahead: Part  # (at): puts the targets of the later samples after it
    kept_margins: Given  # the share of the margin that each keeps free
    stage_prices: Given
    root: Given  # (m, m): from a change of the control to a shift
    inverse: Given
    per_half_width: Given
    has_back_offs: int
    back_offs: Given  # how much further from each limit to stay behind an estimator
    reach: Given  # the most that each excess rises within the look-ahead, per half-width from the target
    farthest: float  # in half-widths; nothing is known of the reach beyond
    gain: Given  # (m, order): LQR's at the default parameters
    has_schedule: int
    nominal: Numbers  # [the loop's state | the control] at each sample
    z: Numbers
    delayed: Numbers
    wish: Numbers
    previous: Numbers
    change: Numbers
    course: Numbers  # y at the beginning of each stage
    changes: Numbers  # of each stage's controls
    shifts: Numbers
    kept_shifts: Numbers
    best_shifts: Numbers
    goals: Numbers
    values: Numbers
    moments: Numbers  # of each stage's peaks
    nudged: Numbers
    normals: Numbers
    misses: Numbers
    prices: Numbers


@kernel(inner=True, merged=True)
def _back_off(line: LookAhead, row: int) -> float:
    return line.caution[0] * line.back_offs[row] if line.has_back_offs else 0.0


@kernel(inner=True)
def _is_far_from_limits(line: LookAhead, at: Given, x: Given, last: Given, u: Given) -> bool:
    offsets_from(line, at, x, last, line.z)
    squares = 0.0
    for i in range(line.order):
        line.z[i] *= line.per_half_width[i]
        squares += line.z[i] * line.z[i]
    size = math.sqrt(squares)
    copy(line.states, x, line.y)
    copy(line.controls, u, tail(line.y, line.states))
    glance(line, at)
    is_far = size <= line.farthest
    for row in range(line.hard, line.constraints):
        highest = line.after[line.states + row] * at[line.scales + row] + line.reach[row] * size
        is_far &= highest < -at[line.margin] - _back_off(line, row)
    return is_far


@kernel(inner=True, merged=True)
def _later(line: LookAhead, at: Given, samples: int) -> Given:
    """The target so many samples after `at`, which is the present one."""
    row: Given = tail(at, min(samples, int(line.moving[0])) * line.target_size) if line.window else at
    return row


@kernel(inner=True)
def _begin(line: LookAhead, at: Given, x: Given, last: Given) -> None:
    """Predict the state at which the new control acts. Set the goal of each value."""
    d = line.states
    copy(d, x, line.y)
    copy(line.controls, last, tail(line.y, d))
    if line.delay_steps:
        look(line, at)
    else:
        glance(line, at)
    for _ in range(line.delay_steps):
        advance(line, at, line.delay_step)
    copy(d, line.y, line.delayed)
    remaining = RETURN
    for k in range(line.stages):
        goals = tail(line.goals, k * line.width)
        for row in range(line.width):
            goals[row] = 0.0
        for row in range(line.hard, line.constraints):
            goals[row] = -line.kept_margins[k] * at[line.margin] - _back_off(line, row)
            beyond = line.after[d + row] * at[line.scales + row] - goals[row]
            if row >= line.direct and beyond > 0:
                goals[row] += remaining * beyond
            goals[line.constraints - line.hard + row] = goals[row]
        for _ in range(int(line.spans[k])):
            remaining *= RETURN


@kernel(inner=True)
def _hold_to_limits(line: LookAhead, at: Given, u: Numbers) -> int:
    flags = saturate(line, at, line.previous, u)
    if line.hard:
        flags |= make_lawful(line, at, line.previous, u)
    return flags


@kernel(inner=True)
def _next_control(line: LookAhead, at: Given, sample: int, kind: int) -> None:
    """The control in y becomes the `previous` one. The policy gives the next, or else the feedback about its run."""
    d = line.states
    u = tail(line.y, d)
    nominal = tail(line.nominal, sample * (line.order + line.controls))
    copy(line.controls, u, line.previous)
    if kind == NOMINAL:
        invoke(line.policy, at, line.measured, line.previous, u)
        _hold_to_limits(line, at, u)
        copy(d, line.measured, nominal)
        copy(line.order - d, line.previous, tail(nominal, d))
        copy(line.controls, u, tail(nominal, line.order))
        return
    for i in range(line.order):
        line.z[i] = (line.measured[i] if i < d else line.previous[i - d]) - nominal[i]
    for j in range(line.controls):
        u[j] = nominal[line.order + j] - dot(line.order, tail(line.gain, j * line.order), line.z)
        if line.has_schedule:
            u[j] += dot(line.order, tail(at, line.schedule + j * (line.order + line.features)), line.z)


@kernel(inner=True, merged=True)
def _add(line: LookAhead, change: Given) -> None:
    """To the control in y."""
    for j in range(line.controls):
        line.y[line.states + j] += change[j]


@kernel(inner=True)
def _run_stage(line: LookAhead, present: Given, k: int, change: Given, values: Numbers, kind: int) -> None:
    """y holds the stage's first control. Those of its further samples get the same `change`."""
    first = int(line.first_samples[k])
    at = _later(line, present, first)
    c = line.constraints
    moments = tail(line.moments, k * c)
    u = tail(line.y, line.states)
    for j in range(line.controls):
        own = tail(values, line.soft_end + (4 if line.has_rates else 2) * j)
        own[0] = (u[j] - at[line.high + j]) / line.units[j]
        own[1] = (at[line.low + j] - u[j]) / line.units[j]
        if line.has_rates:
            own[2] = (u[j] - line.previous[j] - at[line.rises + j]) / line.units[j]
            own[3] = (line.previous[j] - u[j] - at[line.falls + j]) / line.units[j]
    for row in range(line.hard, c):
        values[row] = -math.inf
        if kind != NUDGED:
            moments[row] = 0.0
    if line.hard:
        glance(line, at)
        copy(line.hard, tail(line.after, line.states), values)
    for sample in range(first, first + int(line.spans[k])):
        then = _later(line, present, sample)
        if sample > first:
            _next_control(line, then, sample, kind)
            if kind != NOMINAL:
                _add(line, change)
                _hold_to_limits(line, then, u)
        hold(line, then, _later(line, present, sample + 1), sample - first, values, moments, kind == NUDGED)
    for row in range(c):
        values[row] *= at[line.scales + row]
    for row in range(line.hard, c):
        is_known = row >= line.direct or not line.is_map  # a map's next state belongs to the next control
        end = line.after[line.states + row] * at[line.scales + row]
        values[c - line.hard + row] = end if is_known else -FAR
    for row in range(line.width):
        values[row] = clipped(values[row], -FAR, FAR) if values[row] <= FAR else FAR


@kernel(inner=True)
def _predict(line: LookAhead, at: Given, last: Given, stages: int, kind: int) -> float:
    """Run ahead with the `shifts`, which become what the limits on controls leave of them. Returns their merit."""
    d = line.states
    m = line.controls
    u = tail(line.y, d)
    copy(d, line.delayed, line.y)
    copy(m, line.wish, u)
    copy(m, last, line.previous)
    merit = 0.0
    for k in range(stages):
        shift = tail(line.shifts, k * m)
        change = tail(line.changes, k * m)
        weight = math.sqrt(line.spans[k])
        sample = int(line.first_samples[k])
        then = _later(line, at, sample)
        if k:
            _next_control(line, then, sample, kind)
        copy(m, u, line.change)
        for j in range(m):
            change[j] = dot(m, tail(line.inverse, j * m), shift) / weight
        if kind != NOMINAL:
            _add(line, change)
            _hold_to_limits(line, then, u)
        for j in range(m):
            change[j] = u[j] - line.change[j]
        for j in range(m):
            shift[j] = dot(m, tail(line.root, j * m), change) * weight
            merit += shift[j] * shift[j] / 2
        copy(d + m, line.y, tail(line.course, k * (d + m)))
        _run_stage(line, at, k, change, tail(line.values, k * line.width), kind)
        for row in range(k * line.width + line.hard, k * line.width + line.soft_end):
            merit += line.stage_prices[k] * max(line.values[row] - line.goals[row], 0.0)
    return merit


@kernel(inner=True)
def foresee(line: LookAhead, at: Given, x: Given, last: Given, u: Given) -> float:
    """Run ahead with the control u, and then under the policy. Returns the merit of that."""
    _begin(line, at, x, last)
    copy(line.controls, u, line.wish)
    for i in range(line.stages * line.controls):
        line.shifts[i] = 0.0
    return _predict(line, at, last, line.stages, NOMINAL)


@kernel(inner=True)
def _differentiate(line: LookAhead, at: Given, last: Given, stages: int, first: int, column: int) -> None:
    """The slopes of the values of so many stages in one entry of the shift of stage `first`."""
    d = line.states
    m = line.controls
    n = stages * m
    copy(d + m, tail(line.course, first * (d + m)), line.y)
    copy(m, tail(line.course, first * (d + m) - m) if first else last, line.previous)
    outward = 0.0  # the model may not be defined beyond a bound
    for j in range(m):
        outward += line.inverse[j * m + column] * (line.y[d + j] - at[line.holding + j]) / (line.units[j] ** 2)
    nudge = -line.nudge if outward > 0 else line.nudge
    for j in range(m):
        step = nudge * line.inverse[j * m + column] / math.sqrt(line.spans[first])
        line.y[d + j] += step
        line.change[j] = line.changes[first * m + j] + step
    for k in range(stages):
        if k > first:
            copy(m, tail(line.changes, k * m), line.change)
            sample = int(line.first_samples[k])
            _next_control(line, _later(line, at, sample), sample, NUDGED)
            _add(line, line.change)
        if k >= first:
            _run_stage(line, at, k, line.change, line.nudged, NUDGED)
        for i in range(line.width):
            row = k * line.width + i
            slope = (line.nudged[i] - line.values[row]) / nudge if k >= first else 0.0
            line.normals[row * n + first * m + column] = slope


@kernel(inner=True)
def _solve_linearised(line: LookAhead, at: Given, last: Given, stages: int) -> float:
    """`best_shifts` gets the solution for so many stages. Returns the square of the step to it."""
    n = stages * line.controls
    for k in range(stages):
        for j in range(line.controls):
            _differentiate(line, at, last, stages, k, j)
    for k in range(stages):
        for i in range(line.width):
            row = k * line.width + i
            line.misses[row] = line.values[row] - line.goals[row] - dot(n, tail(line.normals, row * n), line.shifts)
            is_soft = line.hard <= i and i < line.soft_end
            line.prices[row] = line.stage_prices[k] if is_soft else HARD_PRICE if i < line.hard else BOUND_PRICE
    solve(line, stages * line.width, n, line.normals, line.misses, line.prices, line.best_shifts)
    squares = 0.0
    for i in range(n):
        squares += (line.best_shifts[i] - line.shifts[i]) ** 2
    return squares


@kernel(inner=True)
def _worst(line: LookAhead, first: int, end: int, share: float) -> float:
    """By how much the peaks of these stages pass this share of their goals."""
    worst = -math.inf
    for k in range(first, end):
        for row in range(k * line.width + line.hard, k * line.width + line.soft_end):
            worst = max(worst, line.values[row] - share * line.goals[row])
    return worst


@kernel(inner=True)
def _improve(line: LookAhead, at: Given, last: Given, stages: int, merit: float) -> bool:
    """Sequential quadratic programming on the shifts, which must have been predicted. Returns whether they changed.

    A step must lower their merit: their cost, plus the price of what is missed. It leaves out the stages after the
    last that has come near a goal, since the slopes' work grows with the square of their count.
    """
    has_changed = False
    pressed = 0
    for _ in range(line.iterations):
        if _worst(line, 0, stages, 1.0) <= (line.tolerance * at[line.margin] if has_changed else 0.0):
            break
        for k in range(pressed, stages):
            if _worst(line, k, k + 1, 1.0) > -NEAR:
                pressed = k + 1
        n = pressed * line.controls
        copy(n, line.shifts, line.kept_shifts)
        if not _solve_linearised(line, at, last, pressed) > _STILL:
            break
        share = 1.0
        trial = merit
        for _ in range(HALVINGS):
            for i in range(n):
                line.shifts[i] = line.kept_shifts[i] + share * (line.best_shifts[i] - line.kept_shifts[i])
            trial = _predict(line, at, last, stages, SHIFTED)
            if trial < merit:
                break
            share /= 2
        if not trial < merit:
            copy(n, line.kept_shifts, line.shifts)
            _predict(line, at, last, stages, SHIFTED)
            break
        merit = trial
        has_changed = True
    return has_changed


def keep_limits(line: LookAhead, at: Given, x: Given, last: Given, u: Numbers) -> int:
    """Slopes far ahead can mislead, so the nearest stages get the last word."""
    flags = 0
    if line.hard:
        flags = make_lawful(line, at, last, u)
    if line.window and line.moving[0] > 0:
        invoke(line.aim_ahead, at)
    elif _is_far_from_limits(line, at, x, last, u):
        return flags
    has_changed = _improve(line, at, last, line.stages, foresee(line, at, x, last, u))
    nearest = min(NEAREST, line.stages)
    if _worst(line, 0, nearest, 0.5) > 0:
        has_changed |= _improve(line, at, last, nearest, _predict(line, at, last, nearest, SHIFTED))
        _predict(line, at, last, line.stages, SHIFTED)
    if has_changed:
        copy(line.controls, tail(line.course, line.states), u)
        flags |= FILTERED
    return flags | LIMIT_LOST if _worst(line, 0, line.stages, 0.0) > 0 else flags
