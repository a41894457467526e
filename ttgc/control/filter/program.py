"""The filter's quadratic program, in which each row may be missed at a price:

    minimise |x|^2 / 2 + sum over rows of price max(0, miss + normal' x).

Its dual has each multiplier between 0 and its price. The method is Goldfarb and Idnani's dual active-set one, with
those upper bounds. The active normals stay independent, and are kept as a triangle times an orthonormal basis.
"""

from __future__ import annotations

import math

from ttgc.control.layout import Layout, copy, dot, is_finite
from ttgc.runtime.frames import Given, Numbers, tail
from ttgc.runtime.jit import kernel

STEPS_PER_UNKNOWN = 4
STEPS_PER_ROW = 2


class Program(Layout):
    slight: float  # a distance that does not matter, and the squared sine of an angle that does not
    multipliers: Numbers
    is_active: Numbers
    active: Numbers  # the rows that are
    basis: Numbers  # (n + 1, n)
    triangle: Numbers  # (n + 1, n + 1): row k has the coordinates of active normal k in the basis
    shares: Numbers


@kernel(inner=True)
def _orthogonalise(line: Program, n: int, count: int, normal: Given) -> float:
    """Append a normal to the first `count`, and return the squared length of what it adds to them."""
    remainder = tail(line.basis, count * n)
    coordinates = tail(line.triangle, count * (n + 1))
    copy(n, normal, remainder)
    for k in range(count):
        coordinates[k] = dot(n, tail(line.basis, k * n), remainder)
        for i in range(n):
            remainder[i] -= coordinates[k] * line.basis[k * n + i]
    squares = dot(n, remainder, remainder)
    coordinates[count] = math.sqrt(squares)
    if squares > 0:
        for i in range(n):
            remainder[i] /= coordinates[count]
    return squares


@kernel(inner=True)
def _worst_row(line: Program, rows: int, n: int, normals: Given, misses: Given, prices: Given, x: Given) -> int:
    """The one whose multiplier, changed alone, would move x furthest; -1 if x is optimal."""
    worst = -1
    furthest = line.slight
    for row in range(rows):
        if prices[row] > 0 and line.is_active[row] == 0:
            miss = misses[row] + dot(n, tail(normals, row * n), x)
            multiplier = line.multipliers[row]
            move = min(miss, prices[row] - multiplier) if miss > 0 else min(-miss, multiplier)
            if move > furthest:
                worst = row
                furthest = move
    return worst


@kernel(inner=True)
def _normalise(rows: int, n: int, normals: Numbers, misses: Numbers, prices: Numbers) -> None:
    """A row that x cannot change gets no price."""
    for row in range(rows):
        normal = tail(normals, row * n)
        length = math.sqrt(dot(n, normal, normal))
        if length > 0 and is_finite(length) and is_finite(misses[row] / length):
            for i in range(n):
                normal[i] /= length
            misses[row] /= length
            prices[row] *= length
        else:
            prices[row] = 0.0


@kernel(inner=True)
def solve(line: Program, rows: int, n: int, normals: Numbers, misses: Numbers, prices: Numbers, x: Numbers) -> None:
    """x gets the solution. `normals` (rows, n), `misses` and `prices` are overwritten."""
    multipliers = line.multipliers
    shares = line.shares
    _normalise(rows, n, normals, misses, prices)
    for i in range(n):
        x[i] = 0.0
    for k in range(rows):
        multipliers[k] = 0.0
        line.is_active[k] = 0.0
    count = 0
    row = -1
    for _ in range(STEPS_PER_UNKNOWN * n + STEPS_PER_ROW * rows):
        if row < 0:
            row = _worst_row(line, rows, n, normals, misses, prices, x)
            if row < 0:
                return
        miss = misses[row] + dot(n, tail(normals, row * n), x)
        sign = 1.0 if miss > 0 else -1.0
        squares = _orthogonalise(line, n, count, tail(normals, row * n))
        is_independent = count < n and squares > line.slight
        # The row's multiplier moves until the row is met, or it or an active one reaches a bound.
        stride = prices[row] - multipliers[row] if miss > 0 else multipliers[row]
        leaving = count
        if is_independent and abs(miss) < stride * squares:
            stride = abs(miss) / squares
            leaving = -1
        for back in range(count):
            k = count - 1 - back
            share = line.triangle[count * (n + 1) + k]
            for later in range(k + 1, count):
                share -= line.triangle[later * (n + 1) + k] * shares[later]
            shares[k] = share / line.triangle[k * (n + 1) + k]
            other = int(line.active[k])
            room = multipliers[other] if sign * shares[k] > 0 else prices[other] - multipliers[other]
            if room < stride * abs(shares[k]):
                stride = max(room, 0.0) / abs(shares[k])
                leaving = k
        multipliers[row] += sign * stride
        for k in range(count):
            multipliers[int(line.active[k])] -= sign * stride * shares[k]
        if is_independent:
            for i in range(n):
                x[i] -= sign * stride * math.sqrt(squares) * line.basis[count * n + i]
        if leaving < 0:
            line.active[count] = row
            line.is_active[row] = 1.0
            count += 1
            row = -1
        elif leaving == count:
            multipliers[row] = prices[row] if miss > 0 else 0.0
            row = -1
        else:
            other = int(line.active[leaving])
            multipliers[other] = 0.0 if sign * shares[leaving] > 0 else prices[other]
            line.is_active[other] = 0.0
            count -= 1
            for k in range(leaving, count):
                line.active[k] = line.active[k + 1]
                _orthogonalise(line, n, k, tail(normals, int(line.active[k]) * n))
