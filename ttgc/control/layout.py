"""What all parts of the line share: the sizes, the places in a target, the flags, and a few small kernels."""

from __future__ import annotations

import math
from enum import IntFlag

from numpy import floor

from ttgc.runtime.frames import Frame, Given, Numbers, Part
from ttgc.runtime.jit import kernel


class Status(IntFlag):
    """What happened in an update. The exported C returns the same bits."""

    SKIPPED = 1  # a measurement or a parameter was not finite
    OUTSIDE = 2  # an input is outside the fitted range
    TARGET_MOVED = 4  # to a limit
    FILTERED = 8  # the safety filter changed the control
    LIMIT_LOST = 16  # it could not keep a limit


SKIPPED, OUTSIDE, TARGET_MOVED, FILTERED, LIMIT_LOST = map(int, Status)


class Layout(Frame):
    """A target, `at`, is all that follows from the parameters p, in one row:

    [equilibrium | its input | low | high | largest falls | largest rises | margin | 1 / rooms |
     schedule | moved | p | the window's features]
    """

    states: int
    controls: int
    order: int
    varying: int
    # Places in a target. An ideal loop without constraints has nothing from `falls` to `schedule`.
    holding: int
    low: int
    high: int
    falls: int
    rises: int
    margin: int
    scales: int
    schedule: int
    moved: int  # empty if no limit ever moves the equilibrium
    told: int
    target_size: int
    features: int
    window: int  # its rows
    moving: Numbers  # the samples after which the window is flat
    has_rates: int
    epsilon: float
    angle_count: int
    angles: Given  # their places
    defaults: Given
    least: Numbers  # the bounds and the rates leave the controls between these
    most: Numbers
    caution: Numbers  # 1 behind an estimator, and 0 for a known state
    policy: Part  # (at, x, last, u): u gets the unsaturated control


@kernel(inner=True, merged=True)
def is_finite(value: float) -> bool:
    return abs(value) < math.inf


@kernel(inner=True, merged=True)
def clipped(value: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    return low if value < low else high if value > high else value


@kernel(inner=True, merged=True)
def copy(count: int, source: Given, target: Numbers) -> None:
    for i in range(count):
        target[i] = source[i]


@kernel(inner=True, merged=True)
def dot(count: int, a: Given, b: Given) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@kernel(inner=True, merged=True)
def wrapped(angle: float) -> float:
    turns: float = floor(angle / math.tau + 0.5)
    return angle - math.tau * turns


@kernel(inner=True, merged=True)
def offsets_from(line: Layout, at: Given, x: Given, last: Given, z: Numbers) -> None:
    """The loop's state as an offset from the target."""
    for i in range(line.order):
        z[i] = (x[i] if i < line.states else last[i - line.states]) - at[i]
    for k in range(line.angle_count):
        i = int(line.angles[k])
        z[i] = wrapped(z[i])


@kernel(inner=True, merged=True)
def _safe_move(line: Layout, move: float, last: float) -> float:
    """So much less than the move that rounding cannot break its rate."""
    safe: float = move * (1 - 2 * line.epsilon) - line.epsilon * abs(last)
    return max(safe, 0.0)


@kernel(inner=True)
def saturate(line: Layout, at: Given, last: Given, u: Numbers) -> int:
    """Hold u to the bounds and the rates. Where `last` is too far outside the bounds, the rates give way.

    A control that overflowed becomes the equilibrium input.
    """
    flags = 0
    for j in range(line.controls):
        low = at[line.low + j]
        high = at[line.high + j]
        if line.has_rates:
            lowest = last[j] - _safe_move(line, at[line.falls + j], last[j])
            highest = last[j] + _safe_move(line, at[line.rises + j], last[j])
            if lowest > high or highest < low:
                flags = LIMIT_LOST
            lowest = clipped(lowest, low, high)
            high = clipped(highest, low, high)
            low = lowest
        line.least[j] = low
        line.most[j] = high
        u[j] = clipped(u[j], low, high)
        if not is_finite(u[j]):
            u[j] = clipped(at[line.holding + j], low, high)
    return flags
