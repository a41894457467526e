"""Each constraint's peak: through the delay, through the held sample, and under the hardest braking for it alone."""

from __future__ import annotations

import math

from ttgc.control.layout import Layout, copy
from ttgc.runtime.frames import Given, Numbers, Routine, invoke, tail
from ttgc.runtime.jit import kernel

BISECTIONS = 24
KEPT_MARGIN = 0.5  # the share of the margin that the filter keeps free
RETURN = 0.7  # what may remain after a sample, of an excess over that


class Peaks(Layout):
    constraints: int
    hard: int
    direct: int
    is_map: int
    delay_steps: int
    delay_step: float
    held_steps: int
    held_step: float
    braking: int
    braking_steps: Given
    strength: float
    inside: float
    brake_box: Given
    dynamics: Routine
    limits: Routine
    brakes: Routine
    y: Numbers  # [x | u]
    f: Numbers
    trial: Numbers
    slope: Numbers
    total: Numbers
    delayed: Numbers
    held: Numbers
    before: Numbers  # [the constraints | their rates], like the next three
    after: Numbers
    at_held: Numbers
    tried: Numbers
    brake: Numbers
    signs: Numbers
    probe: Numbers
    goals: Numbers
    is_cut: Numbers


@kernel(inner=True)
def _look(line: Peaks, at: Given) -> None:
    invoke(line.dynamics, line.y, line.y, tail(at, line.told), line.f)
    invoke(line.limits, line.y, line.f, tail(at, line.told), line.after)


@kernel(inner=True)
def _advance(line: Peaks, at: Given, h: float) -> None:
    """One Runge-Kutta step of y, or one step of a map."""
    d = line.states
    copy(d + line.controls, line.y, line.trial)
    copy(d, line.f, line.slope)
    copy(d, line.f, line.total)
    if not line.is_map:
        for stage in range(3):
            for i in range(d):
                line.trial[i] = line.y[i] + (0.5 if stage < 2 else 1.0) * h * line.slope[i]
            invoke(line.dynamics, line.trial, line.trial, tail(at, line.told), line.slope)
            for i in range(d):
                line.total[i] += (2.0 if stage < 2 else 1.0) * line.slope[i]
    for i in range(d):
        line.y[i] += line.total[i] * (1.0 if line.is_map else h / 6)
    copy(2 * line.constraints, line.after, line.before)
    _look(line, at)


@kernel(inner=True, merged=True)
def _top(line: Peaks, row: int, h: float) -> float:
    rise = h * line.before[line.constraints + row]
    fall = h * line.after[line.constraints + row]
    if line.is_map or not (rise > 0 and fall < 0):
        return line.after[row]  # type: ignore[no-any-return]
    s = rise / (rise - fall)
    change = line.after[row] - line.before[row]
    top = line.before[row] + s * (change + (1 - s) * ((1 - s) * (rise - change) + s * (change - fall)))
    return max(top, line.after[row])  # type: ignore[no-any-return]


@kernel(inner=True)
def holds(line: Peaks, at: Given, u: Given) -> bool:
    """Whether u keeps the constraints on controls alone."""
    copy(line.controls, u, tail(line.trial, line.states))
    invoke(line.limits, line.trial, line.trial, tail(at, line.told), line.tried)
    is_kept = True
    for row in range(line.hard):
        is_kept &= line.tried[row] * at[line.scales + row] <= -line.inside
    return is_kept


@kernel(inner=True)
def draw_in(line: Peaks, at: Given, anchor: Given, u: Numbers) -> None:
    """Move u towards the `anchor`, which keeps the constraints on controls alone, until it does so too."""
    share = 0.0
    stride = 1.0
    for _ in range(BISECTIONS):
        stride /= 2
        for j in range(line.controls):
            line.probe[j] = anchor[j] + (share + stride) * (u[j] - anchor[j])
        if holds(line, at, line.probe):
            share += stride
    for j in range(line.controls):
        u[j] = anchor[j] + share * (u[j] - anchor[j])


@kernel(inner=True)
def _braked(line: Peaks, at: Given, row: int) -> float:
    m = line.controls
    u = tail(line.y, line.states)
    copy(line.states + m, line.held, line.y)
    invoke(line.brakes, line.y, line.y, tail(at, line.told), line.signs)
    for j in range(m):
        sign = line.signs[row * m + j]
        low = at[line.low + j] if at[line.low + j] > -math.inf else min(line.brake_box[j], u[j])
        high = at[line.high + j] if at[line.high + j] < math.inf else max(line.brake_box[m + j], u[j])
        holding = at[line.holding + j]
        line.brake[j] = holding + line.strength * ((low if sign > 0 else high) - holding) if sign != 0 else u[j]
    if line.hard and not holds(line, at, line.brake):
        draw_in(line, at, tail(at, line.holding), line.brake)
    peak = -math.inf
    for step in range(line.braking):
        h = line.braking_steps[step]
        has_moved = step == 0
        for j in range(m):
            move = at[line.rises + j] * h / (line.held_step * line.held_steps)
            control = min(max(line.brake[j], u[j] - move), u[j] + move)
            has_moved |= control != u[j]
            u[j] = control
        if has_moved:
            _look(line, at)
        if not line.after[line.constraints + row] > 0:
            break
        _advance(line, at, h)
        peak = max(peak, _top(line, row, h))
    return peak


@kernel(inner=True)
def _hold_and_brake(line: Peaks, at: Given, brakes_all: bool, peaks: Numbers) -> None:
    c = line.constraints
    for _ in range(line.held_steps):
        _advance(line, at, line.held_step)
        for row in range(line.direct if line.is_map else line.hard, c):
            peaks[row] = max(peaks[row], _top(line, row, line.held_step) * at[line.scales + row])
    copy(line.states + line.controls, line.y, line.held)
    copy(2 * c, line.after, line.at_held)
    time = 0.0
    for step in range(line.braking):
        time += line.braking_steps[step]
    for row in range(line.direct, c):
        rate = line.at_held[c + row]
        may_reach = (line.at_held[row] + 2 * time * rate) * at[line.scales + row] > -2 * at[line.margin]
        if time > 0 and rate > 0 and may_reach and (brakes_all or line.is_cut[row] != 0):
            peaks[row] = max(peaks[row], _braked(line, at, row) * at[line.scales + row])


@kernel(inner=True)
def predict(line: Peaks, at: Given, u: Given, rows: int, brakes_all: bool, peaks: Numbers) -> None:
    """The peaks of the first `rows` constraints under the control u, as excesses."""
    copy(line.states, line.delayed, line.y)
    copy(line.controls, u, tail(line.y, line.states))
    if line.held_steps and rows > line.hard:
        _look(line, at)
    else:
        invoke(line.limits, line.y, line.y, tail(at, line.told), line.after)
    for row in range(rows):
        peaks[row] = line.after[row] * at[line.scales + row] if row < line.direct else -math.inf
    if line.held_steps and rows > line.hard:
        _hold_and_brake(line, at, brakes_all, peaks)


@kernel(inner=True)
def begin(line: Peaks, at: Given, x: Given, last: Given) -> None:
    """Predict the state at which the new control acts, and set each constraint's goal."""
    copy(line.states, x, line.y)
    copy(line.controls, last, tail(line.y, line.states))
    copy(line.states, x, line.trial)
    if line.held_steps:
        _look(line, at)
    for _ in range(line.delay_steps):
        _advance(line, at, line.delay_step)
    copy(line.states, line.y, line.delayed)
    for row in range(line.constraints):
        goal = -KEPT_MARGIN * at[line.margin] if row >= line.hard else 0.0
        if line.held_steps and row >= line.direct:
            goal += RETURN * max(line.after[row] * at[line.scales + row] - goal, 0.0)
        line.goals[row] = goal
