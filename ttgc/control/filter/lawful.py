"""Hold a control to the constraints on controls alone, exactly, within its bounds and rates."""

from __future__ import annotations

import math

from ttgc.control.filter.program import Program, solve
from ttgc.control.layout import FILTERED, LIMIT_LOST, clipped, copy
from ttgc.runtime.frames import Given, Numbers, Routine, invoke, tail
from ttgc.runtime.jit import kernel

ATTEMPTS = 3
LINEARISATIONS = 6  # in each
BISECTIONS = 24
ON_FACE = 1e-3  # rooms
HARD_PRICE = 1e4  # of a room; a change of all controls by their ranges costs 1/2
BOUND_PRICE = 1e6


class Lawful(Program):
    hard: int  # the number of those constraints
    inside: float  # the excess is at most minus this, so that they hold however they are evaluated
    aimed: float  # a linearisation aims so far inside
    units: Given  # changes of each control that cost alike
    hard_limits: Routine  # (u, unused, p) -> [the constraints | their Jacobian]
    hard_values: Numbers
    hard_normals: Numbers
    hard_misses: Numbers
    hard_prices: Numbers
    hard_shift: Numbers
    point: Numbers
    closest: Numbers
    anchor: Numbers


@kernel(inner=True)
def _excess(line: Lawful, at: Given, u: Given) -> float:
    """The worst one. It leaves their linearisation in `hard_values`."""
    invoke(line.hard_limits, u, u, tail(at, line.told), line.hard_values)
    worst = -math.inf
    for row in range(line.hard):
        excess = line.hard_values[row] * at[line.scales + row]
        if not excess <= worst:
            worst = excess if excess < math.inf else math.inf
    return worst


@kernel(inner=True)
def _project(line: Lawful, at: Given, wish: Given) -> None:
    """`point` becomes the control nearest to the `wish` that keeps the constraints as linearised at `point`."""
    m = line.controls
    rows = line.hard + 2 * m
    for i in range(rows * m):
        line.hard_normals[i] = 0.0
    for row in range(line.hard):
        scale = at[line.scales + row]
        line.hard_misses[row] = line.hard_values[row] * scale + line.aimed
        line.hard_prices[row] = HARD_PRICE
        for j in range(m):
            slope = line.hard_values[line.hard + row * m + j] * scale
            line.hard_misses[row] += slope * (wish[j] - line.point[j])
            line.hard_normals[row * m + j] = slope * line.units[j]
    for j in range(m):
        row = line.hard + 2 * j
        line.hard_normals[row * m + j] = 1.0
        line.hard_normals[(row + 1) * m + j] = -1.0
        line.hard_misses[row] = (wish[j] - line.most[j]) / line.units[j]
        line.hard_misses[row + 1] = (line.least[j] - wish[j]) / line.units[j]
        line.hard_prices[row] = BOUND_PRICE
        line.hard_prices[row + 1] = BOUND_PRICE
    solve(line, rows, m, line.hard_normals, line.hard_misses, line.hard_prices, line.hard_shift)
    for j in range(m):
        line.point[j] = clipped(wish[j] + line.units[j] * line.hard_shift[j], line.least[j], line.most[j])


@kernel(inner=True)
def _draw_in(line: Lawful, at: Given, u: Numbers) -> None:
    """u becomes a control between `anchor`, which keeps the constraints, and `closest`, which nearly does."""
    copy(line.controls, line.anchor, u)
    for _ in range(BISECTIONS):
        for j in range(line.controls):
            line.point[j] = clipped(u[j] / 2 + line.closest[j] / 2, line.least[j], line.most[j])
        if _excess(line, at, line.point) <= -line.inside:
            copy(line.controls, line.point, u)
        else:
            copy(line.controls, line.point, line.closest)


@kernel(inner=True)
def make_lawful(line: Lawful, at: Given, last: Given, u: Numbers) -> int:
    """u has been saturated. Where nothing between `least` and `most` keeps the constraints, they give way.

    Newton's steps lead to the constraints from u. A region that is not convex may hide the way from there, so further
    attempts begin with its face at the last control and at the equilibrium input. A step out of a hole goes too far,
    so the next ones lead back to its edge.
    """
    m = line.controls
    if _excess(line, at, u) <= -line.inside:
        return 0
    copy(m, u, line.closest)
    least_excess = math.inf
    has_anchor = False
    for attempt in range(ATTEMPTS):
        for j in range(m):
            first = u[j] if attempt == 0 else last[j] if attempt == 1 else at[line.holding + j]
            line.point[j] = clipped(first, line.least[j], line.most[j])
        has_arrived = False
        for number in range(LINEARISATIONS + 1):
            excess = _excess(line, at, line.point)
            is_inside = excess <= -line.inside
            if is_inside:
                copy(m, line.point, line.anchor)
                has_anchor = True
                has_arrived = number > 0
            elif excess < least_excess:
                copy(m, line.point, line.closest)
                least_excess = excess
            if number == LINEARISATIONS or (is_inside and has_arrived and excess > -ON_FACE):
                break
            _project(line, at, u if is_inside or number == 0 else line.point)
        if has_arrived:
            copy(m, line.anchor, u)
            return FILTERED
    if has_anchor:
        _draw_in(line, at, u)
        return FILTERED
    copy(m, line.closest, u)
    return FILTERED | LIMIT_LOST if least_excess > 0 else FILTERED


def keep_control_limits(line: Lawful, at: Given, x: Given, last: Given, u: Numbers) -> int:
    """The whole filter, where no constraint reads a state."""
    return make_lawful(line, at, last, u)
