"""If a predicted peak is too high, take the nearest control that lowers it enough."""

from __future__ import annotations

import math

from ttgc.control.layout import FILTERED, clipped, copy, is_finite
from ttgc.control.version_3.peaks import Peaks, begin, draw_in, holds, predict
from ttgc.runtime.frames import Given, Numbers, tail
from ttgc.runtime.jit import kernel

ITERATIONS = 5
SWEEPS = 12
HARD_TOLERANCE = 1e-4
HARD_AUTHORITY = 100.0


class Braking(Peaks):
    authority: float
    tolerance: float
    weights: Given
    nudges: Given
    wish: Numbers
    shifted: Numbers  # the wish, less the multipliers' pull
    anchor: Numbers
    peaks: Numbers
    nudged: Numbers
    multipliers: Numbers
    gradients: Numbers


@kernel(inner=True)
def _differentiate(line: Braking, at: Given, u: Numbers) -> None:
    """The gradients of the peaks that are cuts, by differences towards the equilibrium input. Others get zeros."""
    rows = line.hard
    for row in range(line.hard, line.constraints):
        if line.is_cut[row] != 0:
            rows = line.constraints
    for j in range(line.controls):
        own = u[j]
        nudge = line.nudges[j] * (-1.0 if own > at[line.holding + j] else 1.0)
        u[j] = own + nudge
        predict(line, at, u, rows, False, line.nudged)
        u[j] = own
        for row in range(line.constraints):
            slope = (line.nudged[row] - line.peaks[row]) / nudge if line.is_cut[row] != 0 else 0.0
            line.gradients[row * line.controls + j] = slope if is_finite(slope) else 0.0


@kernel(inner=True, merged=True)
def _leverage(line: Braking, row: int) -> float:
    """By how much a unit of its multiplier lowers a peak, while no control is at a bound."""
    gradient = tail(line.gradients, row * line.controls)
    leverage = 0.0
    for j in range(line.controls):
        leverage += gradient[j] * gradient[j] / line.weights[j]
    return leverage


@kernel(inner=True)
def _stride(line: Braking, row: int, u: Given) -> float:
    """The change of a cut's multiplier that brings its linearised peak to the goal; 0 if no control can help."""
    shifted = line.shifted
    gradient = tail(line.gradients, row * line.controls)
    miss = line.peaks[row] - line.goals[row]
    for j in range(line.controls):
        miss += gradient[j] * (clipped(shifted[j], line.least[j], line.most[j]) - u[j])
    free = 0.0
    inside = 0.0
    way_back = 0.0
    for j in range(line.controls):
        if shifted[j] > line.least[j] if miss * gradient[j] > 0 else shifted[j] < line.most[j]:
            share = gradient[j] * gradient[j] / line.weights[j]
            beyond = shifted[j] - clipped(shifted[j], line.least[j], line.most[j])
            free += share
            inside += share if beyond == 0 else 0.0
            way_back += gradient[j] * beyond
    if not (free > 0 and is_finite(miss)):
        return 0.0
    stride = (miss + way_back) / free
    return miss / inside if inside * abs(stride) > abs(miss) else stride  # type: ignore[no-any-return]


@kernel(inner=True)
def _project(line: Braking, u: Numbers) -> None:
    """Hildreth's method. All cuts on states have one cap on their multipliers."""
    m = line.controls
    copy(m, line.wish, line.shifted)
    cap = 0.0
    for row in range(line.constraints):
        line.multipliers[row] = 0.0
        leverage = _leverage(line, row)
        if row >= line.hard and leverage > 0:
            cap = max(cap, line.authority / math.sqrt(leverage))
    for _ in range(SWEEPS):
        is_done = True
        for row in range(line.constraints):
            stride = _stride(line, row, u) if line.is_cut[row] != 0 else 0.0
            if stride == 0:
                continue
            leverage = _leverage(line, row)
            most = HARD_AUTHORITY / math.sqrt(leverage) if row < line.hard else cap
            change = min(max(line.multipliers[row] + stride, 0.0), most) - line.multipliers[row]
            line.multipliers[row] += change
            for j in range(m):
                line.shifted[j] -= change * line.gradients[row * m + j] / line.weights[j]
            is_done &= abs(change) * leverage < 1e-10
        if is_done:
            break
    for j in range(m):
        if is_finite(line.shifted[j]):
            u[j] = clipped(line.shifted[j], line.least[j], line.most[j])


@kernel(inner=True)
def _cut(line: Braking, at: Given, u: Numbers) -> None:
    rows = line.constraints if line.held_steps else line.hard
    for row in range(line.constraints):
        line.multipliers[row] = 0.0
        line.is_cut[row] = 0.0
    for iteration in range(ITERATIONS):
        predict(line, at, u, rows, True, line.peaks)
        is_done = True
        for row in range(rows):
            miss = line.peaks[row] - line.goals[row]
            allowed = HARD_TOLERANCE if row < line.hard else line.tolerance * at[line.margin]
            if miss > (allowed if iteration else 0.0) or (line.multipliers[row] != 0 and miss < -allowed):
                line.is_cut[row] = 1.0
                is_done = False
        if is_done:
            return
        _differentiate(line, at, u)
        copy(line.controls, u, line.anchor)
        _project(line, u)
        is_stuck = True
        for j in range(line.controls):
            is_stuck &= u[j] == line.anchor[j]
        if is_stuck:
            return


def brake_for_limits(line: Braking, at: Given, x: Given, last: Given, u: Numbers) -> int:
    """If `last` is itself outside a limit, the bounds and the constraints on controls go before the rates."""
    copy(line.controls, u, line.wish)
    begin(line, at, x, last)
    _cut(line, at, u)
    if line.hard and not holds(line, at, u):
        for choice in range(3):
            for j in range(line.controls):
                nearest = clipped(last[j] if choice == 1 else at[line.holding + j], line.least[j], line.most[j])
                line.anchor[j] = at[line.holding + j] if choice == 2 else nearest
            if holds(line, at, line.anchor):
                break
        draw_in(line, at, line.anchor, u)
    for j in range(line.controls):
        if u[j] != line.wish[j]:
            return FILTERED
    return 0
