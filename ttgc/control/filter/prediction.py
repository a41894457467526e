"""The model over one sample, with each constraint's peak on the way."""

from __future__ import annotations

from ttgc.control.filter.lawful import Lawful
from ttgc.control.layout import copy
from ttgc.runtime.frames import Given, Numbers, Routine, invoke, tail
from ttgc.runtime.jit import kernel


class Prediction(Lawful):
    constraints: int
    direct: int  # the first so many read a control
    is_map: int
    has_moving_limits: int  # whether a constraint on the states alone reads a parameter
    # A control acts from the end of its delay. Its steps lead to the next measurement, and on through that delay.
    held_steps: int
    held_step: float
    delay_steps: int
    delay_step: float
    dynamics: Routine  # ([x | u], unused, p) -> f
    look: Routine  # ([x | u], unused, p) -> [f | the constraints | their rates]
    glance: Routine  # the same -> the constraints alone
    y: Numbers  # [x | u]
    measured: Numbers  # x at the latest sample
    after: Numbers  # what `look` gives at y
    before: Numbers
    trial: Numbers
    slope: Numbers
    total: Numbers


@kernel(inner=True, merged=True)
def look(line: Prediction, at: Given) -> None:
    invoke(line.look, line.y, line.y, tail(at, line.told), line.after)


@kernel(inner=True, merged=True)
def glance(line: Prediction, at: Given) -> None:
    """Fills in only the constraints' part of `after`."""
    invoke(line.glance, line.y, line.y, tail(at, line.told), tail(line.after, line.states))


@kernel(inner=True)
def advance(line: Prediction, at: Given, h: float) -> None:
    """One Runge-Kutta step of y, or one step of a map, from a look to the next."""
    d = line.states
    y = line.y
    copy(d, line.after, line.total)
    if not line.is_map:
        copy(d, line.after, line.slope)
        copy(line.controls, tail(y, d), tail(line.trial, d))
        for stage in range(3):
            for i in range(d):
                line.trial[i] = y[i] + (h / 2 if stage < 2 else h) * line.slope[i]
            invoke(line.dynamics, line.trial, line.trial, tail(at, line.told), line.slope)
            for i in range(d):
                line.total[i] += (2.0 if stage < 2 else 1.0) * line.slope[i]
    for i in range(d):
        y[i] += line.total[i] * (1.0 if line.is_map else h / 6)
    copy(2 * line.constraints, tail(line.after, d), line.before)
    look(line, at)


@kernel(inner=True, merged=True)
def _within_step(line: Prediction, row: int, h: float, s: float) -> float:
    """A constraint after the share s of the last step. A cubic fills in between the ends."""
    final: float = line.after[line.states + row]
    if s == 1:
        return final
    change = final - line.before[row]
    rise = h * line.before[line.constraints + row]
    fall = h * line.after[line.states + line.constraints + row]
    value: float = line.before[row] + s * (change + (1 - s) * ((1 - s) * (rise - change) + s * (change - fall)))
    return value


@kernel(inner=True, merged=True)
def _summit(line: Prediction, row: int, h: float) -> float:
    """The share of the last step after which a constraint is highest. Its beginning does not count."""
    rise = line.before[line.constraints + row]
    fall = line.after[line.states + line.constraints + row]
    if line.is_map or not (rise > 0 and fall < 0):
        return 1.0
    s: float = rise / (rise - fall)
    return s if _within_step(line, row, h, s) > line.after[line.states + row] else 1.0


@kernel(inner=True)
def hold(
    line: Prediction, at: Given, following: Given, sample: int, peaks: Numbers, moments: Numbers, is_nudged: bool
) -> None:
    """Let the control in y act for a sample, and raise the `peaks` of the constraints that read a state.

    The `following` target holds from the next measurement on. The peaks' `moments` are counted in steps. A nudged run
    looks only at those, since a peak that moves can jump, and its slope by differences would be wild.
    """
    steps = line.held_steps + line.delay_steps
    present = at
    look(line, at)
    for row in range(line.hard, line.direct):
        if not line.after[line.states + row] <= peaks[row]:
            peaks[row] = line.after[line.states + row]
    copy(line.states, line.y, line.measured)
    if line.window and not line.held_steps:
        present = following
        look(line, present)
    for number in range(steps):
        h = line.held_step if number < line.held_steps else line.delay_step
        advance(line, present, h)
        for row in range(line.direct if line.is_map else line.hard, line.constraints):
            s = moments[row] - (sample * steps + number) if is_nudged else _summit(line, row, h)
            if s > 0 and s <= 1:
                top = _within_step(line, row, h, s)
                if not top <= peaks[row]:
                    peaks[row] = top
                    moments[row] = sample * steps + number + s
        if number == line.held_steps - 1:
            copy(line.states, line.y, line.measured)
            if line.window and (line.delay_steps or line.has_moving_limits):
                present = following
                look(line, present)
                for row in range(line.direct, line.constraints):
                    peaks[row] = max(peaks[row], line.after[line.states + row])
