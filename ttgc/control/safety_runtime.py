"""The safety filter's kernels. They are its definition, and the exported C follows them line by line.

The filter predicts each constraint's peak: through the delay, through the sample with the control held, and then under
the hardest braking for that constraint. If a peak is too high, it takes the nearest control that lowers it enough.
"""

import numpy as np

from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.jit import kernel
from ttgc.symbolic.machine_code import call

# Places in `meta`. Three are native functions.
(STATES, CONTROLS, ROWS, HARD, DIRECT, WIDTH, IS_MAP, DELAY_STEPS, HELD_STEPS, VALUES, RATES, BRAKES, BRAKING) = range(
    13
)
# Places in `data`, which goes on with four numbers for each control and the lengths of the braking steps.
AUTHORITY, STRENGTH, TOLERANCE, DELAY_STEP, HELD_STEP, PER_CONTROL = range(6)
WEIGHT, BRAKE_LOW, BRAKE_HIGH, NUDGE = range(4)
# Slots of the workspace, each WIDTH long. The gradients follow, and the brakes.
(
    _Y, _RATES, _TRIAL, _SLOPE, _SUM, _DELAYED, _HELD, _BEFORE, _AFTER, _AT_HELD, _BRAKE, _ANCHOR,
    LOW, HIGH, _WISH, _SHIFT, _PROBE, PEAKS, _NUDGED, _TARGETS, _MULTIPLIERS, _IS_CUT, GRADIENTS,
) = range(23)  # fmt: skip

ITERATIONS = 5
SWEEPS = 12
BISECTIONS = 24
KEPT_MARGIN = 0.5  # the share of the margin that the filter keeps free
RETURN = 0.7  # what may remain after a sample, of an excess over that
HARD_TOLERANCE = 1e-4
HARD_AUTHORITY = 100.0
_INSIDE = 1e-12  # so that a constraint on controls holds however it is evaluated
_EPSILON = 2.0**-52


@kernel(inner=True, inline=True)
def slot(meta: Indices, work: Array, number: int) -> Array:
    return work[number * meta[WIDTH] :]


@kernel(inner=True)
def _look(meta: Indices, p: Array, work: Array, into: int) -> None:
    """The rates at y, and [constraints | their rates] in a slot."""
    call(meta[RATES], slot(meta, work, _Y), p, p, slot(meta, work, _RATES))
    call(meta[VALUES], slot(meta, work, _Y), slot(meta, work, _RATES), p, slot(meta, work, into))


@kernel(inner=True)
def _advance(meta: Indices, p: Array, work: Array, h: float) -> None:
    """One Runge-Kutta step of y from its rates, or one step of a map. The constraints move from _AFTER to _BEFORE."""
    d = meta[STATES]
    y, trial = slot(meta, work, _Y), slot(meta, work, _TRIAL)
    slope, total = slot(meta, work, _SLOPE), slot(meta, work, _SUM)
    for i in range(d + meta[CONTROLS]):
        trial[i] = y[i]
        total[i] = slope[i] = slot(meta, work, _RATES)[i]
    if not meta[IS_MAP]:
        for share, weight in ((0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
            for i in range(d):
                trial[i] = y[i] + share * h * slope[i]
            call(meta[RATES], trial, p, p, slope)
            for i in range(d):
                total[i] += weight * slope[i]
    for i in range(d):
        y[i] += total[i] * (1.0 if meta[IS_MAP] else h / 6)
    _copy(meta, work, _AFTER, _BEFORE)
    _look(meta, p, work, _AFTER)


@kernel(inner=True, merged=True)
def _copy(meta: Indices, work: Array, source: int, target: int) -> None:
    for i in range(meta[WIDTH]):
        work[target * meta[WIDTH] + i] = work[source * meta[WIDTH] + i]


@kernel(inner=True, merged=True)
def _top(meta: Indices, work: Array, row: int, h: float) -> float:
    """A constraint's highest value in the last step, without its beginning. A cubic fills in between the ends."""
    before, after = slot(meta, work, _BEFORE), slot(meta, work, _AFTER)
    rise = h * before[meta[ROWS] + row]
    fall = h * after[meta[ROWS] + row]
    if meta[IS_MAP] or not rise > 0 > fall:
        return after[row]  # type: ignore[no-any-return]
    s = rise / (rise - fall)
    change = after[row] - before[row]
    top = before[row] + s * (change + (1 - s) * ((1 - s) * (rise - change) + s * (change - fall)))
    return max(top, after[row])  # type: ignore[no-any-return]


@kernel(inner=True)
def _holds(meta: Indices, p: Array, scales: Array, work: Array, u: Array) -> bool:
    """Whether u keeps the constraints on controls alone."""
    trial, values = slot(meta, work, _TRIAL), slot(meta, work, _SLOPE)
    for j in range(meta[CONTROLS]):
        trial[meta[STATES] + j] = u[j]
    call(meta[VALUES], trial, trial, p, values)
    holds = True
    for row in range(meta[HARD]):
        holds &= values[row] * scales[row] <= -_INSIDE
    return holds


@kernel(inner=True)
def _draw_in(meta: Indices, p: Array, scales: Array, work: Array, anchor: Array, u: Array) -> None:
    """Move u towards the `anchor`, which keeps the constraints on controls alone, until it does so too."""
    probe = slot(meta, work, _PROBE)
    inside = 0.0
    stride = 1.0
    for _ in range(BISECTIONS):
        stride /= 2
        for j in range(meta[CONTROLS]):
            probe[j] = anchor[j] + (inside + stride) * (u[j] - anchor[j])
        if _holds(meta, p, scales, work, probe):
            inside += stride
    for j in range(meta[CONTROLS]):
        u[j] = anchor[j] + inside * (u[j] - anchor[j])


@kernel(inner=True)
def _braked(meta: Indices, data: Array, p: Array, rest: Array, settings: Array, work: Array, row: int) -> float:
    """The peak of a constraint if, after the held sample, every control works against it, at the braking strength."""
    d, m, c = meta[STATES], meta[CONTROLS], meta[ROWS]
    y, brake, after = slot(meta, work, _Y), slot(meta, work, _BRAKE), slot(meta, work, _AFTER)
    signs = slot(meta, work, GRADIENTS)[c * m :]
    _copy(meta, work, _HELD, _Y)
    call(meta[BRAKES], y, p, p, signs)
    for j in range(m):
        own = data[PER_CONTROL + 4 * j :]
        sign = signs[row * m + j]
        low = rest[d + m + j] if rest[d + m + j] > -np.inf else min(own[BRAKE_LOW], y[d + j])
        high = rest[d + 2 * m + j] if rest[d + 2 * m + j] < np.inf else max(own[BRAKE_HIGH], y[d + j])
        end = low if sign > 0 else high
        brake[j] = rest[d + j] + data[STRENGTH] * (end - rest[d + j]) if sign else y[d + j]
    if meta[HARD] and not _holds(meta, p, settings[m + 1 :], work, brake):
        _draw_in(meta, p, settings[m + 1 :], work, rest[d:], brake)
    peak = -np.inf
    for step in range(meta[BRAKING]):
        h = data[PER_CONTROL + 4 * m + step]
        has_moved = step == 0
        for j in range(m):
            move = settings[j] * h / (data[HELD_STEP] * meta[HELD_STEPS])
            control = min(max(brake[j], y[d + j] - move), y[d + j] + move)
            has_moved |= control != y[d + j]
            y[d + j] = control
        if has_moved:
            _look(meta, p, work, _AFTER)
        if not after[c + row] > 0:
            break
        _advance(meta, p, work, h)
        peak = max(peak, _top(meta, work, row, h))
    return peak


@kernel(inner=True)
def predict(
    meta: Indices, data: Array, p: Array, rest: Array, settings: Array, work: Array, u: Array, rows: int, into: int
) -> None:
    """The peaks of the first `rows` constraints under the control u, as excesses."""
    d, m, c = meta[STATES], meta[CONTROLS], meta[ROWS]
    peaks, after, held = slot(meta, work, into), slot(meta, work, _AFTER), slot(meta, work, _AT_HELD)
    scales = settings[m + 1 :]
    _copy(meta, work, _DELAYED, _Y)
    for j in range(m):
        slot(meta, work, _Y)[d + j] = u[j]
    if rows > meta[HARD]:
        _look(meta, p, work, _AFTER)
    else:
        call(meta[VALUES], slot(meta, work, _Y), slot(meta, work, _Y), p, after)
    for row in range(rows):
        peaks[row] = after[row] * scales[row] if row < meta[DIRECT] else -np.inf
    if rows == meta[HARD]:
        return
    for _ in range(meta[HELD_STEPS]):
        _advance(meta, p, work, data[HELD_STEP])
        for row in range(meta[DIRECT] if meta[IS_MAP] else meta[HARD], rows):
            peaks[row] = max(peaks[row], _top(meta, work, row, data[HELD_STEP]) * scales[row])
    _copy(meta, work, _Y, _HELD)
    _copy(meta, work, _AFTER, _AT_HELD)
    time = 0.0
    for step in range(meta[BRAKING]):
        time += data[PER_CONTROL + 4 * m + step]
    for row in range(meta[DIRECT], rows):
        may_reach = (held[row] + 2 * time * held[c + row]) * scales[row] > -2 * settings[m]
        is_wanted = into == PEAKS or slot(meta, work, _IS_CUT)[row] != 0
        if time and held[c + row] > 0 and may_reach and is_wanted:
            peaks[row] = max(peaks[row], _braked(meta, data, p, rest, settings, work, row) * scales[row])


@kernel(inner=True)
def begin(meta: Indices, data: Array, p: Array, settings: Array, work: Array, x: Array, last: Array) -> None:
    """Predict the state at which the new control acts, and set each constraint's target."""
    d, m = meta[STATES], meta[CONTROLS]
    y = slot(meta, work, _Y)
    for i in range(d + m):
        y[i] = x[i] if i < d else last[i - d]
    if meta[HELD_STEPS]:
        _look(meta, p, work, _AFTER)
    for _ in range(meta[DELAY_STEPS]):
        _advance(meta, p, work, data[DELAY_STEP])
    _copy(meta, work, _Y, _DELAYED)
    for row in range(meta[ROWS]):
        target = -KEPT_MARGIN * settings[m] if row >= meta[HARD] else 0.0
        if row >= meta[DIRECT] and meta[HELD_STEPS]:
            target += RETURN * max(slot(meta, work, _AFTER)[row] * settings[m + 1 + row] - target, 0.0)
        slot(meta, work, _TARGETS)[row] = target
        slot(meta, work, _MULTIPLIERS)[row] = slot(meta, work, _IS_CUT)[row] = 0.0


@kernel(inner=True)
def differentiate(meta: Indices, data: Array, p: Array, rest: Array, settings: Array, work: Array, u: Array) -> None:
    """The gradients of the peaks that are cuts, by differences towards the equilibrium input. Others get zeros."""
    d, m = meta[STATES], meta[CONTROLS]
    is_cut = slot(meta, work, _IS_CUT)
    rows = meta[HARD]
    for row in range(meta[HARD], meta[ROWS]):
        if is_cut[row]:
            rows = meta[ROWS]
    for j in range(m):
        own = u[j]
        nudge = data[PER_CONTROL + 4 * j + NUDGE] * (-1.0 if own > rest[d + j] else 1.0)
        u[j] = own + nudge
        predict(meta, data, p, rest, settings, work, u, rows, _NUDGED)
        u[j] = own
        for row in range(meta[ROWS]):
            slope = (slot(meta, work, _NUDGED)[row] - slot(meta, work, PEAKS)[row]) / nudge if is_cut[row] else 0.0
            slot(meta, work, GRADIENTS)[row * m + j] = slope if abs(slope) < np.inf else 0.0


@kernel(inner=True, merged=True)
def _leverage(meta: Indices, data: Array, gradient: Array) -> float:
    """By how much a unit of its multiplier lowers a peak, while no control is at a bound."""
    leverage = 0.0
    for j in range(meta[CONTROLS]):
        leverage += gradient[j] * gradient[j] / data[PER_CONTROL + 4 * j + WEIGHT]
    return leverage


@kernel(inner=True)
def _stride(meta: Indices, data: Array, work: Array, row: int, u: Array) -> float:
    """The change of a cut's multiplier that brings its linearised peak to the target; 0 if no control can help.

    A control that other cuts have pulled beyond a bound must first come back to it, unless the others do enough.
    """
    m = meta[CONTROLS]
    low, high, shifted = slot(meta, work, LOW), slot(meta, work, HIGH), slot(meta, work, _SHIFT)
    gradient = slot(meta, work, GRADIENTS)[row * m :]
    miss = slot(meta, work, PEAKS)[row] - slot(meta, work, _TARGETS)[row]
    for j in range(m):
        miss += gradient[j] * (min(max(shifted[j], low[j]), high[j]) - u[j])
    free = inside = way_back = 0.0
    for j in range(m):
        if shifted[j] > low[j] if miss * gradient[j] > 0 else shifted[j] < high[j]:
            share = gradient[j] * gradient[j] / data[PER_CONTROL + 4 * j + WEIGHT]
            beyond = shifted[j] - min(max(shifted[j], low[j]), high[j])
            free += share
            inside += share * (beyond == 0)
            way_back += gradient[j] * beyond
    if not (free > 0 and abs(miss) < np.inf):
        return 0.0
    stride = (miss + way_back) / free
    return miss / inside if inside * abs(stride) > abs(miss) else stride  # type: ignore[no-any-return]


@kernel(inner=True)
def _project(meta: Indices, data: Array, work: Array, u: Array) -> None:
    """u becomes the control nearest to the wish that keeps the linearised peaks, by Hildreth's method.

    All cuts on states have one cap on their multipliers. So where they conflict, the sum of their excesses is least.
    """
    m = meta[CONTROLS]
    low, high = slot(meta, work, LOW), slot(meta, work, HIGH)
    shifted = slot(meta, work, _SHIFT)  # the wish, less the multipliers' pull
    multipliers = slot(meta, work, _MULTIPLIERS)
    gradients = slot(meta, work, GRADIENTS)
    for j in range(m):
        shifted[j] = slot(meta, work, _WISH)[j]
    cap = 0.0
    for row in range(meta[ROWS]):
        multipliers[row] = 0.0
        leverage = _leverage(meta, data, gradients[row * m :])
        if row >= meta[HARD] and leverage > 0:
            cap = max(cap, data[AUTHORITY] / np.sqrt(leverage))
    for _ in range(SWEEPS):
        is_done = True
        for row in range(meta[ROWS]):
            stride = _stride(meta, data, work, row, u) if slot(meta, work, _IS_CUT)[row] else 0.0
            if not stride:
                continue
            leverage = _leverage(meta, data, gradients[row * m :])
            most = HARD_AUTHORITY / np.sqrt(leverage) if row < meta[HARD] else cap
            change = min(max(multipliers[row] + stride, 0.0), most) - multipliers[row]
            multipliers[row] += change
            for j in range(m):
                shifted[j] -= change * gradients[row * m + j] / data[PER_CONTROL + 4 * j + WEIGHT]
            is_done &= abs(change) * leverage < 1e-10
        if is_done:
            break
    for j in range(m):
        u[j] = min(max(shifted[j], low[j]), high[j])


@kernel(inner=True)
def _filter(meta: Indices, data: Array, p: Array, rest: Array, settings: Array, work: Array, u: Array) -> None:
    m = meta[CONTROLS]
    rows = meta[ROWS] if meta[HELD_STEPS] else meta[HARD]
    before = slot(meta, work, _ANCHOR)
    for j in range(m):
        slot(meta, work, _WISH)[j] = u[j]
    for iteration in range(ITERATIONS):
        predict(meta, data, p, rest, settings, work, u, rows, PEAKS)
        is_done = True
        for row in range(rows):
            miss = slot(meta, work, PEAKS)[row] - slot(meta, work, _TARGETS)[row]
            allowed = HARD_TOLERANCE if row < meta[HARD] else data[TOLERANCE] * settings[m]
            if miss > (allowed if iteration else 0.0) or (slot(meta, work, _MULTIPLIERS)[row] and miss < -allowed):
                slot(meta, work, _IS_CUT)[row] = 1.0
                is_done = False
        if is_done:
            return
        differentiate(meta, data, p, rest, settings, work, u)
        for j in range(m):
            before[j] = u[j]
        _project(meta, data, work, u)
        is_stuck = True
        for j in range(m):
            is_stuck &= u[j] == before[j]
        if is_stuck:
            return


@kernel(inner=True)
def keep_limits(
    meta: Indices, data: Array, p: Array, rest: Array, settings: Array, work: Array, x: Array, last: Array, u: Array
) -> None:
    """Turn the unsaturated control u into one that keeps the limits.

    `rest` is [equilibrium | its input | low | high], and `settings` is [the largest moves | margin | 1 / rooms].
    If `last` is itself outside a limit, the bounds and the constraints on controls go before the rates.
    """
    d, m = meta[STATES], meta[CONTROLS]
    low, high, anchor = slot(meta, work, LOW), slot(meta, work, HIGH), slot(meta, work, _ANCHOR)
    for j in range(m):
        move = settings[j] * (1 - 2 * _EPSILON) - _EPSILON * abs(last[j])
        low[j] = min(max(last[j] - max(move, 0.0), rest[d + m + j]), rest[d + 2 * m + j])
        high[j] = min(max(last[j] + max(move, 0.0), rest[d + m + j]), rest[d + 2 * m + j])
        u[j] = min(max(u[j], low[j]), high[j])
    if not meta[ROWS]:
        return
    begin(meta, data, p, settings, work, x, last)
    _filter(meta, data, p, rest, settings, work, u)
    scales = settings[m + 1 :]
    if not meta[HARD] or _holds(meta, p, scales, work, u):
        return
    for choice in range(3):
        for j in range(m):
            nearest = min(max(last[j] if choice == 1 else rest[d + j], low[j]), high[j])
            anchor[j] = rest[d + j] if choice == 2 else nearest
        if _holds(meta, p, scales, work, anchor):
            break
    _draw_in(meta, p, scales, work, anchor, u)


@kernel(lean=True)
def survey(
    meta: Indices, data: Array, p: Array, rests: Array, settings: Array, work: Array, points: Array, out: Array
) -> None:
    """For each row [x | last | u] of `points`, `out` (N, c, 1 + m) gets each peak and its gradient in u."""
    d, m = meta[STATES], meta[CONTROLS]
    for k in range(len(points)):
        u = points[k, d + m :]
        begin(meta, data, p[k], settings[k], work, points[k], points[k, d:])
        predict(meta, data, p[k], rests[k], settings[k], work, u, meta[ROWS] if meta[HELD_STEPS] else meta[HARD], PEAKS)
        for row in range(meta[ROWS]):
            slot(meta, work, _IS_CUT)[row] = 1.0
        differentiate(meta, data, p[k], rests[k], settings[k], work, u)
        for row in range(meta[ROWS]):
            out[k, row, 0] = slot(meta, work, PEAKS)[row]
            for j in range(m):
                out[k, row, 1 + j] = slot(meta, work, GRADIENTS)[row * m + j]
