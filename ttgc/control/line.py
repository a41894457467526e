"""The line from a measurement to a control. Python's calls, the compiled runs and the exported C all run these kernels.

    y, p, ahead -> estimator -> predictor -> target -> policy -> bounds and rates -> safety filter -> u

The memory is a row [last control | estimate | p | whether it has begun | whether it has a last control | what
the estimator and the predictor keep]. Zeros are the memory before the first sample.
"""

from __future__ import annotations

from ttgc.control.layout import OUTSIDE, SKIPPED, TARGET_MOVED, clipped, copy, dot, is_finite, offsets_from, saturate
from ttgc.control.preview.window import Window, features_after, parameters_after, read_window
from ttgc.runtime.frames import Given, Numbers, Part, Routine, invoke, tail
from ttgc.runtime.jit import kernel


class Line(Window):
    usual: Given  # the target at the default parameters
    aim: Routine  # p -> a target, but for its p
    target: Numbers
    nearest: Numbers
    told_bounds: Numbers
    last: Numbers
    seen: Numbers
    told_count: int  # the parameters after these are disturbances
    has_estimator: int
    estimator: Part  # (its memory, y, last, x, p): fills x and the disturbances in p
    has_filter: int
    filter: Part  # (at, x, last, u): changes u, which is within the bounds and rates
    box: Given  # where it was fitted: the lower ends, and then the upper ones
    has_ellipsoid: int
    centre: Given
    axes: Given  # one in each row
    coming: Numbers  # p at a later sample
    samples_ahead: int
    targets: Numbers  # with a window: the present one, and one for each sample that the filter looks ahead
    dead_samples: int
    predictor: Part  # (the controls under way, x, p): fills `predicted`, and moves p and the window on
    predicted: Numbers
    # Places in the memory.
    estimate: int
    parameters: int
    has_begun: int
    has_last: int
    estimator_place: int
    under_way: int


@kernel(inner=True)
def _aims(line: Line, p: Given) -> bool:
    """Whether there is a target at p: an equilibrium inside the limits."""
    at = line.target
    invoke(line.aim, p, p, p, at)
    copy(line.varying, p, tail(at, line.told))
    is_sound = True
    for i in range(line.low):
        is_sound &= is_finite(at[i])
    for j in range(line.controls):
        is_sound &= at[line.low + j] <= at[line.high + j]
    for i in range(line.falls, line.schedule):
        is_sound &= at[i] > 0 and (i < line.margin or is_finite(at[i]))
    return is_sound


@kernel(inner=True)
def target_at(line: Line, p: Given) -> Given:
    """Where p has none, that of the nearest p in its ranges. The controls' bounds stay those of p, if it has any."""
    if line.varying:
        is_usual = True
        for i in range(line.varying):
            is_usual &= p[i] == line.defaults[i]
        if not is_usual:
            at = line.target
            if not _aims(line, p):
                copy(2 * line.controls, tail(at, line.low), line.told_bounds)
                for i in range(line.varying):
                    line.nearest[i] = clipped(p[i], line.ranges[i], line.ranges[line.varying + i])
                if not _aims(line, line.nearest):
                    copy(line.told + line.varying, line.usual, at)
                for j in range(line.controls):
                    low = line.told_bounds[j]
                    high = line.told_bounds[line.controls + j]
                    if low <= high and is_finite(clipped(0.0, low, high)):
                        at[line.low + j] = low
                        at[line.high + j] = high
            return at
    return line.usual


def aim_ahead(line: Line, at: Given) -> int:
    """Fill in the `targets` after the first, which is `at`, as far as the window moves."""
    copy(line.varying, tail(at, line.told), line.coming)
    for k in range(1, min(line.samples_ahead, int(line.moving[0])) + 1):
        row = tail(line.targets, k * line.target_size)
        before = tail(line.targets, (k - 1) * line.target_size)
        parameters_after(line, k, line.coming)
        is_same = True
        for i in range(line.varying):
            is_same &= line.coming[i] == before[line.told + i]
        if is_same:
            copy(line.told + line.varying, before, row)
        else:
            copy(line.told + line.varying, target_at(line, line.coming), row)
        features_after(line, k, tail(row, line.told + line.varying))
    return 0


@kernel(inner=True)
def _control(line: Line, target: Given, x: Given, last: Given, u: Numbers) -> int:
    """The window must have been read."""
    at = target
    if line.window:
        copy(line.told + line.varying, target, line.targets)
        features_after(line, 0, tail(line.targets, line.told + line.varying))
        at = line.targets
    invoke(line.policy, at, x, last, u)
    flags = saturate(line, at, last, u)
    if line.told > line.moved and at[line.moved] > 0:
        flags |= TARGET_MOVED
    if line.has_filter:
        flags |= invoke(line.filter, at, x, last, u)
    return flags


@kernel(inner=True)
def step(line: Line, x: Given, p: Given, ahead: Given, u: Numbers) -> bool:
    """The line without a memory. u holds the last control, or NaN for the equilibrium input, and gets the next.

    x, p and the window are those past the dead time.
    Returns whether x and p are finite. If they are not, u is left as it is.
    """
    are_finite = True
    for i in range(line.states):
        are_finite &= is_finite(x[i])
    for i in range(line.varying):
        are_finite &= is_finite(p[i])
    if not are_finite:
        return False
    if line.has_estimator:
        line.caution[0] = 0.0
    at = target_at(line, p)
    for j in range(line.controls):
        line.last[j] = u[j] if line.order > line.states and is_finite(u[j]) else at[line.holding + j]
    if line.window:
        read_window(line, p, ahead)
    _control(line, at, x, line.last, u)
    return True


@kernel(inner=True)
def contains(line: Line, x: Given, p: Given) -> bool:
    """Whether x is where the controller was fitted, and p in its ranges."""
    d = line.states
    seen = line.seen
    copy(d, x, seen)
    if line.angle_count:
        offsets_from(line, line.usual, x, tail(line.usual, line.holding), seen)
        for i in range(d):
            seen[i] += line.usual[i]
    is_inside = True
    for i in range(d):
        is_inside &= line.box[i] <= seen[i] and seen[i] <= line.box[d + i]
    for i in range(line.varying):
        is_inside &= line.ranges[i] <= p[i] and p[i] <= line.ranges[line.varying + i]
    if line.has_ellipsoid:
        squares = 0.0
        for i in range(d):
            along = 0.0
            for k in range(d):
                along += line.axes[d * i + k] * (seen[k] - line.centre[k])
            squares += along * along
        is_inside &= squares <= 1
    return is_inside


@kernel(inner=True)
def _take_finite(count: int, given: Given, kept: Numbers) -> int:
    flags = 0
    for i in range(count):
        if is_finite(given[i]):
            kept[i] = given[i]
        else:
            flags = SKIPPED
    return flags


@kernel(inner=True)
def _queue(line: Line, memory: Numbers, is_first: bool) -> None:
    """The last control joins those under way. Before the first sample, all of them are like it."""
    under_way = tail(memory, line.under_way)
    older = line.dead_samples * line.controls
    for i in range(older):
        under_way[i] = memory[i % line.controls] if is_first else under_way[i + line.controls]
    copy(line.controls, memory, tail(under_way, older))


@kernel(inner=True)
def update(line: Line, memory: Numbers, y: Given, p: Given, ahead: Given, u: Numbers) -> int:
    """One sample. A measurement or a parameter that is not finite keeps its last value. Returns the flags."""
    estimate = tail(memory, line.estimate)
    parameters = tail(memory, line.parameters)
    is_first = memory[line.has_begun] == 0
    if is_first:
        copy(line.varying, line.defaults, parameters)
    flags = _take_finite(line.told_count, p, parameters)
    at = line.usual
    if not line.has_estimator or is_first or not is_finite(dot(line.controls, memory, memory)):
        at = target_at(line, parameters)
    if is_first:
        copy(line.states, at, estimate)
    for j in range(line.controls):
        if memory[line.has_last] == 0 or not is_finite(memory[j]):
            memory[j] = at[line.holding + j]
    memory[line.has_begun] = 1.0
    memory[line.has_last] = 1.0
    if line.has_estimator:
        flags |= invoke(line.estimator, tail(memory, line.estimator_place), y, memory, estimate, parameters)
        at = target_at(line, parameters)
        line.caution[0] = 1.0
    else:
        flags |= _take_finite(line.states, y, estimate)
    if not contains(line, estimate, parameters):
        flags |= OUTSIDE
    if line.window:
        flags |= read_window(line, parameters, ahead)
    x = estimate
    if line.dead_samples:
        _queue(line, memory, is_first)
        copy(line.varying, parameters, line.coming)
        invoke(line.predictor, tail(memory, line.under_way), estimate, line.coming)
        x = line.predicted
        if line.window:
            at = target_at(line, line.coming)
    flags |= _control(line, at, x, memory, u)
    copy(line.controls, u, memory)
    return flags
